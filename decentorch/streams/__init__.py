"""Asynchronous training: the shared model is the initial model plus all nodes' packets.

Addition commutes, so the nodes need no communication rounds and no agreement on an order. Each node
numbers what it sends (its stream), and any node can resend what another lacks. Nodes synchronize
only in a meeting, a barrier after which all have the same shared model. The run's step measures the
progress of all nodes together; a node's own step is usually a fraction of one.

Only `link` touches sockets and clocks.
"""
