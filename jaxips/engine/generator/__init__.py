"""Steering for an external model: a NumPy generator whose draws come from given numbers."""
