"""Results as files that ParaView opens."""

from __future__ import annotations

import os
from html import escape
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcfc.cells import Mesh as Domain
from mcfc.codegen.compiler import is_complex
from mcfc.codegen.fem.layout import coordinate_basis
from mcfc.codegen.fem.quadrature import embedding, entities_of, make_rule, vertices_of
from mcfc.elements.classes import FiniteElementBase, MixedElement
from mcfc.errors import FileError, InputError, UnsupportedError
from mcfc.expr.form_arguments import is_single_valued
from mcfc.forms.preprocessing import rule_of
from mcfc.output import replacing, write_file
from mcfc.runtime import messages
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.meshes.node_orders import lattice, matching
from mcfc.runtime.meshes.quantities import quantity
from mcfc.runtime.meshes.tagging import Entity
from mcfc.runtime.spaces.function import Function
from mcfc.runtime.spaces.ghosts import with_ghosts
from mcfc.runtime.spaces.location import values_in_cells
from mcfc.runtime.spaces.numbering import numbering_of
from mcfc.runtime.spaces.space import Space

# meshio's names for degrees 1 and 2, and VTK's for any degree.
_CELLS = {
    "interval": ("line", "line3", "CURVE"),
    "triangle": ("triangle", "triangle6", "TRIANGLE"),
    "quadrilateral": ("quad", "quad9", "QUADRILATERAL"),
    "tetrahedron": ("tetra", "tetra10", "TETRAHEDRON"),
    "hexahedron": ("hexahedron", "hexahedron27", "HEXAHEDRON"),
    "prism": ("wedge", "wedge18", ""),
    "pyramid": ("pyramid", "pyramid13", ""),
}
#: Points that are evaluated at once, which bounds the memory.
_POINTS = 2**16
_COLLECTION = '<?xml version="1.0"?>\n<VTKFile type="Collection">\n  <Collection>\n{}  </Collection>\n</VTKFile>\n'


def _attribute(text: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in text)
    return escape(printable, quote=False).replace('"', "&quot;").encode("ascii", "xmlcharrefreplace").decode()


def _parts(name: str, function: Function) -> dict[str, Function]:
    if type(function.element) is not MixedElement:
        if is_complex(function.dtype):
            return {f"{name}_real": function.real, f"{name}_imag": function.imag}
        return {name: function}
    return {label: f for n, part in enumerate(function.split()) for label, f in _parts(f"{name}_{n}", part).items()}


def _in_three_dimensions(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if shape in ((2,), (2, 2)):
        values = np.pad(values.reshape(-1, *shape), [(0, 0)] + [(0, 1)] * len(shape)).reshape(-1, 3 ** len(shape))
    return values if shape else values[:, 0]


def _per_cell(function: Function) -> bool:
    parts = function.element.primitives()
    if any(part.family() == "HDiv Trace" for part in parts):
        raise UnsupportedError(f"write: {function.element} has values on facets only")
    return all(part.degree() == 0 and not part.value_shape() or part.family() == "Quadrature" for part in parts)


def _nodes(name: str, degree: int) -> np.ndarray:
    nodes = lattice(name, degree, "vtk").copy()
    if name == "pyramid":  # VTK's has no node in the middle of its base
        nodes = nodes[:13]
    if name == "hexahedron" and degree > 2:  # in meshio's version of the format, the last two edges change places
        edges = nodes[8 + 10 * (degree - 1) : 8 + 12 * (degree - 1)]
        edges[:] = np.roll(edges, degree - 1, axis=0)
    return nodes


class _Piece(NamedTuple):
    """One rank's part of a file, for one kind of cell."""

    kind: str
    points: np.ndarray
    cells: np.ndarray
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]


def _cell_means(function: Function, space: Space, chunks: list[np.ndarray]) -> np.ndarray:
    """A field at quadrature points is averaged with their weights, so that its integral stays."""
    mesh = space.mesh
    dofs = with_ghosts(function.space, function.to_host())
    basis = space.layout.fields[0].basis
    points, _ = basis.dual()
    weights = np.ones(len(points))
    if basis.element.family() == "Quadrature":
        weights = make_rule(mesh.cell.name, rule_of(basis.element))[1]
    (whole,) = entities_of(mesh.cell.name, mesh.cell.tdim)
    values = np.zeros((mesh.num_cells, function.element.value_size()))
    for chunk in chunks:
        volumes = np.empty((len(chunk), len(points)))
        order = np.argsort(chunk)
        for cells, mapping in mesh.mappings(chunk, basis, points):
            volumes[order[np.searchsorted(chunk, cells, sorter=order)]] = weights * mapping.measure(
                embedding(mesh.cell.name, whole)[1]
            )
        totals = np.einsum("cq,cqv->cv", volumes, values_in_cells(space, dofs, chunk, points))
        values[chunk] = totals / volumes.sum(axis=1, keepdims=True)
    return values


