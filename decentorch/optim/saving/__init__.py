"""State dicts for checkpoints, and state snapshots for a process that joins."""
