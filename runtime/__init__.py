"""Meshes, devices, assembly and solvers."""

from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.assembler import Assembler, assemble, assemble_system
from mcfc.runtime.assembly.dirichlet import DirichletBC
from mcfc.runtime.assembly.interpolation import interpolate
from mcfc.runtime.assembly.matrix import Matrix
from mcfc.runtime.assembly.operator import Operator
from mcfc.runtime.backends.selection import devices
from mcfc.runtime.meshes.boxes import unit_cube, unit_interval, unit_square
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.reading import read_mesh
from mcfc.runtime.spaces.function import Function
