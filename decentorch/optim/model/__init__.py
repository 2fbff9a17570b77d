"""The user's parameters, gradients and inner optimizer, and their place in flat buffers."""
