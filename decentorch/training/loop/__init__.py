"""What a step needs, and what is due after it."""
