"""The paths that a scout takes of an external model: on the workers, and into the checkpoint."""
