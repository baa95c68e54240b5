"""How the sides of a periodic mesh are joined."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Seams(NamedTuple):
    #: For each point the first of its images. All of those are one vertex.
    masters: np.ndarray
    #: For each point a row of bits, one for each joined side that it lies on. The axis of a turn lies on both.
    sides: np.ndarray

    def keys(self, rows: np.ndarray) -> np.ndarray:
        """For entities given as rows of points, return rows that have the same entries if the entities are joined.

        Vertices alone do not tell: beside the axis of a turn, a point has two images of another among its neighbours.
        """
        lies_on_side = np.bitwise_and.reduce(self.sides[rows], axis=1).any(axis=1)
        return np.where(lies_on_side[:, None], self.masters[rows], len(self.masters) + rows)

    def ranks(self, points: np.ndarray) -> np.ndarray:
        """Order points by their masters, so that joined sides agree, and images among themselves by their index."""
        return np.argsort(np.argsort(self.masters, kind="stable"))[points]
