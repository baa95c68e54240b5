"""A quiet exit of the interpreter."""

from __future__ import annotations

import typing


def clear_caches_of_typing() -> None:
    """They keep our generic classes alive, and through them our Basix elements, which Basix then reports as leaks."""
    for clear in getattr(typing, "_cleanups", ()):
        clear()
