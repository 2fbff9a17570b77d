"""The flags. `--help` imports them, so they import torch and networkx only where it is used."""
