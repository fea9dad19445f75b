"""The speed benchmark: `python -m experiments.benchmarks.speed`."""
