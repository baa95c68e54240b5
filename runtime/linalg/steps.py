"""What the kernels of `steps.c` do, in NumPy. Each array has a row for each sample."""

from __future__ import annotations

from enum import IntEnum

import numpy as np
import scipy

from mcfc.runtime.linalg.launching import twin_of

Rows = np.ndarray


class State(IntEnum):
    """Once a sample has stopped running, further steps of CG change nothing in it."""

    RUNNING = 0
    DONE = 1
    #: The matrix is not definite.
    BROKEN = 2


class Record(IntEnum):
    """The numbers that CG keeps for a sample. The energy is r·z, for the preconditioned residual z."""

    ENERGY = 0
    IMAGINARY_ENERGY = 1
    STATE = 2
    STEPS = 3
    #: It is done once (w r)·(w r) is down to the goal, or the energy is spent.
    GOAL = 4
    SPENT = 5


def _per_scalar(reals: Rows, like: Rows) -> Rows:
    return reals[:, ::2] if np.iscomplexobj(like) else reals


def _leave(sums: Rows, terms: Rows) -> None:
    totals = terms.sum(axis=1, dtype=np.result_type(terms, float))
    sums[:, 0] = totals.real
    sums[:, 1] = totals.imag


def _scalars(pairs: Rows, like: Rows) -> Rows:
    return pairs[:, :1] + 1j * pairs[:, 1:2] if np.iscomplexobj(like) else pairs[:, :1].astype(float)


@twin_of("steps.c", "rssr--")
def inner(sums: Rows, x: Rows, y: Rows, w: Rows, is_weighted: int, conjugates: int) -> None:
    weights = _per_scalar(w, x) if is_weighted else 1
    _leave(sums, (weights * (x.conj() if conjugates else x)) * (weights * y))


@twin_of("steps.c", "sss")
def combine_each(y: Rows, factors: Rows, x: Rows) -> None:
    """y = a x + b y, where a factor of 0 ignores its vector."""
    a, b = factors.T[:, :, None]
    y[...] = np.where(a == 0, 0, a * x) + np.where(b == 0, 0, b * y)


@twin_of("steps.c", "sss")
def multiply_entries(y: Rows, d: Rows, x: Rows) -> None:
    y[...] = d * x


@twin_of("steps.c", "ss")
def invert_entries(y: Rows, x: Rows) -> None:
    y[...] = np.where(x == 0, 0, 1 / x)


@twin_of("steps.c", "rsssrr--")
def take_out(
    sums: Rows, y: Rows, old: Rows, following: Rows, w: Rows, products: Rows, column: np.ndarray, row: int
) -> None:
    """Note the product in a column, and take that much of `old` from y. Start (w following)·(w y)."""
    part = _scalars(products, y)
    column.view(y.dtype).reshape(-1, len(y))[row] = part[:, 0]
    y -= part * old
    inner.twin(sums, following, y, w, 1, 1)


@twin_of("steps.c", "ssr--")
def normalise(y: Rows, x: Rows, squares: Rows, column: np.ndarray, row: int) -> None:
    """Note the root of a square in a column, and set y to x over it."""
    size = np.sqrt(squares[:, :1])
    column.view(y.dtype).reshape(-1, len(y))[row] = size[:, 0]
    y[...] = x * np.where(size > 0, 1 / size, 0)


@twin_of("steps.c", "rssssrrrrr")
def cg_update(
    sums: Rows, e: Rows, r: Rows, p: Rows, q: Rows, d: Rows, w: Rows, curvatures: Rows, records: Rows, passed: Rows
) -> None:
    """With α = energy / curvature: e += α p, and r −= α q where d is not 0. Start (w r)·(w r) and r·(d r)."""
    alpha = _scalars(records, r) / _scalars(curvatures, r)
    is_sound = np.isfinite(alpha[:, 0]) & (np.iscomplexobj(r) | (alpha[:, 0].real > 0))
    passed[...] = records
    passed[(records[:, Record.STATE] == State.RUNNING) & ~is_sound, Record.STATE] = State.BROKEN
    runs = passed[:, Record.STATE, None] == State.RUNNING
    d = _per_scalar(d, r)
    e[...] = np.where(runs, e + alpha * p, e)
    r[...] = np.where(runs, (r - alpha * q) * (d != 0), r)
    sums[:, 0] = (abs(_per_scalar(w, r) * r) ** 2).sum(axis=1, dtype=float)
    sums[:, 1] = (r.real * (d * r.real)).sum(axis=1, dtype=float)


@twin_of("steps.c", "sssrrr-rrr-")
def cg_direction(
    p: Rows,
    q: Rows,
    r: Rows,
    d: Rows,
    squares: Rows,
    energies: Rows,
    is_jacobi: int,
    passed: Rows,
    records: Rows,
    log: Rows,
    ring: int,
) -> None:
    """Write the next record, and log the square. Set p = z + β p and q = 0, where z is d r or else q."""
    energy = squares[:, 1:2] if is_jacobi else _scalars(energies, r)
    has_stepped = passed[:, Record.STATE] == State.RUNNING
    is_small = (squares[:, 0] <= passed[:, Record.GOAL]) | (abs(energy[:, 0]) <= passed[:, Record.SPENT])
    log[has_stepped, passed[has_stepped, Record.STEPS].astype(int) % ring] = squares[has_stepped, 0]
    records[:, Record.ENERGY] = energy[:, 0].real
    records[:, Record.IMAGINARY_ENERGY] = energy[:, 0].imag
    records[:, Record.STATE] = np.where(has_stepped & is_small, State.DONE, passed[:, Record.STATE])
    records[:, Record.STEPS] += has_stepped
    runs = (has_stepped & ~is_small)[:, None]
    p[...] = np.where(runs, (d * r if is_jacobi else q) + energy / _scalars(passed, r) * p, p)
    q[...] = 0


@twin_of("steps.c", "s------")
def product_each(
    y: Rows,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    value_stride: int,
    x: np.ndarray,
    x_stride: int,
) -> None:
    values, x = values.view(y.dtype), x.view(y.dtype)
    width = x_stride or x.size
    for n, row in enumerate(y):
        entries = values[n * value_stride :][: len(columns)]
        row[...] = scipy.sparse.csr_array((entries, columns, starts), (len(row), width)) @ x[n * x_stride :][:width]
