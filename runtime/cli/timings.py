"""The benchmark of `mcfc check`: each schedule on a few forms, and a solve, against the device's measured limits."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mcfc.cells import Cell, hexahedron, tetrahedron
from mcfc.codegen.spec.schedules import Schedule
from mcfc.errors import MCFCError
from mcfc.forms.form import Form
from mcfc.runtime.arrays import relative_error, to_host
from mcfc.runtime.assembly.assembler import Assembler
from mcfc.runtime.cli import samples
from mcfc.runtime.devices.device import Device
from mcfc.runtime.devices.roofline import Cost, Limits, best_time, measure_limits
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.problems.solver import Solver

#: A GPU gets meshes with this many times the cells along a side. They fill it, and are still set up in seconds.
_GPU_REFINEMENT = 2
#: The cells along a side in the solves, on a CPU.
_SOLVED_SIDE = 20
#: The part of the time that is kept for the solves.
_SOLVES_SHARE = 0.15
#: Results of schedules differ by rounding, which is far less than this many units of the last place.
_ROUNDING = 1e4


class _Case(NamedTuple):
    name: str
    form: Form
    #: The cells along a side of the box, on a CPU.
    side: int
    is_action: bool = False


class _Run(NamedTuple):
    call: Callable[[], object]
    cost: Cost
    schedule: Schedule


def _cases() -> list[_Case]:
    return [
        _Case("P2 Poisson matrix", samples.poisson(tetrahedron, 2), 16),
        _Case("P3 Poisson action", samples.poisson(tetrahedron, 3), 16, is_action=True),
        _Case("Q3 Poisson action", samples.poisson(hexahedron, 3), 20, is_action=True),
        _Case("P2 hyperelastic residual", samples.hyperelastic_residual(), 16),
    ]


class Benchmark:
    def __init__(self, device: Device, dtype: str, seconds: float) -> None:
        self.device = device
        self.dtype = dtype
        self.seconds = seconds
        self.limits: Limits = measure_limits(device, dtype)
        self.failures = 0

    def _mesh(self, cell: Cell, side: int) -> Mesh:
        return samples.bent_box(cell, side * _GPU_REFINEMENT if self.device.is_gpu else side)

    def _prepared(self, case: _Case, mesh: Mesh, schedule: Schedule) -> _Run:
        assembler = Assembler(case.form, mesh, device=self.device, dtype=self.dtype, schedule=schedule)
        on_host = samples.values_for(case.form, mesh, noise=1e-4)  # small, so that no fine cell is turned inside out
        values = {w: self.device.to_device(dofs, self.dtype) for w, dofs in on_host.items()}
        if not case.is_action:
            out = assembler.assemble(values)
            return _Run(lambda: assembler.assemble(values, out), assembler.cost, assembler.kernels[0].schedule)
        operator = assembler.operator(values, "recomputed")
        x = self.device.to_device(np.sin(np.arange(operator.shape[1])), self.dtype)
        y = operator @ x
        return _Run(lambda: operator.apply(x, y), operator.cost, operator.kernels[0].schedule)

    def _case_rows(self, case: _Case, deadline: float) -> Iterator[str]:
        cell = case.form.cell()
        assert cell is not None
        mesh = self._mesh(cell, case.side)
        start = f"| {case.name} | {mesh.num_cells}"
        expected = None
        seen = set()
        for n, schedule in enumerate(Assembler(case.form, mesh, device=self.device, dtype=self.dtype).schedules):
            if n and time.perf_counter() > deadline:
                yield f"{start} | {schedule} | | | | | no time left |"
                continue
            try:
                run = self._prepared(case, mesh, schedule)
                if run.schedule in seen:
                    continue
                seen.add(run.schedule)
                found = to_host(run.call())
                seconds = best_time(run.call, self.device)
            except MCFCError as error:
                self.failures += 1
                yield f"{start} | {schedule} | | | | | FAILED: {' '.join(str(error).split())[:300]} |"
                continue
            if expected is None:
                expected = found
            is_right = relative_error(found, expected) <= _ROUNDING * np.finfo(self.dtype).eps
            self.failures += not is_right
            rates = f"{run.cost.flops / seconds / 1e9:.1f} | {run.cost.bytes / seconds / 1e9:.1f}"
            share = self.limits.share(run.cost, seconds)
            verdict = "ok" if is_right else "FAILED: it differs from the first"
            yield f"{start} | {run.schedule} | {1e3 * seconds:.3f} | {rates} | {share:.0%} | {verdict} |"

    def _solve_row(self, mesh: Mesh, matrix_free: bool) -> str:
        equation, bcs = samples.poisson_problem(tetrahedron)
        device = self.device
        solver = Solver(
            equation, mesh, bcs=bcs, method="cg", matrix_free=matrix_free, rtol=1e-4, device=device, dtype=self.dtype
        )
        size = solver.solve().space.size
        seconds = best_time(solver.solve, self.device)
        assembler = Assembler(equation.lhs, mesh, device=device, dtype=self.dtype)
        itemsize = np.dtype(self.dtype).itemsize
        if matrix_free:
            product = assembler.operator().cost
        else:
            entries = assembler.assemble().nnz
            product = Cost(2 * entries, entries * (itemsize + 4) + 2 * size * itemsize)
        # Besides its product, a step reads or writes a vector 15 times.
        step = Cost(product.flops, product.bytes + 15 * size * itemsize)
        share = self.limits.share(step, seconds / solver.iterations)
        kind = "matrix-free" if matrix_free else "CSR"
        return f"| P2 Poisson, {kind} | {size} | {solver.iterations} | {1e3 * seconds:.1f} | {share:.0%} |"

    def lines(self) -> Iterator[str]:
        limits = self.limits
        rates = f"{limits.flops_per_second / 1e9:.0f} GFLOP/s, {limits.bytes_per_second / 1e9:.0f} GB/s"
        yield f"\nMeasured in {self.dtype}: {rates}. The roofline is the least time that these allow, over the time.\n"
        yield "| Form | Cells | Schedule | ms | GFLOP/s | GB/s | Roofline | Result |\n" + "| --- " * 8 + "|"
        cases = _cases()
        start = time.perf_counter()
        for n, case in enumerate(cases, 1):
            yield from self._case_rows(case, start + (1 - _SOLVES_SHARE) * self.seconds * n / len(cases))
        yield "\n| CG with Jacobi | Dofs | Steps | ms | Roofline |\n" + "| --- " * 5 + "|"
        mesh = self._mesh(tetrahedron, _SOLVED_SIDE)
        for matrix_free in (False, True):
            try:
                yield self._solve_row(mesh, matrix_free)
            except MCFCError as error:
                self.failures += 1
                yield f"| FAILED: {' '.join(str(error).split())[:300]} | | | | |"
