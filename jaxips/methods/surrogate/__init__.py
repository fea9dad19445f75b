"""A stand-in for a costly model proposes, and fresh calls correct it."""
