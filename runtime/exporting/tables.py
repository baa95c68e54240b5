"""The contents of a library as the tables that `forms.c` declares."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable

import numpy as np

from mcfc.algorithms.scalars import Component
from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.fem.layout import layout_of
from mcfc.codegen.fem.quadrature import entities_of, follows_user_order, place, placements, symmetries
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.spec.arguments import USER_AXES, Input, Role, constants_layout
from mcfc.codegen.spec.dialects import C_TYPES
from mcfc.codegen.spec.schedules import Mapping
from mcfc.errors import UnsupportedError
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Coefficient
from mcfc.expr.literals import value_of
from mcfc.forms.preprocessing import IntegralData
from mcfc.runtime.assembly.indexing.sparsity import coupled_parts
from mcfc.runtime.exporting.contents import JOBS, Contents, Exported
from mcfc.runtime.meshes.node_orders import matching

#: What `quantities.c` computes on any cell, and what on straight simplices.
_LENGTHS = ("CellDiameter", "MinCellEdgeLength", "MaxCellEdgeLength", "MinFacetEdgeLength", "MaxFacetEdgeLength")
_OF_ANY_CELL, _OF_SIMPLICES = (*_LENGTHS, "orientation", USER_AXES), ("CellVolume", "FacetArea", "Circumradius")
_MOST_CORNERS = 4


def _record(**members: object) -> str:
    return "{" + ", ".join(f".{name} = {value}" for name, value in members.items()) + "}"


def numbering_of(basis: Basis, contents: Contents) -> str:
    if basis is contents.bases[0]:
        return "GEOMETRY"
    return "SHARED" if basis.shared_by_all else "BY_CELL" if basis.is_discontinuous else "GIVEN"


def _permutations(basis: Basis) -> np.ndarray | None:
    """Return the caller's function for each of ours, under each order of a simplex's vertices."""
    orders = symmetries(basis.cell.name) if basis.cell.is_simplex() else ()
    if basis.is_in_user_order or basis.shared_by_all:
        return np.tile(np.arange(basis.size), (len(orders) or 1, 1))
    nodes = basis.nodes
    if nodes is None or basis.mapping != "identity" or not orders:
        return None
    images = [place(basis.cell.name, order, nodes) for order in orders]
    table = np.array([matching(image, nodes) for image in images])
    is_onto = (np.sort(table, axis=1) == np.arange(basis.size)).all()
    return table if is_onto and np.allclose(nodes[table], images) else None


class Tables:
    """`code_of` gives the C expression by which the device's file finds a kernel."""

    def __init__(self, contents: Contents, code_of: Callable[[str], str]) -> None:
        self.contents = contents
        self._code_of = code_of
        self._lines: list[str] = []

    def _array(self, kind: str, values: Iterable[object], name: str = "") -> str:
        """Define an array, and return its name. C has none without entries, so those are null."""
        entries = list(map(str, values))
        if not entries and not name:
            return "NULL"
        name = name or f"table_{len(self._lines)}"
        is_records = any(entry.startswith("{") for entry in entries)
        body = ",\n  ".join(entries) if is_records else "\n  ".join(textwrap.wrap(", ".join(entries) or "0", 116))
        self._lines.append(f"static const {kind} {name}[] = {{\n  {body or '{0}'}}};")
        return name

    def _integers(self, values: object, name: str = "") -> str:
        return self._array("int", np.ravel(np.asarray(values, int)).tolist(), name)

    def _member(self, coefficient: Coefficient) -> str:
        return f"offsetof(PUBLIC(values), {self.contents.members[coefficient]})"

    def _cell(self) -> None:
        cell = self.contents.domain.cell
        facets, edges = entities_of(cell.name, cell.tdim - 1), entities_of(cell.name, 1)
        corners = [[*facet, *[-1] * (_MOST_CORNERS - len(facet))] for facet in facets]
        self._integers(symmetries(cell.name) if cell.is_simplex() else range(cell.num_vertices()), "vertex_orders")
        self._integers(corners, "facet_corners")
        self._integers(edges, "edge_corners")
        sizes = {
            "GDIM": cell.gdim,
            "VERTICES": cell.num_vertices(),
            "FACETS": len(facets),
            "FACET_VERTICES": max(map(len, facets)),
            "EDGES": len(edges),
            "IS_SIMPLEX": int(cell.is_simplex()),
            "BASES": len(self.contents.bases),
            "FORMS": len(self.contents.forms),
        }
        self._lines += [f"#define {name} {value}" for name, value in sizes.items()]

    def _basis(self, basis: Basis) -> str:
        table = _permutations(basis)
        name = str(basis).replace("\\", "").replace('"', "'")
        numbering = f"NUMBERING_{numbering_of(basis, self.contents)}"
        permutations = "NULL" if table is None else self._integers(table)
        return _record(name=f'"{name}"', size=basis.size, numbering=numbering, permutations=permutations)

    def _quantity(self, label: str) -> dict[str, object]:
        name, *index = label.split("_")
        domain = self.contents.domain
        if name not in _OF_ANY_CELL and not (name in _OF_SIMPLICES and domain.cell.is_simplex() and domain.degree == 1):
            raise UnsupportedError(f"a library cannot compute {name} on these cells; pass it as a coefficient")
        return {"quantity": f"QUANTITY_{name}", **dict(zip(("row", "column"), index, strict=False))}

    def _argument(self, given: Input, integral: IntegralData) -> str:
        role, subject = given.role, given.subject
        if role == Role.SIGNS:
            raise UnsupportedError(f"a library cannot orient {subject.basis} on these cells")
        members: dict[str, object] = {"role": f"ROLE_{role.name}", "side": int(subject.side == "-")}
        if subject.basis is not None:
            members["basis"] = self.contents.bases.index(subject.basis)
        if role in (Role.PLACEMENT, Role.QUANTITY, Role.REGIONS):
            members["is_per_entity"] = int(len(given.shape) > 1)
        if role == Role.QUANTITY:
            members |= self._quantity(subject.name)
        if role == Role.OPERAND:
            members["name"] = '"x"'
        if role == Role.COEFFICIENT and subject.source is not None:
            coefficient = integral.coefficients()[subject.source.position]
            members |= {"member": self._member(coefficient), "name": f'"{self.contents.members[coefficient]}"'}
        if role == Role.START and subject.source is not None:
            members |= {"space": self.contents.layouts.index(subject.source.layout(integral)), "field": subject.field}
        if subject.rows is not None:
            side, field, copy = subject.rows
            members |= {"field": subject.field, "row_side": int(side == "-"), "row_field": field, "row_copy": copy}
        if role == Role.OFFSETS:
            members["bytes"] = np.dtype(given.dtype).itemsize
        if role in (Role.SCRATCH, Role.TABLE):
            members["bytes"] = given.per_batch * np.dtype(given.dtype).itemsize
        if given.values is not None:
            members["values"] = self._array(C_TYPES[given.dtype], map(repr, given.values.ravel().tolist()))
        return _record(**members)

    def _constant(self, coefficient: Coefficient, dof: int) -> str:
        return _record(is_member=1, member=f"{self._member(coefficient)} + {dof} * sizeof(double)")

    def _parameter(self, leaf: Expr) -> str:
        if not isinstance(leaf, Component):
            return _record(value=repr(float(value_of(leaf))))
        layout = layout_of(leaf.terminal.ufl_element())
        field, copy, _ = layout.components[leaf.flat_index]
        return self._constant(leaf.terminal, layout.start(field) + copy)

    def _constants(self, integral: IntegralData) -> list[str]:
        constants = [integral.coefficients()[position] for position in constants_layout(integral).starts]
        dofs = [self._constant(w, dof) for w in constants for dof in range(layout_of(w.ufl_element()).size)]
        return dofs + [self._parameter(leaf) for region in integral.regions for leaf in region.parameters]

    def _integral(self, integral: IntegralData, form: Exported) -> str:
        cell = integral.domain.cell
        regions = []
        for region in integral.regions:
            if any(isinstance(tag, str) for tag in region.tags or ()):
                raise UnsupportedError(f"{form.name}: the tags of a library are numbers, not {region.tags}")
            count = -1 if region.tags is None else len(region.tags)
            regions.append(_record(count=count, tags=self._integers(region.tags or ())))
        meetings = np.zeros([len(layout.fields) for layout in form.layouts], int)
        for test, trial in coupled_parts(integral) if form.coupling else ():
            meetings[test.field, trial.field] |= 1 << (2 * (test.side == "-") + (trial.side == "-"))
        choices = placements(cell, integral.kind, integral.rule)
        record = _record(
            kind=f"KIND_{integral.kind.upper()}",
            region_count=len(regions),
            regions=self._array("Region", regions),
            placement_count=len(choices),
            corners=len(choices[0]),
            placements=self._integers(choices),
            follows_user_order=int(follows_user_order(cell, integral.kind, integral.rule)),
            meetings=self._integers(meetings),
        )
        return self._array("Integral", [record])

    def _kernel(self, kernel: Kernel, integral_name: str) -> str:
        integral = kernel.request.integral
        constants = self._constants(integral)
        results = kernel.code.results
        placed = [given for given in kernel.inputs if given.role == Role.PLACEMENT]
        return _record(
            name=f'"{kernel.name}"',
            code=self._code_of(kernel.name),
            integral=integral_name,
            strategy=f"STRATEGY_{kernel.schedule.strategy.name}",
            cells=kernel.cells,
            block="{{{}, {}}}".format(*kernel.block),
            has_lanes=int(kernel.schedule.mapping == Mapping.LANES),
            mixes_placements=int(all(len(given.shape) > 1 for given in placed)),
            axes=len(kernel.request.output_arguments),
            argument_count=len(kernel.inputs),
            arguments=self._array("Argument", [self._argument(given, integral) for given in kernel.inputs]),
            constant_count=len(constants),
            constants=self._array("Constant", constants),
            places=self._integers(results.places if results else ()),
            signs=self._integers(results.signs if results else ()),
            zero=results.zero if results else 0,
        )

    def _stored(self, form: Exported) -> str:
        if form.coupling is None:
            return "NULL"
        tests, trials = (np.cumsum([0, *(field.copies for field in layout.fields)]) for layout in form.layouts)
        stored = np.zeros((tests[-1], trials[-1]), int)
        for block in form.coupling.blocks:
            stored[tests[block.test_field] + block.test_copy, trials[block.trial_field] + block.trial_copy] = 1
        return self._integers(stored)

    def _form(self, form: Exported) -> str:
        integrals = [self._integral(integral, form) for integral in form.integrals]
        tasks = {}
        for (is_gpu, job), kernels in form.tasks.items():
            records = list(map(self._kernel, kernels, integrals))
            tasks[f"tasks[{int(is_gpu)}][{JOBS.index(job)}]"] = f"{{{len(records)}, {self._array('Kernel', records)}}}"
        spaces = [*map(self.contents.layouts.index, form.layouts), 0, 0][:2]
        own = {"arity": len(form.layouts), "spaces": "{{{}, {}}}".format(*spaces), "stored": self._stored(form)}
        return _record(name=f'"{form.name}"', **own, **tasks)

    def text(self) -> str:
        contents = self.contents
        self._cell()
        self._array("Basis", list(map(self._basis, contents.bases)), "bases")
        spaces = []
        for layout in contents.layouts:
            fields = [_record(basis=contents.bases.index(field.basis), copies=field.copies) for field in layout.fields]
            spaces.append(_record(count=len(fields), fields=self._array("Field", fields)))
        self._array("Space", spaces or ["{0}"], "spaces")
        self._array("Form", list(map(self._form, contents.forms)), "forms")
        return "/* The forms of this library. */\n\n" + "\n".join(self._lines) + "\n"
