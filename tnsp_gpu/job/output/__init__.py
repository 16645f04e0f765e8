"""A job's folder: its result, its state and its checkpoints."""
