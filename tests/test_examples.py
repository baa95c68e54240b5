"""Each example prints numbers that are pinned to exact or published values, or to DOLFINx 0.11's."""

import difflib
import runpy
from math import log, pi

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import hankel1, i0, jv
from support import EXAMPLES
from support.frameworks import require_frameworks

from mcfc import load_ufl_file

approx = pytest.approx
ORDERS = np.arange(-30, 31)
#: The scattered wave at r = 2 and θ = π for k = 4, as a series of Hankel functions.
ECHO = abs(np.sum((-1j) ** ORDERS * jv(ORDERS, 4) / hankel1(ORDERS, 4) * hankel1(ORDERS, 8)))
#: A tube of radii 1 and 2 yields up to the radius c at which p = k (1 − c² / 4 + 2 ln c), with k = σ / √3.
FRONT = brentq(lambda c: 250 / 3**0.5 * (1 - c**2 / 4 + 2 * log(c)) - 180, 1, 2)
GROWTH = 250 / 3**0.5 * FRONT**2 / (4 * 80e3)
PINS = {
    "cylinder_drag": [approx(5.5795, abs=3e-4), approx(0.010619, abs=5e-5)],
    "thick_plate": [approx(-5.38, abs=0.02)],
    "cavity_modes": [approx(1.4756, abs=5e-5), approx(3.5340, abs=1e-4)],
    "plastic_tube": [approx(GROWTH, abs=5e-6), approx(GROWTH - 180 / (3 * 80e3), abs=5e-6)],
    "scattering_pml": [approx(ECHO, rel=1e-3)],
    "boundary_multiplier": [approx(1), approx(2 * pi / np.tanh(2 * pi), rel=1e-3)],
    "periodic_cell": [approx(i0(1) ** 2), approx(1, rel=1e-4)],
    "poisson_three_ways": [approx(0, abs=5e-5), approx(0, abs=5e-5), approx(0, abs=0.03)],
    "stokes_cavity": [approx(-0.182242515, rel=1e-8)],
    "hyperelastic_twist": [approx(0.32996126022253747, rel=1e-9)],
    "optimal_control": [approx(1 / (1 + 1e-4 * (1 + 5 * pi**2) ** 2), rel=1e-3)],
    "bracket_under_load": [approx(0.08025367226329894, rel=1e-8)],
    "bracket_vibration": [approx(value, rel=1e-7) for value in (790.855447795, 3235.51863574, 3380.38004069)],
    "advection_diffusion": [0, approx(0.005 / (0.005 + 8e-4 * pi), rel=2e-3)],
}
FRAMEWORK_PINS = {
    "topology_optimisation": [approx(3.486990355598, rel=1e-8), approx(0.515767240301, rel=1e-7)],
    "shape_optimisation": [approx(0.9227, abs=1e-4), approx(1, abs=2e-4)],
    "neural_law": [4353, approx(0, abs=0.02)],
    "neural_conductivity": [approx(0, abs=0.03)],
}


@pytest.fixture
def numbers(tmp_path, monkeypatch, capsys):
    def run(name):
        script = EXAMPLES / f"{name}.py"
        require_frameworks(script.read_text("utf-8"))
        runpy.run_path(str(script), run_name="__main__")
        return [float(line.rpartition(":")[2]) for line in capsys.readouterr().out.splitlines()]

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.parametrize(
    "name", [*PINS, *(pytest.param(name, marks=pytest.mark.frameworks) for name in FRAMEWORK_PINS)]
)
def test_example_has_its_numbers(numbers, tmp_path, name):
    assert numbers(name) == (PINS | FRAMEWORK_PINS)[name]
    assert list(tmp_path.glob("*.vtu"))


def test_a_dolfinx_script_needs_three_changed_lines_at_most(numbers):
    names = "dolfinx_poisson", "dolfinx_poisson_with_mcfc"
    changes = difflib.ndiff(*((EXAMPLES / f"{name}.py").read_text().splitlines() for name in names))
    assert 0 < sum(line.startswith("+") for line in changes) <= 3
    pytest.importorskip("mpi4py.MPI"), pytest.importorskip("dolfinx")
    theirs, ours = map(numbers, names)
    assert ours == approx(theirs, rel=1e-11) and ours == approx([2 * log(2) - 1], rel=1e-3)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ufl")), ids=lambda path: path.name)
def test_each_file_exports_a_bilinear_form(path):
    assert 2 in {len(form.arguments()) for form in load_ufl_file(path).forms.values()}
