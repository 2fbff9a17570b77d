"""Parts of the training loop: its models, its optimizer, and when it evaluates and saves."""
