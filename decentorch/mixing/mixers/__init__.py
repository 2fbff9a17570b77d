"""The ways in which neighbors combine their values in one round."""
