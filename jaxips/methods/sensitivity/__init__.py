"""Derivatives of the logarithm of an estimate in the model's `args`."""
