"""The exchange of values at ghost nodes."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcfc.runtime.backends.host import Device
from mcfc.runtime.spaces.space import Space

_TAG = 7161


def dofs_by_rank(space: Space, direction: str) -> tuple[dict[int, slice], np.ndarray]:
    """Return the dofs that are "sent" or "received", and each neighbour's share of them."""
    lists = [getattr(numbering, direction) for numbering in space.numberings]
    shares, parts, count = {}, [np.zeros(0, np.int32)], 0
    for rank in sorted({rank for nodes in lists for rank in nodes}):
        parts.append(
            np.concatenate([space.field_dofs(f, nodes[rank]).ravel() for f, nodes in enumerate(lists) if rank in nodes])
        )
        shares[rank], count = slice(count, count + len(parts[-1])), count + len(parts[-1])
    return shares, np.concatenate(parts).astype(np.int32)


class Ghosts:
    """A `buffer` for the dofs of `space.ghosted`, on a device."""

    def __init__(self, space: Space, device: Device, dtype: str) -> None:
        self.comm, self.device, self.size, self.dtype = space.mesh.comm, device, space.size, dtype
        self.buffer = device.zeros(space.ghosted.size, dtype)
        (self._to, sent), (self._from, received) = dofs_by_rank(space, "sent"), dofs_by_rank(space.ghosted, "received")
        self._sent, self._received = device.share(sent), device.share(received)
        self._owned = device.share(space.owned_dofs()) if len(space.counts) > 1 else None
        self._packed, self._unpacked = device.empty(len(sent), dtype), device.empty(len(received), dtype)
        self._incoming, self._requests = np.empty(len(received), dtype), list[Any]()

    def start(self, dofs: Any) -> Any:
        """Send this rank's dofs on their way, and return the buffer. Its ghost values are valid after `finish`."""
        self.device.move(self._packed, None, dofs, self._sent)
        self._outgoing = self.device.to_host(self._packed)
        self._requests = [self.comm.Irecv(self._incoming[share], rank, _TAG) for rank, share in self._from.items()]
        self._requests += [self.comm.Isend(self._outgoing[share], rank, _TAG) for rank, share in self._to.items()]
        self.device.move(self.buffer, self._owned, dofs, None)
        return self.buffer

    def finish(self) -> None:
        if self._requests:
            self._requests[0].Waitall(self._requests)
        self.device.upload(self._unpacked, self._incoming)
        self.device.move(self.buffer, self._received, self._unpacked, None)

    def owned(self, ghosted: Any, out: Any = None) -> Any:
        """Return this rank's part of a vector that has ghosts."""
        out = self.device.empty(self.size, self.dtype) if out is None else out
        self.device.move(out, None, ghosted, self._owned)
        return out
