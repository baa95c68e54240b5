"""Our kernels in other people's programs: an exported library beside the runtime, and PETSc's tensors beside DOLFINx.

It needs CMake and DOLFINx in this environment. Under mpiexec it times only the second.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import mcfc
from mcfc import runtime

ROOT = Path(__file__).resolve().parents[1]
ROUNDS = 12


def best_times(*calls: Callable[[], object]) -> list[float]:
    """The calls take turns, so that a noisy machine slows all alike."""
    times = np.empty((ROUNDS, len(calls)))
    for row in times:
        for n, call in enumerate(calls):
            MPI.COMM_WORLD.barrier()
            start = time.perf_counter()
            call()
            row[n] = MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX)
    return times.min(axis=0).tolist()


def _library_row(target: str, file: str, name: str, mesh: Any, folder: Path) -> str:
    sys.path.append(str(ROOT / "tests"))
    from support import random_values
    from support.libraries import Library, dof_maps_of

    form = mcfc.load_ufl_file(ROOT / "examples" / f"{file}.ufl").forms[name]
    library = Library(folder, {name: form}, target)
    library.create(mesh.points, mesh.cells, dof_maps_of(library, mesh))
    assembler = runtime.Assembler(form, mesh, device={"c": "cpu"}.get(target, target))
    device = assembler.device
    values = random_values(form, mesh, scale=1e-4)
    resident = {w: device.to_device(own) if len(own) > 3 else own for w, own in values.items()}
    result = assembler.assemble(resident)
    entries = device.copy(result.data if isinstance(result, runtime.Matrix) else result)
    struct, _kept = library.values(values)

    def exported() -> None:
        library.call("assemble", library.plan, 0, struct, library.address(entries), library.stream)
        device.synchronize()

    ours, theirs = best_times(exported, lambda: (assembler.assemble(resident, result), device.synchronize()))
    return f"| {file}, {name} | {target} | {1e3 * ours:.2f} ms | {1e3 * theirs:.2f} ms | {theirs / ours:.2f} |"


def libraries() -> None:
    print("| Form | Target | Library | Runtime | Speed |\n" + "| --- " * 5 + "|")
    cube, square = runtime.unit_cube(32), runtime.unit_square(150)
    warnings.filterwarnings("ignore", "ds: the mesh has no facet tag")
    for target in ("c", "opencl"):
        for file, name, mesh in (
            ("hyperelasticity", "F", cube),
            ("hyperelasticity", "J", cube),
            ("poisson_dg", "a", square),
        ):
            with tempfile.TemporaryDirectory() as folder:
                print(_library_row(target, file, name, mesh, Path(folder)), flush=True)


def _problems(domain: Any) -> dict[str, tuple[Any, Any]]:
    """Return residuals with their unknowns."""
    import basix.ufl
    import ufl
    from dolfinx import fem
    from ufl import div, dx, grad, inner

    def functions(*parts: tuple[int, tuple[int, ...]]) -> tuple[Any, Any]:
        elements = [
            basix.ufl.element("Lagrange", domain.basix_cell(), degree, shape=shape or None) for degree, shape in parts
        ]
        space = fem.functionspace(domain, elements[0] if len(parts) == 1 else basix.ufl.mixed_element(elements))
        return fem.Function(space), ufl.TestFunction(space)

    vector = (domain.geometry.dim,)
    u, v = functions((2, ()))
    problems = {"Poisson": ((inner(grad(u), grad(v)) - v) * dx, u)}
    u, v = functions((2, vector))
    problems["elasticity"] = (2 * inner(ufl.sym(grad(u)), grad(v)) + div(u) * div(v) - v[0]) * dx, u
    w, y = functions((2, ()), (2, ()))
    (c, mu), (q, v) = ufl.split(w), ufl.split(y)
    chemical = (mu - 200 * c * (1 - c) * (1 - 2 * c)) * v - 0.01 * inner(grad(c), grad(v))
    problems["Cahn-Hilliard"] = (c * q + 5e-6 * inner(grad(mu), grad(q)) + chemical) * dx, w
    w, y = functions((2, vector), (1, ()))
    (u, p), (v, q) = ufl.split(w), ufl.split(y)
    problems["Stokes"] = (inner(grad(u), grad(v)) + p * div(v) + q * div(u) - v[0]) * dx, w
    return problems


def _assembly(api: Any, a: Any, L: Any, bcs: list[Any]) -> Callable[[], None]:
    from petsc4py import PETSc

    matrix, vector = api.create_matrix(a), api.assemble_vector(L)

    def call() -> None:
        matrix.zeroEntries()
        api.assemble_matrix(matrix, a, bcs=bcs).assemble()
        with vector.localForm() as local:
            local.set(0)
        api.assemble_vector(vector, L)
        api.apply_lifting(vector, [a], [bcs])
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    return call


def petsc_tensors() -> None:
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem import petsc as theirs

    from mcfc.runtime.dolfinx import petsc as ours

    world = MPI.COMM_WORLD
    show = print if world.rank == 0 else lambda *_, **__: None
    show(f"| P2, on {world.size} ranks | Cell | mcfc | DOLFINx | Lead |\n" + "| --- " * 5 + "|")
    for domain in (mesh.create_unit_square(world, 150, 150), mesh.create_unit_cube(world, 14, 14, 14)):
        facets = mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: np.isclose(x[0], 0))
        for name, (F, u) in _problems(domain).items():
            value = fem.Function(u.function_space)
            value.x.array[:] = 1
            bcs = [
                fem.dirichletbc(value, fem.locate_dofs_topological(u.function_space, domain.topology.dim - 1, facets))
            ]
            options = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
            a, L = (fem.form(form, jit_options=options) for form in (ufl.derivative(F, u), F))
            own, other = best_times(*(_assembly(api, a, L, bcs) for api in (ours, theirs)))
            times = f"{1e3 * own:.1f} ms | {1e3 * other:.1f} ms | {other / own:.1f}×"
            show(f"| {name} | {domain.topology.cell_name()} | {times} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("libraries", "petsc"))
    part = parser.parse_args().part
    if part != "petsc" and MPI.COMM_WORLD.size == 1:
        libraries()
    if part != "libraries":
        petsc_tensors()
