"""Adapters for `transformers`, `lightning` and `accelerate`. Each needs the extra of its name."""
