"""What threads share: locks that a forked child does not inherit from another thread, and values made once."""

from __future__ import annotations

import functools
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

K = TypeVar("K")
T = TypeVar("T")
_all: weakref.WeakSet[ForkSafeLock] = weakref.WeakSet()


class ForkSafeLock:
    """One thread may take it several times."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        _all.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type[ForkSafeLock], tuple[()]]:
        return ForkSafeLock, ()

    def renew(self) -> None:
        self._lock = threading.RLock()


def _renew_all() -> None:
    for lock in _all:
        lock.renew()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_all)


def unique(make: Callable[[K], T]) -> Callable[[K], T]:
    """A cache for results that are compared by identity. Threads that make one at the same time all get the first."""
    known: dict[K, T] = {}

    @functools.wraps(make)
    def first(key: K) -> T:
        return known[key] if key in known else known.setdefault(key, make(key))

    return first


def once(method: Callable[[Any], T]) -> functools.cached_property[T]:
    """A cached property that all threads get the same value of."""
    lock = ForkSafeLock()

    @functools.wraps(method)
    def first(self: Any) -> T:
        with lock:
            if method.__name__ not in vars(self):
                vars(self)[method.__name__] = method(self)
            return vars(self)[method.__name__]

    return functools.cached_property(first)
