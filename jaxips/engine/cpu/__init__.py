"""Speed tricks for a CPU. Each gives what plain JAX gives, up to rounding."""
