"""The PyTorch side of `decentorch.streams`: the wrapper's runtime, and its `Model`."""
