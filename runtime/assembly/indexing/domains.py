"""The entities, batches and patterns of a tagged mesh. Forms share them, and so do its moved copies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mcfc.codegen.fem.quadrature import follows_user_order
from mcfc.elements.special import SubmeshElement
from mcfc.errors import InputError
from mcfc.forms.measures import SYMBOLS
from mcfc.forms.preprocessing import IntegralData, elements_in
from mcfc.runtime.assembly.indexing.batches import Batches
from mcfc.runtime.assembly.indexing.entities import Entities, entity_of, find_entities
from mcfc.runtime.assembly.indexing.recent import Recent
from mcfc.runtime.assembly.indexing.sparsity import Pattern, coupled_parts
from mcfc.runtime.devices.device import Device
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.submeshes import submesh_of
from mcfc.runtime.spaces.space import Space

#: How many of each a mesh keeps after their assemblers are gone: enough for the forms of one problem.
_KEPT_DOMAINS, _KEPT_BATCHES, _KEPT_PATTERNS = 32, 6, 3


@dataclass(frozen=True, eq=False)
class Portion:
    """Entities that are computed in one go. They are `late` if they read values from other ranks."""

    entities: Entities
    late: bool
    batches: Recent[Batches] = field(default_factory=lambda: Recent(_KEPT_BATCHES))

    def narrowed(self, chosen: np.ndarray) -> Portion | None:
        entities = self.entities[chosen]
        return Portion(entities, self.late) if len(entities) else None


@dataclass(frozen=True, eq=False)
class Domain:
    """All entities of an integral that this rank computes."""

    entities: Entities
    portions: list[Portion]


def _require_values(mesh: Mesh, integral: IntegralData, entities: Entities) -> None:
    """Refuse an integral that reaches beyond the submesh of one of its functions."""
    used = {
        (x.support, leaf.side): leaf for leaf, x in elements_in(integral.integrand) if isinstance(x, SubmeshElement)
    }
    for (support, side), leaf in used.items():
        if support.of_facets and integral.kind == "cell":  # an interpolation, which drops the other facets' dofs
            continue
        ids = entities.ids if support.of_facets else entities.cells[:, int(side == "-")]
        outside = int((submesh_of(mesh, support).cell_of[ids] < 0).sum())
        if outside:
            hint = "; the '+' side is that of the larger cell tag" if side and not support.of_facets else ""
            raise InputError(
                f"{leaf} has values on the {support} only, but {outside} of the {len(ids)} entities of its "
                f"{SYMBOLS[integral.kind]} lie outside them; give the measure their tags{hint}"
            )


def domain_of(mesh: Mesh, integral: IntegralData) -> Domain:
    for region in integral.regions:
        mesh.tagging.warn_of_missing(
            entity_of(integral.kind, mesh.cell.tdim), region.tags or (), SYMBOLS[integral.kind]
        )

    def make() -> Domain:
        entities = find_entities(mesh, integral)
        portions = [Portion(entities[chosen], late) for late, chosen in mesh.partition.by_lateness(entities.cells)]
        return Domain(entities, [portion for portion in portions if len(portion.entities)])

    tags = tuple(region.tags for region in integral.regions)
    in_user_order = follows_user_order(mesh.cell, integral.kind, integral.rule)
    key = integral.kind, tags, in_user_order, integral.rule.facet, bool(integral.arguments)
    domain = mesh.tagging.derived.setdefault("domains", Recent(_KEPT_DOMAINS)).get(key, make)
    _require_values(mesh, integral, domain.entities)
    return domain


def pattern_of(
    spaces: Sequence[Space],
    integrals: Sequence[IntegralData],
    domains: Sequence[Domain],
    diagonal: Sequence[int],
    device: Device,
    in_pairs: bool = False,
) -> Pattern:
    """Return the CSR structure of a bilinear form. The fields in `diagonal` get all their diagonal entries as well."""
    couplings = [(frozenset(coupled_parts(x)), domain.entities) for x, domain in zip(integrals, domains, strict=True)]
    test, trial = (space.detached(space.ghosted.counts) for space in spaces)
    key = test.layout, trial.layout, frozenset(couplings), tuple(diagonal), device, in_pairs
    known = spaces[0].mesh.tagging.derived.setdefault("patterns", Recent(_KEPT_PATTERNS))
    return known.get(key, lambda: Pattern(test, trial, couplings, diagonal, device, in_pairs))
