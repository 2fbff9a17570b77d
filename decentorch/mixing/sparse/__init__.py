"""The exchange of `SparseRelay`: small packets that reach every node."""
