"""A model as a function of standard normal numbers, which steering can then shift."""
