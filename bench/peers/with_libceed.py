"""Mass and Poisson actions in libCEED, on its fastest CPU backend.

Each process takes a share of the cells. Summing the shares is left out of the time, in libCEED's favour.
"""

from __future__ import annotations

import os
from typing import Any

import libceed
import numpy as np
from cases import Case, kappa
from timing import least_time

RANK, SIZE = (int(os.environ[name]) for name in ("PEER_RANK", "PEER_SIZE"))
_BACKENDS = ("avx/blocked", "avx/serial", "opt/blocked")
_NO_BASIS = getattr(libceed, "BASIS_NONE", None) or libceed.BASIS_COLLOCATED


def _compact(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used, local = np.unique(np.array_split(table, SIZE)[RANK], return_inverse=True)
    return used, local.reshape(-1, table.shape[1]).astype(np.int32)


class _Operator:
    def __init__(self, backend: str, case: Case, arrays: Any) -> None:
        self.ceed = ceed = libceed.Ceed(backend)
        (used, nodes), (vertices, corners) = _compact(arrays["nodes"]), _compact(arrays["corners"])
        if case.cell == "hexahedron":
            count = int(arrays["count"])
            bases = [
                ceed.BasisTensorH1Lagrange(3, c, n, count, libceed.GAUSS) for c, n in ((1, case.degree + 1), (3, 2))
            ]
            count **= 3
        else:
            count = len(arrays["weights"])
            bases = [
                ceed.BasisH1(
                    libceed.TET,
                    c,
                    t.shape[2],
                    count,
                    t[0].ravel(),
                    t[1:].ravel(),
                    np.zeros(3 * count),
                    arrays["weights"],
                )
                for c, t in ((1, arrays["basis"]), (3, arrays["geometry"]))
            ]
        cells, size = len(nodes), 1 if case.physics == "mass" else 6
        maps = [
            ceed.ElemRestriction(cells, nodes.shape[1], 1, 1, len(used), nodes.ravel()),
            ceed.ElemRestriction(cells, corners.shape[1], 3, 1, 3 * len(vertices), 3 * corners.ravel()),
            ceed.StridedElemRestriction(
                cells, count, size, cells * count * size, np.array([1, count, count * size], np.int32)
            ),
        ]
        build, apply = ("Mass3DBuild", "MassApply") if size == 1 else ("Poisson3DBuild", "Poisson3DApply")
        setup, data = ceed.Operator(ceed.QFunctionByName(build)), self._vector(np.zeros(cells * count * size))
        setup.set_field("dx", maps[1], bases[1], libceed.VECTOR_ACTIVE)
        setup.set_field("weights", libceed.ELEMRESTRICTION_NONE, bases[1], libceed.VECTOR_NONE)
        setup.set_field("qdata", maps[2], _NO_BASIS, libceed.VECTOR_ACTIVE)
        points = arrays["points"][vertices]
        setup.apply(self._vector(points.ravel()), data)
        with data.array(cells, size, count) as stored:
            # The gallery does not take the absolute value of detJ. A rule can have negative weights.
            stored *= np.sign(stored[:, :1] * arrays.get("weights", 1))
            if case.physics == "variable Poisson":
                stored *= (kappa(points.T)[corners] @ arrays["geometry"][0].T)[:, None]
        self.operator = ceed.Operator(ceed.QFunctionByName(apply))
        for name in ("u", "v") if size == 1 else ("du", "dv"):
            self.operator.set_field(name, maps[0], bases[0], libceed.VECTOR_ACTIVE)
        self.operator.set_field("qdata", maps[2], _NO_BASIS, data)
        self.x, self.y = self._vector(arrays["x"][used]), self._vector(np.zeros(len(used)))
        self.run()
        with self.y.array_read() as y:
            self.value = float(arrays["y"][used] @ y)

    def _vector(self, values: np.ndarray) -> Any:
        vector = self.ceed.Vector(len(values))
        vector.set_array(values)
        return vector

    def run(self) -> None:
        self.operator.apply(self.x, self.y)


class Assembly:
    def __init__(self, case: Case, job: str, path: str) -> None:
        with np.load(path) as arrays:
            operators = [_Operator(f"/cpu/self/{backend}", case, dict(arrays)) for backend in _BACKENDS]
        self.best = min(operators, key=lambda operator: least_time(operator.run))
        self.value = self.best.value

    def time(self) -> float:
        return least_time(self.best.run)
