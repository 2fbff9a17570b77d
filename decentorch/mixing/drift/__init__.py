"""Packets of the drift: the difference between a node's parameters and the shared model."""
