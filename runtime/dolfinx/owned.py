"""The entities that this rank of a DOLFINx mesh integrates over, in DOLFINx's own lists."""

from __future__ import annotations

from typing import Any

import numpy as np

#: The tag of an integral that has none.
EVERYWHERE = "everywhere"
#: How many dimensions the entities of a kind of integral lie below the cells. Vertices have none of their own.
_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}


def tags_of(integral: Any) -> tuple[int | str, ...]:
    own = integral.subdomain_id()
    return tuple(EVERYWHERE if isinstance(tag, str) else tag for tag in (own if isinstance(own, tuple) else (own,)))


def owned_entities(source: Any, kind: str, data: Any, tag: int | str) -> np.ndarray:
    """Return cells, or for each side a cell and a local entity. `data` is the measure's `subdomain_data`."""
    import dolfinx

    if tag != EVERYWHERE and isinstance(data, list | tuple):
        return np.concatenate([np.zeros(0, np.int32), *(np.ravel(own) for other, own in data if other == tag)])
    topology = source.topology
    dimension = topology.dim - _CODIMENSIONS.get(kind, topology.dim)
    topology.create_entities(dimension)
    topology.create_connectivity(dimension, topology.dim)
    topology.create_connectivity(topology.dim, dimension)
    indices = np.arange(topology.index_map(dimension).size_local, dtype=np.int32)
    if tag != EVERYWHERE:
        indices = indices[:0] if data is None else data.find(tag)
    return dolfinx.cpp.fem.compute_integration_domains(dolfinx.fem.IntegralType[kind], topology, indices)
