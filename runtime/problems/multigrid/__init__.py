"""Multigrid from a form alone: lower degrees first, and smoothed aggregation below degree 1."""
