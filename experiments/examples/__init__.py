"""Worked examples, each of which runs alone."""
