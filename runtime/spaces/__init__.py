"""Finite element spaces on a mesh, and the functions in them."""