def _is_mirrored(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """Tell which cells have a negative volume in the user's order of vertices. Those of a surface have no sign."""
    if mesh.cell.gdim > mesh.cell.tdim:
        return np.zeros(len(cells), bool)
    middle = vertices_of(mesh.cell.name).mean(axis=0, keepdims=True)
    return np.linalg.det(mesh.mapping(cells, middle).J.value[:, 0]) * quantity(mesh, "orientation", cells) < 0


def _mirror(nodes: np.ndarray) -> np.ndarray:
    """Return the order of nodes that turns a cell inside out. All cells but an interval are symmetric in x and y."""
    return matching(1 - nodes if nodes.shape[1] == 1 else nodes[:, [1, 0, 2][: nodes.shape[1]]], nodes)


def _point_table(mesh: Mesh, degree: int, nodes: np.ndarray, elements: list[FiniteElementBase]) -> np.ndarray:
    """Number each cell's points. Neighbours share them unless some field jumps between cells."""
    is_continuous = all(is_single_valued(element, n) for element in elements for n in range(element.value_size()))
    if not is_continuous or mesh.ufl_domain().is_periodic:
        return np.arange(mesh.num_cells * len(nodes)).reshape(-1, len(nodes))
    basis = coordinate_basis(Domain.of_degree(mesh.cell, degree))
    return numbering_of(mesh, basis).nodes[:, matching(nodes, np.asarray(basis.nodes))]


def _piece(mesh: Mesh, fields: dict[str, Function]) -> _Piece:
    nodal = [function.element for function in fields.values() if not _per_cell(function)]
    degree = max([mesh.degree] + [element.degree() for element in nodal])
    if not all(_CELLS[block.connectivity.cell.name][2] for block in mesh.partition.blocks):
        degree = min(degree, 2)
    nodes = _nodes(mesh.cell.name, degree)
    cells = np.argsort(mesh.order)[mesh.owned_cells]
    table = _point_table(mesh, degree, nodes, nodal)
    used, compact = np.unique(table[cells], return_inverse=True)
    table[cells] = compact.reshape(-1, len(nodes))
    step = max(1, _POINTS // len(nodes))
    chunks = [cells[start : start + step] for start in range(0, len(cells), step)]
    points = np.zeros((len(used), 3))
    for chunk in chunks:
        points[table[chunk], : mesh.cell.gdim] = mesh.mapping(chunk, nodes).positions()
    point_data = {}
    cell_data = {}
    for name, function in fields.items():
        shape = function.element.value_shape()
        space = function.space.blocks[mesh.partition.block]
        if _per_cell(function):
            cell_data[name] = _in_three_dimensions(_cell_means(function, space, chunks)[cells], shape)
            continue
        dofs = with_ghosts(function.space, function.to_host())
        values = np.zeros((len(used), function.element.value_size()))
        for chunk in chunks:
            values[table[chunk]] = values_in_cells(space, dofs, chunk, nodes)
        point_data[name] = _in_three_dimensions(values, shape)
    for chosen, columns in mesh.connectivity.node_permutations(nodes):  # back to the user's orientation
        table[chosen[:, None], columns] = table[chosen]
    for chunk in chunks:
        mirrored = chunk[_is_mirrored(mesh, chunk)]
        table[mirrored] = table[mirrored][:, _mirror(nodes)]
    if mesh.tagging.known[Entity.CELL] and "cell_tags" not in fields:
        cell_data["cell_tags"] = mesh.tagging.groups[Entity.CELL].largest(mesh.num_cells)[cells]
    linear, quadratic, general = _CELLS[mesh.cell.name]
    kind = {1: linear, 2: quadratic}.get(degree, f"VTK_LAGRANGE_{general}")
    return _Piece(kind, points, table[cells], point_data, cell_data)


def _cell_block(kind: str, cells: np.ndarray) -> tuple[str, np.ndarray]:
    """meshio mirrors a wedge, whose volume VTK then takes for negative, and has no dimension for "pyramid13"."""
    from meshio._mesh import topological_dimension

    topological_dimension.setdefault("pyramid13", 3)
    return kind, cells[:, [0, 2, 1, 3, 5, 4]] if kind == "wedge" else cells


def _save(path: Path, pieces: list[_Piece]) -> None:
    import meshio

    pieces = [piece for piece in pieces if len(piece.cells)]
    if not pieces:
        raise InputError("write: the mesh has no cells")
    kinds, points, cells, point_data, cell_data = zip(*pieces, strict=True)
    starts = np.cumsum([0, *map(len, points)])
    grid = meshio.Mesh(
        np.vstack(points),
        [_cell_block(kind, own + start) for kind, own, start in zip(kinds, cells, starts, strict=False)],
        {_attribute(name): np.concatenate([own[name] for own in point_data]) for name in point_data[0]},
        {_attribute(name): [own[name] for own in cell_data] for name in cell_data[0]},
    )
    with replacing(path) as temporary:
        meshio.vtu.write(temporary, grid)


def _on_first_rank(mesh: Mesh, action: Any) -> None:
    """Let rank 0 act. All ranks wait for it, and share its failure."""
    failure = None
    try:
        if mesh.comm is None or mesh.comm.rank == 0:
            action()
    except FileError as error:
        failure = error
    failure = failure if mesh.comm is None else mesh.comm.bcast(failure)
    if failure:
        raise failure


def _write(path: Path, mesh: Mesh | None, fields: dict[str, Any]) -> Mesh:
    for name, function in fields.items():
        if not isinstance(function, Function):
            raise InputError(f"write: {name} is {type(function).__name__}, not a Function; interpolate it first")
    parts = [item for name, function in fields.items() for item in _parts(name, function).items()]
    for name, function in parts:
        mesh = mesh or function.mesh
        if function.mesh.derived is not require_mesh(mesh).derived:
            raise InputError(f"write: {name} is on another mesh")
    if len(dict(parts)) < len(parts):
        raise InputError(
            f"write: the parts of mixed functions get numbers, so names clash: {', '.join(n for n, _ in parts)}"
        )
    mesh = require_mesh(mesh)
    own = [_piece(block, dict(parts)) for block in mesh.blocks]
    pieces = [piece for part in messages.gather(mesh.comm, own) for piece in part]
    _on_first_rank(mesh, lambda: _save(path, pieces))
    return mesh


@naming_lack_of_memory
def write(path: str | os.PathLike[str], mesh: Mesh | None = None, /, **fields: Function) -> None:
    """Write Functions, or a mesh alone, to a .vtu file. The parts of a distributed mesh go to one file."""
    if Path(path).suffix != ".vtu":
        raise InputError(f"{path}: write makes .vtu files; for a .pvd series use TimeSeries")
    _write(Path(path), mesh, fields)


class _Step(NamedTuple):
    time: float
    file: str


def _steps_in(path: Path) -> list[_Step]:
    from xml.etree import ElementTree

    try:
        entries = ElementTree.parse(path).getroot().iter("DataSet") if path.is_file() and path.stat().st_size else ()
        return [_Step(float(entry.get("timestep", 0)), entry.attrib["file"]) for entry in entries]
    except (OSError, ElementTree.ParseError, KeyError, ValueError) as error:
        raise FileError(f"{path}: the series that is there cannot be read ({error}); move it away") from None


class TimeSeries:
    """A .pvd file that lists one .vtu file for each time. It is complete after every step.

    A series that exists is continued, and keeps all its steps but those whose time is written again. Only a run that
    starts from its first time, or before, replaces it.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if self.path.suffix != ".pvd":
            raise InputError(f"{path}: a time series is a .pvd file")
        self._earlier = _steps_in(self.path)
        self._own: list[_Step] = []
        self._number = 0

    def _unused_file(self) -> Path:
        while True:
            path = self.path.with_name(f"{self.path.stem}_{self._number:06}.vtu")
            if not (self._earlier and path.exists()):
                return path
            self._number += 1

    @naming_lack_of_memory
    def write(self, time: float, /, **fields: Function) -> None:
        """Add a step with some Functions, under the names of their arguments."""
        if not isinstance(time, Real):
            raise InputError(f"TimeSeries.write: the time is a number, not {time!r}")
        if not self._own and all(time <= step.time for step in self._earlier):
            self._earlier = []
        path = self._unused_file()
        mesh = _write(path, None, fields)
        self._number += 1
        self._own.append(_Step(float(time), path.name))
        rewritten = {step.time for step in self._own}
        steps = [step for step in self._earlier if step.time not in rewritten] + self._own
        if self._earlier:
            steps.sort(key=lambda step: step.time)
        lines = (f'    <DataSet timestep="{step.time!r}" file="{_attribute(step.file)}"/>\n' for step in steps)
        _on_first_rank(mesh, lambda: write_file(self.path, _COLLECTION.format("".join(lines))))
