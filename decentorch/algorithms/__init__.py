"""The update rules. Each algorithm implements `plan`, `init` and `step`."""
