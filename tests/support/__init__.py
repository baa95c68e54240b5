"""What the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from mcfc import Coefficient, TestFunction, TrialFunction, runtime
from mcfc.cells import as_cell
from mcfc.codegen.fem.quadrature import symmetries
from mcfc.runtime.arrays import relative_error

ROOT = Path(__file__).parents[2]
EXAMPLES, CONFORMANCE, DATA = ROOT / "examples", ROOT / "tests" / "conformance", ROOT / "tests" / "data"


def functions(element):
    return TrialFunction(element), TestFunction(element), Coefficient(element)


def assembled(form, mesh, values=None, **options):
    return runtime.to_host(runtime.assemble(form, mesh, values, **options))


def reference(form, mesh, values=None, **options):
    return assembled(form, mesh, values, device="numpy", **options)


def assert_close(found, expected, tolerance=1e-12):
    found, expected = (runtime.to_host(x) for x in (found, expected))
    assert np.shape(found) == np.shape(expected)
    assert relative_error(found, expected) <= tolerance


def box(cell, n=2):
    cell = as_cell(cell)
    return (
        runtime.unit_interval(n) if cell.tdim == 1 else (runtime.unit_square, runtime.unit_cube)[cell.tdim - 2](n, cell)
    )


def bent(mesh):
    points = mesh.points + 0.06 * np.sin(1 + 4 * np.roll(mesh.points, 1, axis=1))
    return runtime.Mesh(points, mesh.cells, mesh.cell, node_order="basix")


def shuffled(mesh, seed=0):
    """Return a straight mesh with its points and cells in a random order, and each cell turned or mirrored."""
    random = np.random.default_rng(seed)
    order, turns = random.permutation(len(mesh.points)), np.array(symmetries(mesh.cell.name))
    cells = np.take_along_axis(np.argsort(order)[mesh.cells], random.choice(turns, mesh.num_cells), axis=1)
    return runtime.Mesh(mesh.points[order], random.permutation(cells), mesh.cell, node_order="basix")


def shared_mesh(name):
    return runtime.read_mesh(CONFORMANCE / "meshes" / f"{name}.msh")


def random_values(form, mesh, seed=0, scale=0.1):
    random = np.random.default_rng(seed)
    spaces = {w: runtime.Function(w.ufl_element(), mesh, device="numpy").space for w in form.coefficients()}
    return {w: 0.5 + scale * random.standard_normal(space.size) for w, space in spaces.items()}


def run(*command, cwd=None, timeout=600, succeeds=True, **variables):
    """Run a program with this environment's own first on PATH."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = os.environ | {"PATH": path} | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=variables, capture_output=True, text=True, timeout=timeout
    )
    assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
    return done


def python(code, **options):
    return run(sys.executable, "-c", "from mcfc import *\n" + code, **options)


def mixed_box(dimension, n):
    """Return the unit box with a third of it in cubes. Simplices make the rest, or in 3D prisms and a layer in which
    each cube is cut into five pyramids and two tetrahedra."""
    cubes = box("quadrilateral" if dimension == 2 else "hexahedron", n)
    rows, centres = cubes.cells, cubes.points[cubes.cells].mean(axis=1)
    is_whole = centres[:, 0] < 1 / 3
    if dimension == 2:
        cut = rows[~is_whole][:, [[0, 1, 3], [3, 2, 0]]].reshape(-1, 3)
        return runtime.MixedMesh(cubes.points, {"triangle": cut, "quadrilateral": rows[is_whole]})
    is_top = centres[:, 2] > 1 - 1 / n
    is_low = ~is_whole & ~is_top
    top = np.column_stack([rows[~is_whole & is_top], len(cubes.points) + np.arange((~is_whole & is_top).sum())])
    sides = [[0, 1, 4, 5, 8], [2, 3, 6, 7, 8], [0, 2, 4, 6, 8], [1, 3, 5, 7, 8], [4, 5, 6, 7, 8]]
    cells = {
        "tetrahedron": top[:, [[0, 1, 3, 8], [0, 3, 2, 8]]].reshape(-1, 4),
        "hexahedron": rows[is_whole],
        "pyramid": top[:, sides].reshape(-1, 5),
        "prism": rows[is_low][:, [[0, 1, 3, 4, 5, 7], [3, 2, 0, 7, 6, 4]]].reshape(-1, 6),
    }
    points = np.vstack([cubes.points, centres[~is_whole & is_top]])
    order = np.random.default_rng(0).permutation(len(points))
    return runtime.MixedMesh(points[order], {k: np.argsort(order)[own] for k, own in cells.items()}, node_order="basix")
