"""Rough times on one core of a server, by which methods are chosen. Nothing is timed, so choices repeat."""

from __future__ import annotations

import math
from typing import NamedTuple

#: For an entry of a sparse matrix in a product, an entry of a vector in a pass, and a call from Python.
_ENTRY_SECONDS, _PASS_SECONDS, _CALL_SECONDS = 0.7e-9, 0.5e-9, 3e-6
#: For a flop of a factorisation, for an entry of its factors in it and in a solve, and for an unknown in those two.
_FLOP_SECONDS, _FILL_SECONDS, _SOLVE_SECONDS = 1 / 35e9, 8e-9, 1.2e-9
_PIVOT_SECONDS, _SUBSTITUTION_SECONDS = 80e-9, 15e-9
#: For an entry of the matrix in the symbolic phase, and for an edge in METIS.
_ANALYSIS_SECONDS, DISSECTION_SECONDS = 90e-9, 250e-9
#: A GPU streams memory about as fast as this many cores.
_CORES_OF_A_GPU = 40


class FactorSize(NamedTuple):
    """Of a symmetric real matrix. An unsymmetric one has twice the entries and flops."""

    unknowns: float
    entries: float
    flops: float

    def times(self, halves: int, is_complex: bool) -> FactorSize:
        """Count in reals."""
        return FactorSize(self.unknowns, self.entries * halves * (1 + is_complex), self.flops * halves * 4**is_complex)

    @property
    def bytes(self) -> float:
        return 8 * self.entries


def guessed_size(unknowns: int, row_entries: float, dimension: int) -> FactorSize:
    """Return what nested dissection gives on a square or a cube. Longer rows mean thicker separators."""
    n = max(unknowns, 2)
    if dimension == 1:
        return FactorSize(n, n * row_entries, n * row_entries**2)
    if dimension == 2:
        thickness = math.sqrt(max(row_entries, 3) / 7)
        return FactorSize(n, 2.6 * thickness * n * math.log2(n), 14 * thickness**2 * n**1.5)
    thickness = (max(row_entries, 5) / 15) ** (1 / 3)
    return FactorSize(n, 8 * thickness * n ** (4 / 3), 8 * thickness**3 * n**2)


def analysis_seconds(entries: float) -> float:
    return 1000 * _CALL_SECONDS + _ANALYSIS_SECONDS * entries


def factor_seconds(size: FactorSize, cores: int) -> float:
    return (_FLOP_SECONDS * size.flops + _FILL_SECONDS * size.entries + _PIVOT_SECONDS * size.unknowns) / cores


def substitution_seconds(size: FactorSize, cores: int) -> float:
    return (_SOLVE_SECONDS * size.entries + _SUBSTITUTION_SECONDS * size.unknowns) / cores


def sweep_seconds(entries: float, passes: float, calls: float, cores: int, is_gpu: bool) -> float:
    """Return the time of products with some entries, of passes over some more, and of the calls that start them."""
    return (_ENTRY_SECONDS * entries + _PASS_SECONDS * passes) / (_CORES_OF_A_GPU if is_gpu else cores) + (
        _CALL_SECONDS * calls
    )
