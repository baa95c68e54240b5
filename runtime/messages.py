"""Collectives for objects of any size. mpi4py's own count the bytes of a pickle in 32 bits, and so stop at 2 GiB."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

T = TypeVar("T")


@functools.cache
def _channel_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, channel: channel.Free())


def own_channel(comm: Any) -> Any:
    """Return a duplicate of a communicator, which lives as long as that does. The first call is collective."""
    if comm.Get_attr(_channel_key()) is None:
        comm.Set_attr(_channel_key(), comm.Dup())
    return comm.Get_attr(_channel_key())


def _unlimited(comm: Any) -> Any:
    from mpi4py.util import pkl5

    return pkl5.Intracomm(own_channel(comm))


def gather(comm: Any, own: T) -> list[T]:
    """Return all ranks' objects on the first rank, and none on the others. Without a communicator there is one rank."""
    return [own] if comm is None else _unlimited(comm).gather(own) or []


def scatter(comm: Any, parts: Sequence[T]) -> T:
    """Return this rank's one of the objects that the first rank gives."""
    return parts[0] if comm is None else _unlimited(comm).scatter(parts or None)
