"""Choosing between equal ways to a result, by counted cost or by timing."""
