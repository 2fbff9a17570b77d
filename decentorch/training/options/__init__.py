"""The trainer's flags. `--help` imports them, so they import torch and networkx lazily."""
