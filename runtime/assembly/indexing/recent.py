"""A store for what is dear to make, and too large to keep for ever."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """Keeps the values that were used last."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, T] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        value = self._values.pop(key, None)
        value = self._values[key] = make() if value is None else value
        for old in list(self._values)[: -self._size]:  # other threads may be doing the same
            self._values.pop(old, None)
        return value

    def clear(self) -> None:
        self._values.clear()
