"""What the public functions have in common: they take turns between threads, and name a lack of memory."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from mcfc.errors import DeviceError

F = TypeVar("F", bound=Callable[..., Any])


class OutOfMemory(DeviceError, MemoryError):
    """A handler for either kind of error catches it."""

    @classmethod
    def of(cls, function: Callable[..., Any], cause: MemoryError) -> OutOfMemory:
        name = function.__qualname__.removesuffix(".__init__")
        return cause if isinstance(cause, cls) else cls(f"{name} ran out of the host's memory. {cause}".strip())


def naming_lack_of_memory(function: F) -> F:
    """Turn a MemoryError, which NumPy may raise at any line, into one of ours."""

    @functools.wraps(function)
    def guarded(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except MemoryError as error:
            raise OutOfMemory.of(function, error) from None

    return cast(F, guarded)


def one_at_a_time(method: F) -> F:
    """Do so too, and hold the object's `_lock`, since its workspace serves only one thread."""

    @functools.wraps(method)
    def guarded(self: Any, *arguments: Any, **options: Any) -> Any:
        try:
            with self._lock:
                return method(self, *arguments, **options)
        except MemoryError as error:
            raise OutOfMemory.of(method, error) from None

    return cast(F, guarded)
