"""The local optimizer step: the model operations that algorithms use, and the checks on them."""
