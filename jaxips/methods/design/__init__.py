"""The search for the cheapest `args` that are safe."""
