"""The comparisons in a model's own code: where they stand, how near each is, and forcing one."""
