"""Sparse factors: exact ones for direct solves, and incomplete ones as preconditioners."""
