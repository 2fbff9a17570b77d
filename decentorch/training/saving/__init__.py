"""A run's folder: its results, and the checkpoints that it resumes from."""
