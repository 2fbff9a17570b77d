"""Training without rounds: the shared model is the first model plus all nodes' packets.

A sum has no order, so the nodes never have to agree on anything while they train. Each numbers
what it sends, and any node can give another what it lacks. Only `link` has a socket or a clock.
"""
