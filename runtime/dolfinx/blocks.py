"""A form, a form of a MixedFunctionSpace, or nested lists of forms, as blocks of one tensor."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mcfc.errors import InputError
from mcfc.operators.foreign import is_foreign


class Block(NamedTuple):
    """A UFL form, and for each of its arguments the place of its space along its axis."""

    form: Any
    places: dict[Any, int]


class Blocks(NamedTuple):
    blocks: list[Block]
    #: For each axis, DOLFINx's spaces. The dofs of each follow those of the one before.
    spaces: list[list[Any]]


def size_of(V: Any) -> int:
    """Count the dofs on this rank, with its ghosts."""
    if not hasattr(V, "dofmap"):
        raise InputError("every function and argument of the form must be in a DOLFINx function space")
    return (V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts) * V.dofmap.index_map_bs


def starts_of(spaces: list[Any]) -> list[int]:
    """Return where the dofs of each space start, and where the last ones end."""
    return np.cumsum([0, *map(size_of, spaces)]).tolist()


def _listed(given: Any, index: tuple[int, ...]) -> list[Block]:
    if isinstance(given, list | tuple):
        return [block for n, part in enumerate(given) for block in _listed(part, (*index, n))]
    if given is None:
        return []
    if not is_foreign(given) or not hasattr(given, "arguments"):
        raise InputError(f"expected a ufl.Form, as it is before dolfinx.fem.form, not {type(given).__name__}")
    numbers = sorted({argument.number() for argument in given.arguments()})
    if len(numbers) != len(index) or len(given.arguments()) > len(numbers):
        raise InputError(f"the block {index} needs {len(index)} arguments, not {len(given.arguments())}")
    return [Block(given, {argument: index[numbers.index(argument.number())] for argument in given.arguments()})]


def _whole(form: Any, has_parts: bool) -> list[Block]:
    """A form with one argument on each axis is taken for a block by itself, unless it is known to have parts."""
    if not is_foreign(form) or not hasattr(form, "arguments"):
        raise InputError(f"expected a ufl.Form, as it is before dolfinx.fem.form, not {type(form).__name__}")
    arguments = form.arguments()
    has_parts = has_parts or len({argument.number() for argument in arguments}) < len(arguments)
    return [Block(form, {argument: (argument.part() or 0) if has_parts else 0 for argument in arguments})]


def blocks_of(given: Any, rows: list[Any] | None = None) -> Blocks:
    """`rows` are the spaces of the test functions, if another form has told them."""
    is_list = isinstance(given, list | tuple)
    blocks = _listed(given, ()) if is_list else _whole(given, len(rows or ()) > 1)
    if not blocks:
        raise InputError("the list holds no form")
    numbers = sorted({argument.number() for block in blocks for argument in block.places})
    found: list[dict[int, Any]] = [{} for _ in numbers]
    if rows and found:
        found[0].update(enumerate(rows))
    for block in blocks:
        for argument, place in block.places.items():
            V = argument.ufl_function_space()
            if found[numbers.index(argument.number())].setdefault(place, V) != V:
                raise InputError(f"the forms of row or column {place} have arguments in different spaces")
    counts = [max(own) + 1 for own in found]
    if is_list:
        counts[0] = max(counts[0], len(given))
        counts[-1] = max([counts[-1], *(len(row) for row in given if isinstance(row, list | tuple))])
    for own, count in zip(found, counts, strict=True):
        for place in set(range(count)) - set(own):
            raise InputError(f"no form tells the space of row or column {place}; give a ufl.ZeroBaseForm there")
    return Blocks(blocks, [[own[place] for place in sorted(own)] for own in found])
