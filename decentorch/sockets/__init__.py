"""Encrypted messages between processes, over ZeroMQ: directly, or through `decentorch serve`.

Nothing here imports torch, so that `serve` and `check` start at once.
"""
