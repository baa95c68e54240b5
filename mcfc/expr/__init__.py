"""Expressions: an immutable DAG of tensor-valued nodes."""
