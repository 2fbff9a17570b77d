"""From the data flags to the batches of each node."""
