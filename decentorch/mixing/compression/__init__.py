"""Compression of gossip messages: fewer entries, or fewer bits for each."""
