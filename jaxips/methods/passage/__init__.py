"""Passages: learn where paths that make it go, then split paths there and prune them elsewhere."""
