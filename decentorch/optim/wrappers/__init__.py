"""The public wrappers: each checks its own arguments and builds its algorithm."""
