"""The public wrappers: each checks its own arguments and names its algorithm."""
