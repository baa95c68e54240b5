"""Read a file of jobs, and make their forms and meshes."""

import hashlib
import tomllib
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
from machine.errors import EstimateError

MESHES = Path(__file__).with_name("meshes")
KINDS = ("matrix", "residual", "action")


@dataclass(frozen=True)
class Job:
    """jobs.toml explains the fields."""

    name: str
    kind: str
    element: str
    form: str
    cells: int
    dtype: str = "float64"

    @property
    def digest(self) -> str:
        """Tells whether a baseline is of this job."""
        return hashlib.sha256(repr(astuple(self)).encode()).hexdigest()[:12]


def read_jobs(path: Path) -> list[Job]:
    try:
        jobs = [Job(name, **fields) for name, fields in tomllib.loads(path.read_text()).items()]
    except (OSError, TypeError, tomllib.TOMLDecodeError) as error:
        raise EstimateError(f"cannot read the jobs in {path}: {error}") from None
    for job in jobs:
        if job.kind not in KINDS:
            raise EstimateError(f"the kind of {job.name} must be one of {', '.join(KINDS)}")
    return jobs


def form_and_mesh(job: Job) -> tuple:
    import mcfc

    names = {name: getattr(mcfc, name) for name in mcfc.__all__}
    element = eval(job.element, names)
    names |= {"u": mcfc.TrialFunction(element), "v": mcfc.TestFunction(element), "w": mcfc.Coefficient(element)}
    exec(job.form, names)
    return names["form"], stored_mesh(str(element.cell()), job.cells)


def stored_mesh(cell: str, count: int):
    """Return the cells nearest to a corner, of the smallest stored mesh that has enough.

    The files hold corners of a cube with a hole, in gmsh's order. Hexahedra are tetrahedra cut in four.
    """
    from mcfc import runtime

    sizes = [int(path.stem.split("-")[1]) for path in MESHES.glob(f"{cell}-*.npz")]
    if count > max(sizes, default=0):
        raise EstimateError(f"no stored mesh has {count} cells of kind {cell}")
    arrays = np.load(MESHES / f"{cell}-{min(size for size in sizes if size >= count)}.npz")
    points = arrays["points"]
    cells = arrays["cells"]
    nearest = points[cells].mean(axis=1).max(axis=1).argsort(kind="stable")[:count]
    used, renumbered = np.unique(cells[np.sort(nearest)], return_inverse=True)
    return runtime.Mesh(points[used], renumbered.reshape(count, -1), cell)
