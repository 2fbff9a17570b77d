"""Mixers, which combine neighbors' values in one communication round."""
