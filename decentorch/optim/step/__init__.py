"""The local step: what an algorithm may do to the model, and the checks around it."""
