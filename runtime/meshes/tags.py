"""Groups of cells, facets or vertices, by number and by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mcfc.errors import MeshError
from mcfc.forms.measures import Tag

#: {tag: entities or a predicate of x}, a pair of entities and integers, or for cells an integer for each.
TagsLike: TypeAlias = "Mapping[Any, ArrayLike | Callable[..., Any]] | tuple[ArrayLike, ArrayLike] | ArrayLike | None"


class Tags(Mapping[Tag, np.ndarray]):
    """From each tag to its entities. An entity may have several tags, and one with none has tag 0."""

    def __init__(self, groups: Mapping[Tag, np.ndarray]) -> None:
        self._groups = dict(groups)
        for group in self._groups.values():
            group.flags.writeable = False

    def __getitem__(self, tag: Tag) -> np.ndarray:
        return self._groups[tag]

    def __iter__(self) -> Iterator[Tag]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __repr__(self) -> str:
        return f"Tags({describe(self)})"

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Tags:
        return Tags({tag: function(group) for tag, group in self._groups.items()})

    def union(self, tags: Iterable[Tag], count: int) -> np.ndarray:
        """Return, rising, those of `count` entities that have one of the tags."""
        tags = list(tags)
        groups = [self._groups[tag] for tag in tags if tag in self._groups]
        if 0 in tags:
            untagged = np.ones(count, bool)
            for group in self._groups.values():
                untagged[group] = False
            groups.append(np.flatnonzero(untagged))
        return np.unique(np.concatenate(groups)) if groups else np.zeros(0, np.int64)

    def largest(self, count: int) -> np.ndarray:
        """Return each entity's largest numeric tag."""
        largest = np.zeros(count, np.int64)
        for tag in sorted(tag for tag in self._groups if isinstance(tag, int)):
            largest[self._groups[tag]] = tag
        return largest


def describe(tags: Iterable[Tag]) -> str:
    listed = [repr(tag) for tag in sorted(tags, key=lambda tag: (isinstance(tag, str), tag))]
    return ", ".join(listed if len(listed) <= 40 else [*listed[:20], "...", *listed[-19:]]) or "none"


def integers(what: str, given: object) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError:
        raise MeshError(f"{what}: the rows differ in length; a mesh has one kind of cell") from None
    whole = array.dtype.kind == "f" and np.isfinite(array).all() and (array == array.round()).all()
    if array.dtype.kind not in "iu" and not whole:
        raise MeshError(f"{what} must be integers, not {array.dtype}")
    return array.astype(np.int64, copy=False)


def split_by_value(what: str, entities: np.ndarray, values: Any) -> dict[Tag, np.ndarray]:
    values = integers(what, values)
    if values.shape != entities.shape[:1]:
        raise MeshError(f"{what}: expected {len(entities)} tags, found shape {values.shape}")
    order = np.argsort(values, kind="stable")
    tags, starts = np.unique(values[order], return_index=True)
    return {int(tag): entities[group] for tag, group in zip(tags, np.split(order, starts[1:]), strict=False) if tag}


def as_groups(what: str, given: object) -> dict[Tag, Any]:
    """Read {tag: entities or predicate}, {vertex tuple: tag} or (entities, tags) as the first of these."""
    if isinstance(given, Mapping) and given and all(isinstance(key, tuple | frozenset) for key in given):
        given = [sorted(key) for key in given], list(given.values())
    if isinstance(given, tuple | list) and len(given) == 2:
        return split_by_value(what, integers(what, given[0]), given[1])
    if not isinstance(given, Mapping | None) or not all(isinstance(tag, Integral | str) for tag in given or ()):
        raise MeshError(f"{what}: expected a dictionary from numbers or names to entities, or a pair (entities, tags)")
    return {str(tag) if isinstance(tag, str) else int(tag): group for tag, group in (given or {}).items()}
