"""Paths of no fixed length, in a population that grows and shrinks: the weighted ensemble."""
