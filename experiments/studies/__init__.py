"""Statistics over many seeds, on chains with known answers. They write the manual's tables."""
