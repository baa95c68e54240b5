"""Kernels, or the NumPy reference, with their arguments in place."""
