"""The tensors' side of the streams: a wrapper's runtime, and the model that it gives them."""
