"""Tensor algebra. An operator is a row: the shape of its result, and a formula for one component."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

from mcfc import syntax
from mcfc.elements.classes import components
from mcfc.errors import FormError, UnsupportedError
from mcfc.expr.complex_parts import Conj
from mcfc.expr.conditionals import require_value
from mcfc.expr.core import Expr, Operator, Shape, merge_free
from mcfc.expr.indexing import as_vector, tabulated
from mcfc.expr.literals import ONE, ZERO, Operand, Zero, as_ufl, zero_like


class Components(dict[Shape, Expr]):
    """The scalar components of a tensor, by index tuple."""

    def __init__(self, shape: Shape, entry: Callable[[Shape], Expr]) -> None:
        for index in components(shape) if shape else [()]:
            self[index] = entry(index)
        self.shape = shape


class CompoundTensorOperator(Operator):
    __slots__ = ()
    name: ClassVar[str]
    result_shape: ClassVar[Callable[..., Shape | None]]
    expects: ClassVar[str]
    component: ClassVar[Callable[..., Expr]]

    def __new__(cls, *given: Operand) -> Any:
        operands = tuple(require_value(cls.name, as_ufl(operand)) for operand in given)
        shape = cls.result_shape(*(operand.ufl_shape for operand in operands))
        if shape is None:
            found = " and ".join(str(operand.ufl_shape) for operand in operands)
            noun = "shape" if len(operands) == 1 else "shapes"
            raise FormError(f"{cls.name}: {noun} {found} {cls.expects}")
        free = merge_free(cls.name, *operands)
        if len(free) < sum(len(operand.free) for operand in operands):
            raise FormError(f"{cls.name}: the operands share a free index; only * sums over repeated indices")
        if any(isinstance(operand, Zero) for operand in operands):
            if cls.name == "inv":
                raise FormError("inv: division by zero")
            if cls.name != "cofac":  # that of a 1 × 1 matrix is 1
                return zero_like(operands, shape, free)
        return cls._node(operands, shape, free)


def _row(title: str, name: str, shape: Callable[..., Any], expects: str, component: Callable[..., Expr]) -> Any:
    members = {"name": name, "result_shape": staticmethod(shape), "component": staticmethod(component)}
    return type(title, (CompoundTensorOperator,), {"__slots__": (), "expects": expects, **members})


def _sum(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ZERO)


def minor(matrix: Any, rows: Shape, columns: Shape) -> Expr:
    """Return the determinant of some rows and columns, by expansion along the first row."""
    if len(rows) > 10:
        raise UnsupportedError(f"det, inv and cofac take matrices up to 10 by 10, not {len(rows)} by {len(rows)}")

    @functools.cache
    def expand(left: Shape) -> Expr:
        if not left:
            return ONE
        row = rows[-len(left)]
        return _sum((-1) ** n * (matrix[row, c] * expand(left[:n] + left[n + 1 :])) for n, c in enumerate(left))

    return expand(columns)


def determinant(matrix: Components) -> Expr:
    everything = tuple(range(matrix.shape[0]))
    return minor(matrix, everything, everything)


def cofactor(index: Shape, matrix: Components) -> Expr:
    rows, columns = (tuple(n for n in range(matrix.shape[0]) if n != skipped) for skipped in index)
    return (-1) ** sum(index) * minor(matrix, rows, columns)


def _trace(matrix: Components) -> Expr:
    return _sum(matrix[n, n] for n in range(matrix.shape[0]))


def _dot(index: Shape, a: Components, b: Components) -> Expr:
    cut = len(a.shape) - 1
    return _sum(a[(*index[:cut], n)] * b[(n, *index[cut:])] for n in range(b.shape[0]))


def _cross(index: Shape, a: Components, b: Components) -> Expr:
    m = ((index[0] + 1) % 3,)
    n = ((index[0] + 2) % 3,)
    return a[m] * b[n] - a[n] * b[m]


def _square(shape: Shape) -> Shape | None:
    return shape if len(shape) == 2 and shape[0] == shape[1] else None


def _square_to_scalar(shape: Shape) -> Shape | None:
    return () if _square(shape) else None


_NOT_SQUARE = "is not that of a square matrix"
Inner = _row(
    "Inner",
    "inner",
    lambda a, b: () if a == b else None,
    "differ; did you mean dot?",
    lambda _, a, b: _sum(a[n] * Conj(b[n]) for n in a),
)
Dot = _row(
    "Dot",
    "dot",
    lambda a, b: a[:-1] + b[1:] if a and b and a[-1] == b[0] else None,
    "do not fit: the last axis of one must match the first axis of the other",
    _dot,
)
Outer = _row(
    "Outer", "outer", lambda a, b: a + b, "", lambda n, a, b: Conj(a[n[: len(a.shape)]]) * b[n[len(a.shape) :]]
)
Cross = _row("Cross", "cross", lambda a, b: a if a == b == (3,) else None, "must both be (3,)", _cross)
Transposed = _row(
    "Transposed",
    "transpose",
    lambda a: a[::-1] if len(a) == 2 else None,
    "is not that of a matrix",
    lambda n, a: a[n[::-1]],
)
Sym = _row("Sym", "sym", _square, _NOT_SQUARE, lambda n, a: a[n] if n[0] == n[1] else 0.5 * (a[n] + a[n[::-1]]))
Skew = _row("Skew", "skew", _square, _NOT_SQUARE, lambda n, a: ZERO if n[0] == n[1] else 0.5 * (a[n] - a[n[::-1]]))
Deviatoric = _row(
    "Deviatoric", "dev", _square, _NOT_SQUARE, lambda n, a: a[n] - _trace(a) / a.shape[0] if n[0] == n[1] else a[n]
)
Trace = _row("Trace", "tr", _square_to_scalar, _NOT_SQUARE, lambda _, a: _trace(a))
Determinant = _row("Determinant", "det", _square_to_scalar, _NOT_SQUARE, lambda _, a: determinant(a))
Cofactor = _row("Cofactor", "cofac", _square, _NOT_SQUARE, cofactor)
Inverse = _row("Inverse", "inv", _square, _NOT_SQUARE, lambda n, a: cofactor(n[::-1], a) / determinant(a))


def _scalars(*operands: Operand) -> bool:
    return not any(as_ufl(operand).ufl_shape for operand in operands)


def inner(a: Operand, b: Operand) -> Expr:
    """Contract all axes of two tensors of one shape, the second one conjugated."""
    a = as_ufl(a)
    b = as_ufl(b)
    is_product = _scalars(a, b) and (a.free or b.free or not isinstance(Conj(b), Conj))
    return a * Conj(b) if is_product else Inner(a, b)


def dot(a: Operand, b: Operand) -> Expr:
    """Contract the last axis of `a` with the first axis of `b`."""
    return as_ufl(a) * b if _scalars(a, b) else Dot(a, b)


def outer(a: Operand, b: Operand, *more: Operand) -> Expr:
    """Return the tensor product, the first operand conjugated."""
    product = Conj(a) * as_ufl(b) if _scalars(a) or _scalars(b) else Outer(a, b)
    return outer(product, *more) if more else product


def cross(a: Operand, b: Operand) -> Expr:
    """The cross product of two vectors in 3D."""
    return Cross(a, b)


def transpose(a: Operand) -> Expr:
    """The transpose of a matrix, which is also written A.T."""
    return as_ufl(a) if _scalars(a) else Transposed(a)


def sym(a: Operand) -> Expr:
    """The symmetric part of a matrix: (A + A.T) / 2."""
    return Sym(a)


def skew(a: Operand) -> Expr:
    """The skew part of a matrix: (A − A.T) / 2."""
    return Skew(a)


def dev(a: Operand) -> Expr:
    """The deviator of an n × n matrix: A − tr(A) I / n."""
    return Deviatoric(a)


def tr(a: Operand) -> Expr:
    """The trace of a square matrix."""
    return Trace(a)


def det(a: Operand) -> Expr:
    """The determinant of a square matrix."""
    return as_ufl(a) if _scalars(a) else Determinant(a)


def cofac(a: Operand) -> Expr:
    """The cofactor matrix, which is det(A) inv(A).T where A is invertible."""
    return Cofactor(a)


def inv(a: Operand) -> Expr:
    """The inverse of a square matrix."""
    return 1 / as_ufl(a) if _scalars(a) else Inverse(a)


def perp(v: Operand) -> Expr:
    """Rotate a vector in the plane a quarter turn anticlockwise."""
    v = as_ufl(v)
    if v.ufl_shape != (2,):
        raise FormError(f"perp: expected shape (2,), found {v.ufl_shape}")
    return as_vector((-v[1], v[0]))


def diag_vector(a: Operand) -> Expr:
    """Return the diagonal of a square matrix."""
    a = as_ufl(a)
    if not _square(a.ufl_shape):
        raise FormError(f"diag_vector: shape {a.ufl_shape} {_NOT_SQUARE}")
    return tabulated(a.ufl_shape[:1], lambda n: a[n + n])


def diag(a: Operand) -> Expr:
    """Return the diagonal matrix of a vector, or the diagonal part of a square matrix."""
    a = as_ufl(a)
    if len(a.ufl_shape) != 1 and not _square(a.ufl_shape):
        raise FormError(f"diag: expected a vector or a square matrix, found shape {a.ufl_shape}")
    return tabulated(a.ufl_shape[:1] * 2, lambda n: a[n[: a.rank()]] if n[0] == n[1] else Zero((), a.free))


def elem_op(op: Callable[..., Operand], *tensors: Operand) -> Expr:
    """Apply a scalar function to the components of tensors of one shape."""
    operands = [as_ufl(tensor) for tensor in tensors]
    if len({operand.ufl_shape for operand in operands}) != 1:
        raise FormError(f"element-wise operation: shapes {' and '.join(str(o.ufl_shape) for o in operands)} differ")
    return tabulated(operands[0].ufl_shape, lambda n: as_ufl(op(*(operand[n] for operand in operands))))


def elem_mult(a: Operand, b: Operand) -> Expr:
    """Multiply two tensors of one shape, entry by entry."""
    return elem_op(syntax.product, a, b)


def elem_div(a: Operand, b: Operand) -> Expr:
    """Divide two tensors of one shape, entry by entry."""
    return elem_op(lambda x, y: x / y, a, b)


def elem_pow(a: Operand, b: Operand) -> Expr:
    """Raise each entry of a tensor to the power of that entry of another."""
    return elem_op(lambda x, y: x**y, a, b)
