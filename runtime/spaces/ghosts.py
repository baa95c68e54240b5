"""The exchange of values at ghost nodes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.host import HOST
from mcfc.runtime.spaces.space import Space


class _Traffic(NamedTuple):
    """Dofs that travel, and each neighbour's share of them."""

    dofs: np.ndarray
    shares: dict[int, slice]


def traffic(space: Space, nodes_of_fields: list[dict[int, np.ndarray]]) -> _Traffic:
    parts = [np.zeros(0, np.int32)]
    shares = {}
    for rank in sorted({rank for nodes in nodes_of_fields for rank in nodes}):
        start = sum(map(len, parts))
        parts += [space.field_dofs(f, nodes[rank]).ravel() for f, nodes in enumerate(nodes_of_fields) if rank in nodes]
        shares[rank] = slice(start, sum(map(len, parts)))
    return _Traffic(np.concatenate(parts).astype(np.int32), shares)


class Ghosts:
    """A `buffer` for the dofs of `space.ghosted`, on a device. The mesh is distributed."""

    def __init__(self, space: Space, device: Device, dtype: str) -> None:
        self.comm = space.mesh.partition.channel
        self.device = device
        self.size = space.size
        self.dtype = dtype
        self.buffer = device.zeros(space.ghosted.size, dtype)
        sent = traffic(space, [numbering.sent for numbering in space.numberings])
        received = traffic(space.ghosted, [numbering.received for numbering in space.numberings])
        self._to = sent.shares
        self._from = received.shares
        self._sent = device.share(sent.dofs)
        self._received = device.share(received.dofs)
        # The dofs of a single field need no map: this rank's own come first.
        self._owned = device.share(space.owned_dofs()) if len(space.counts) > 1 else None
        self._packed = device.empty(len(sent.dofs), dtype)
        self._unpacked = device.empty(len(received.dofs), dtype)
        self._incoming = np.empty(len(received.dofs), dtype)
        self._requests: list[Any] = []

    def start(self, dofs: Array) -> Array:
        """Send this rank's dofs on their way, and return the buffer. Its ghost values are valid after `finish`."""
        self.device.move(self._packed, None, dofs, self._sent)
        self._outgoing = self.device.to_host(self._packed)
        self._requests = [self.comm.Irecv(self._incoming[share], rank) for rank, share in self._from.items()]
        self._requests += [self.comm.Isend(self._outgoing[share], rank) for rank, share in self._to.items()]
        self.device.move(self.buffer, self._owned, dofs, None)
        return self.buffer

    def finish(self) -> None:
        if self._requests:
            self._requests[0].Waitall(self._requests)
        self.device.upload(self._unpacked, self._incoming)
        self.device.move(self.buffer, self._received, self._unpacked, None)

    def owned(self, ghosted: Array, out: Any = None) -> Array:
        """Return this rank's part of a vector that has ghosts."""
        out = self.device.empty(self.size, self.dtype) if out is None else out
        self.device.move(out, None, ghosted, self._owned)
        return out


def with_ghosts(space: Space, dofs: np.ndarray) -> np.ndarray:
    """Return dofs on the host in the layout of `space.ghosted`."""
    if space.mesh.comm is None:
        return dofs
    ghosts = Ghosts(space, HOST, dofs.dtype.name)
    ghosts.start(dofs)
    ghosts.finish()
    return ghosts.buffer


def global_dofs(space: Space) -> np.ndarray:
    """Return the global number of each dof of `space.ghosted`."""
    own = space.global_range()
    return with_ghosts(space, np.arange(own.start, own.stop, dtype=float)).astype(np.int64)
