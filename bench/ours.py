"""The benchmark's cases in mcfc."""

from __future__ import annotations

from typing import Any

import numpy as np
from cases import Case, Part, coefficient, field

import mcfc
from mcfc import runtime
from mcfc.codegen.fem.quadrature import line_rule, make_rule
from mcfc.forms.measures import Rule
from mcfc.runtime.devices.roofline import best_time


def _element(part: Part, cell: str) -> Any:
    element = mcfc.FiniteElement(part.family, cell, part.degree)
    return mcfc.VectorElement(element) if part.copies > 1 else element


def element_of(case: Case) -> Any:
    elements = [_element(part, case.cell) for part in case.parts]
    return mcfc.MixedElement(elements) if len(elements) > 1 else elements[0]


def form_of(case: Case, job: str) -> tuple[Any, Any, list[Any]]:
    """Return the form that a job assembles or applies, its state and its other coefficients."""
    element = element_of(case)
    state = mcfc.Coefficient(element)
    others = [mcfc.Coefficient(_element(part, case.cell)) for part in case.coefficients]
    u = state if case.nonlinear else mcfc.TrialFunction(element)
    form = case.form(mcfc, element.cell(), u, mcfc.TestFunction(element), *others)
    return mcfc.derivative(form, state) if case.nonlinear and job == "matrix" else form, state, others


def _squeezed(components: list[Any]) -> Any:
    return components[0] if len(components) == 1 else components


class Ours:
    def __init__(self, case: Case, job: str, mesh: Any, storage: str | None = None, **options: Any) -> None:
        self.case = case
        self.mesh = mesh
        form, w, others = form_of(case, job)
        self.source: Any = runtime.Assembler(form, mesh, dtype=case.dtype, **options)
        self.device = device = self.source.device
        state, x, self.y = map(self._function, range(3))
        values = {w: state}
        for k, part in zip(others, case.coefficients, strict=True):
            values[k] = runtime.interpolate(
                k.ufl_element(),
                mesh,
                lambda x, part=part: _squeezed(coefficient(part, x)),
                device=device,
                dtype=case.dtype,
            )
        self.x, self.dofs = x, x.space.size
        if job == "matrix" or case.nonlinear:
            result = self.source.assemble(values)
            self.run = lambda: self.source.assemble(values, out=result)
        else:
            self.source = self.source.operator(values, storage)
            result = self.source @ x
            self.run = lambda: self.source.apply(x.dofs, result)
        self.run()
        self.value = np.vdot(self.y.to_host(), runtime.to_host(result @ x if job == "matrix" else result))

    def _function(self, n: int) -> Any:
        case, mesh, element = self.case, self.mesh, element_of(self.case)
        function = runtime.interpolate(
            element, mesh, lambda x: _squeezed(field(case, x, n)), device=self.device, dtype=case.dtype
        )
        if case.physics == "interior penalty":  # a factor for each cell makes the jumps count
            dofs = function.to_host()
            dofs[function.space.cell_dofs] *= 1 + mesh.points[mesh.cells].mean(axis=1)[:, :1]
            function.dofs = dofs
        return function

    def time(self) -> float:
        return best_time(self.run, self.device, 0.15)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return what libCEED needs, which has no meshes or elements. It gets our order of cells and dofs."""
        mesh, space, rule = self.mesh, self.x.space, Rule(self.case.quadrature_degree)
        basis, nodes = space.layout.fields[0].basis, space.numberings[0].nodes
        arrays = {
            "points": mesh.points,
            "corners": mesh.connectivity.nodes,
            "x": self.x.to_host(),
            "y": self.y.to_host(),
        }
        if self.case.cell == "hexahedron":
            return arrays | {
                "nodes": nodes[:, np.lexsort(basis.nodes.round(9).T)],
                "count": np.array(len(line_rule(rule)[0])),
            }
        points, weights = make_rule(self.case.cell, rule)
        for name, own in (("basis", basis), ("geometry", mesh.connectivity.basis)):
            arrays[name] = np.array([own.tabulate(points, d)[:, :, 0] for d in ((), (0,), (1,), (2,))])
        return arrays | {"nodes": nodes, "weights": weights}
