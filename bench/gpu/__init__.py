"""Counts that tell how kernels would use a GPU. None of them is a time, and none needs a GPU."""
