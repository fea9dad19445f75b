"""A model that JAX traces, applied to a population on one device or on several."""
