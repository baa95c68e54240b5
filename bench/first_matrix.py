"""A whole program that assembles one small matrix, with "mcfc" or with "dolfinx" and its default flags."""

from __future__ import annotations

import sys

from cases import CASES, Case

CELLS_PER_SIDE = 8


def with_mcfc(case: Case) -> None:
    import mcfc
    from mcfc import runtime

    V = mcfc.FiniteElement(case.parts[0].family, case.cell, case.degree)
    form = case.form(mcfc, V.cell(), mcfc.TrialFunction(V), mcfc.TestFunction(V))
    runtime.assemble(form, runtime.unit_cube(CELLS_PER_SIDE)).device.synchronize()


def with_dolfinx(case: Case) -> None:
    from mpi4py import MPI

    # isort: split
    import dolfinx
    import ufl

    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, *[CELLS_PER_SIDE] * 3)
    V = dolfinx.fem.functionspace(mesh, (case.parts[0].family, case.degree))
    dolfinx.fem.assemble_matrix(dolfinx.fem.form(case.form(ufl, mesh, ufl.TrialFunction(V), ufl.TestFunction(V))))


if __name__ == "__main__":
    code, name = sys.argv[1:]
    {"mcfc": with_mcfc, "dolfinx": with_dolfinx}[code](next(case for case in CASES if case.name == name))
