"""Meshes, devices, assembly and solvers."""

import atexit

from mcfc.runtime import linalg
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.assembler import Assembler, assemble, assemble_system
from mcfc.runtime.assembly.at_points import evaluation, transfer
from mcfc.runtime.assembly.conditions.dirichlet import DirichletBC
from mcfc.runtime.assembly.interpolation import interpolate
from mcfc.runtime.assembly.operators.operator import Operator
from mcfc.runtime.boxes import unit_cube, unit_interval, unit_square
from mcfc.runtime.devices.registry import devices
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.mixed import MixedMesh
from mcfc.runtime.meshes.submeshes import submesh
from mcfc.runtime.parallel.distribution import distribute
from mcfc.runtime.parallel.failure import abort_on_uncaught_errors as _abort_on_uncaught_errors
from mcfc.runtime.periodicity import periodic
from mcfc.runtime.problems.eigenvalues import eigenpairs
from mcfc.runtime.problems.laws import Law
from mcfc.runtime.problems.solver import Solver, solve
from mcfc.runtime.problems.ties import LinearConstraint, rigid_plate, slip, tie
from mcfc.runtime.readers.reading import read_mesh
from mcfc.runtime.spaces.function import Function
from mcfc.runtime.vtk import TimeSeries, write

from mcfc.runtime import dolfinx as dolfinx, studies as studies  # isort: skip
from mcfc.runtime.shutdown import clear_caches_of_typing

atexit.register(clear_caches_of_typing)

__all__ = [
    "Assembler", "DirichletBC", "Function", "Law", "LinearConstraint", "Matrix", "Mesh", "MixedMesh", "Operator",
    "Solver", "TimeSeries", "assemble", "assemble_system", "devices", "distribute", "eigenpairs", "evaluation",
    "interpolate", "linalg", "periodic", "read_mesh", "rigid_plate", "slip", "solve", "submesh", "tie", "to_host",
    "transfer", "unit_cube", "unit_interval", "unit_square", "write",
]  # fmt: skip

# At import, because rank 0 can fail while it reads the mesh that the others wait for.
_abort_on_uncaught_errors()
