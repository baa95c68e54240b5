"""The integrals over one DOLFINx mesh, as one form of ours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.elements.spaces import MixedFunctionSpace
from mcfc.errors import InputError
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Argument, Arguments
from mcfc.forms.form import Form
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly import assembler
from mcfc.runtime.assembly.planning.costs import Storage
from mcfc.runtime.dolfinx.blocks import Block, Blocks, size_of, starts_of
from mcfc.runtime.dolfinx.dofs import change_of_basis
from mcfc.runtime.dolfinx.mesh import as_in_dolfinx, mesh_of, tagged_mesh
from mcfc.runtime.dolfinx.views import View, related_entities, view_of
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.spaces.space import space_of


class Entries(NamedTuple):
    """A matrix in DOLFINx's numbering. `places` has the index of each entry among the values, and never changes."""

    places: scipy.sparse.csr_array
    values: np.ndarray


class _Change:
    """The matrix that takes their dofs to ours. Most only pick entries, which is faster than a product."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self.matrix = matrix
        self.picks = matrix.nnz == matrix.shape[0] and bool((matrix.data == 1).all())
        self._ours = matrix.indices.astype(np.intp) if self.picks else None
        self._theirs = np.argsort(matrix.indices) if self.picks and matrix.shape[0] == matrix.shape[1] else None

    def to_ours(self, x: np.ndarray) -> np.ndarray:
        if len(x) != self.matrix.shape[1]:
            raise InputError(f"expected a vector of {self.matrix.shape[1]} dofs, not of {len(x)}")
        return self.matrix @ x if self._ours is None else np.take(x, self._ours, mode="clip")

    def transposed(self, y: np.ndarray) -> np.ndarray:
        return self.matrix.T @ y if self._theirs is None else np.take(y, self._theirs, mode="clip")


class Piece:
    """The parts of some blocks that are integrals over a `domain` of UFL's. Results have the size of the whole."""

    def __init__(self, domain: Any, whole: Blocks, entity_maps: Sequence[Any], options: dict[str, Any]) -> None:
        from mcfc import fenicsx

        self.domain = domain
        self._whole = whole
        self._entity_maps = entity_maps
        self._options = options
        parts = [(fenicsx.part_over(block.form, domain), block.places) for block in whole.blocks]
        self._blocks = [Block(x, {a: places[a] for a in x.arguments()}) for x, places in parts if x is not None]
        self._numbers = sorted({argument.number() for block in self._blocks for argument in block.places})
        #: For each axis, the places of the spaces that these integrals have arguments in.
        self._places = [
            sorted({place for b in self._blocks for argument, place in b.places.items() if argument.number() == number})
            for number in self._numbers
        ]
        arguments = list(map(self._arguments, range(len(self._numbers))))
        self._forms = []
        for form, places in self._blocks:
            own = {a: arguments[self._numbers.index(a.number())][place] for a, place in places.items()}
            self._forms.append(fenicsx.translate_form(form, own))
        self._set_up()

    def _arguments(self, axis: int) -> dict[int, Expr]:
        """Return for each place its part of our one argument."""
        from mcfc.fenicsx import translate_space

        places = self._places[axis]
        spaces = [translate_space(self._whole.spaces[axis][place], self.domain) for place in places]
        if len(spaces) == 1:
            return {places[0]: Argument(spaces[0], axis)}
        return dict(zip(places, Arguments(MixedFunctionSpace(*spaces), axis), strict=True))

    def _set_up(self) -> None:
        forms = [block.form for block in self._blocks]
        functions = [f for form in forms for f in (*form.arguments(), *form.coefficients())]
        others = {f.ufl_function_space().ufl_domain() for f in functions} - {self.domain}
        self._related = {other: related_entities(self.domain, other, self._entity_maps) for other in others}
        mesh = tagged_mesh(self.domain, forms, {other: own.entities for other, own in self._related.items()})
        integrals = [x for n, form in enumerate(self._forms) for x in as_in_dolfinx(form, mesh, n).integrals()]
        #: Our assembler, whose results stay on the device, in our numbering.
        self.inner = assembler.Assembler(Form(integrals), mesh, **self._options)
        #: By the id of a dof map: the dof map, which keeps that id from being used again, and its change of basis.
        self._changes: dict[int, tuple[object, _Change]] = {}
        self._sides = list(map(self._side, range(len(self._numbers))))
        self._is_permuted = all(side.picks for side in self._sides)
        self._result: Any = None
        self._places_in_ours: scipy.sparse.csr_array | None = None

    def _change(self, V: Any) -> _Change:
        size_of(V)
        dof_map = V.dofmap._cpp_object
        if id(dof_map) not in self._changes:
            mesh = self.inner.mesh
            view = View(mesh, mesh.order, mesh.connectivity.vertex_order)
            if V.ufl_domain() != self.domain:
                view = view_of(mesh, self.domain, V.ufl_domain(), self._related[V.ufl_domain()])
            self._changes[id(dof_map)] = dof_map, _Change(change_of_basis(V, space_of(view.mesh, V), view))
        _, change = self._changes[id(dof_map)]
        return change

    def _side(self, axis: int) -> _Change:
        """Return what takes all of their dofs along an axis to ours."""
        spaces = self._whole.spaces[axis]
        starts = starts_of(spaces)
        rows = []
        for place in self._places[axis]:
            own = self._change(spaces[place]).matrix
            arrays = own.data, own.indices + starts[place], own.indptr
            rows.append(scipy.sparse.csr_array(arrays, (own.shape[0], starts[-1])))
        return _Change(rows[0] if len(rows) == 1 else scipy.sparse.vstack(rows, "csr"))

    def _values(self) -> dict[Expr, np.ndarray]:
        from mcfc.fenicsx import translate_terminal

        if mesh_of(self.domain).points is not self.inner.mesh.points:  # the points have moved
            self._set_up()
        values: dict[Expr, np.ndarray] = {}
        for form, _ in self._blocks:
            values |= {translate_terminal(c, self.domain): c.value for c in form.constants() if hasattr(c, "value")}
            for function in form.coefficients():
                if hasattr(function, "x"):
                    dofs = self._change(function.function_space).to_ours(function.x.array)
                    values[translate_terminal(function, self.domain)] = dofs
        return values

    def _assembled(self) -> Any:
        values = self._values()
        self._result = self.inner.assemble(values, self._result)
        return self._result

    def entries(self) -> Entries:
        """Assemble a matrix. Its values may be overwritten by the next call."""
        matrix: Matrix = self._assembled()
        pattern = matrix.pattern
        left, right = (side.matrix for side in self._sides)
        if self._places_in_ours is None:
            if self._is_permuted:
                positions = left.indices[pattern.rows()], right.indices[pattern.columns()]
                places = np.arange(pattern.size, dtype=np.int32)
                self._places_in_ours = scipy.sparse.csr_array((places, positions), (left.shape[1], right.shape[1]))
            else:  # sums of magnitudes do not cancel
                ones = scipy.sparse.csr_array(
                    (np.ones(pattern.size), pattern.columns(), pattern.row_starts), pattern.shape
                )
                self._places_in_ours = (abs(left).T @ ones @ abs(right)).tocsr().sorted_indices()
                self._places_in_ours.data = np.arange(self._places_in_ours.nnz, dtype=np.int32)
        places = self._places_in_ours
        if self._is_permuted:
            return Entries(places, matrix.entries().data)
        product = (left.T @ matrix.entries() @ right).tocsr().sorted_indices()
        rows = np.repeat(np.arange(places.shape[0]), np.diff(places.indptr))
        return Entries(
            places, product[rows, places.indices].astype(matrix.dtype) if places.nnz else matrix.entries().data
        )

    def _their_vector(self, ours: Any) -> np.ndarray:
        on_host = ours if self.inner.device.is_on_host else to_host(ours)
        return self._sides[0].transposed(on_host).astype(self.inner.dtype, copy=False)

    def assemble(self) -> Any:
        if not self._sides:
            given = self._values()  # which may replace `inner`
            return self.inner.assemble(given)
        if len(self._sides) == 1:
            return self._their_vector(self._assembled())
        places, values = self.entries()
        return scipy.sparse.csr_array(
            (values.take(places.data), places.indices.copy(), places.indptr.copy()), places.shape
        )

    def action(self, x: np.ndarray) -> np.ndarray:
        values = self._values()
        operator = self.inner.operator(values, Storage.RECOMPUTED)
        return self._their_vector(operator @ self._sides[1].to_ours(x))
