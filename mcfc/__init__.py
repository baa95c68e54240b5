"""A manycore form compiler. This package is the language; `mcfc.codegen` and `mcfc.runtime` compile and run it."""

import pkgutil
from math import pi

# In a checkout this folder hides the installed one, which holds codegen and runtime.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.1.0"

from mcfc import algorithms as algorithms
from mcfc import expr as expr
from mcfc.algorithms import MultiFunction, ReuseTransformer, Transformer
from mcfc.cells import Cell, Mesh, hexahedron, interval, prism, pyramid, quadrilateral, tetrahedron, triangle, vertex
from mcfc.elements.classes import (
    EnrichedElement,
    FiniteElement,
    FiniteElementBase,
    MixedElement,
    RestrictedElement,
    TensorElement,
    VectorElement,
)
from mcfc.elements.spaces import FunctionSpace, MixedFunctionSpace
from mcfc.elements.special import BasixElement, QuadratureElement
from mcfc.errors import (
    ConvergenceError,
    DeviceError,
    FileError,
    FormError,
    InputError,
    MCFCError,
    MCFCWarning,
    MeshError,
    UnsupportedError,
)
from mcfc.expr.complex_parts import conj, imag, real
from mcfc.expr.conditionals import And, Not, Or, conditional, eq, ge, gt, le, lt, ne
from mcfc.expr.core import Index
from mcfc.expr.differential import Dn, Dx, curl, div, exterior_derivative, grad, nabla_div, nabla_grad, variable
from mcfc.expr.form_arguments import (
    Argument,
    Arguments,
    Coefficient,
    Coefficients,
    Constant,
    TensorConstant,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    VectorConstant,
    split,
)
from mcfc.expr.functions import (
    acos,
    asin,
    atan,
    atan2,
    bessel_I,
    bessel_J,
    bessel_K,
    bessel_Y,
    cos,
    cosh,
    erf,
    exp,
    ln,
    max_value,
    min_value,
    sign,
    sin,
    sinh,
    sqrt,
    tan,
    tanh,
)
from mcfc.expr.geometry import (
    CellDiameter,
    CellEdgeVectors,
    CellNormal,
    CellSurfaceArea,
    CellVertices,
    CellVolume,
    Circumradius,
    FacetArea,
    FacetEdgeVectors,
    FacetNormal,
    Jacobian,
    MaxCellEdgeLength,
    MaxFacetEdgeLength,
    MinCellEdgeLength,
    MinFacetEdgeLength,
    SpatialCoordinate,
)
from mcfc.expr.indexing import (
    as_matrix,
    as_tensor,
    as_vector,
    i,
    indices,
    j,
    k,
    l,
    p,
    q,
    r,
    s,
    unit_matrices,
    unit_matrix,
    unit_vector,
    unit_vectors,
)
from mcfc.expr.jacobians import (
    FacetJacobian,
    FacetJacobianDeterminant,
    FacetJacobianInverse,
    JacobianDeterminant,
    JacobianInverse,
    RidgeJacobian,
    RidgeJacobianDeterminant,
    RidgeJacobianInverse,
)
from mcfc.expr.literals import Identity, PermutationSymbol, as_ufl, zero
from mcfc.expr.restrictions import avg, jump
from mcfc.expr.tensor_algebra import (
    cofac,
    cross,
    det,
    dev,
    diag,
    diag_vector,
    dot,
    elem_div,
    elem_mult,
    elem_op,
    elem_pow,
    inner,
    inv,
    outer,
    perp,
    skew,
    sym,
    tr,
    transpose,
)
from mcfc.files import load_ufl_file
from mcfc.forms.form import Equation, Form, Integral
from mcfc.forms.measures import Measure, dP, dr, dS, ds, dx
from mcfc.meanings import install as _install_syntax
from mcfc.operators.algebra import (
    action,
    adjoint,
    energy_norm,
    extract_block,
    extract_blocks,
    lhs,
    replace,
    rhs,
    system,
)
from mcfc.operators.derivative import derivative, diff
from mcfc.star_import import spare_variables as _spare_variables

_install_syntax()
_spare_variables(__name__)

# Older names.
rot = curl
atan_2 = atan2
Max = max_value
Min = min_value

# A new name also goes into the list in `star_import`.
__all__ = [
    "And", "Argument", "Arguments", "BasixElement", "Cell", "CellDiameter", "CellEdgeVectors", "CellNormal",
    "CellSurfaceArea", "CellVertices", "CellVolume", "Circumradius", "Coefficient", "Coefficients", "Constant",
    "ConvergenceError", "DeviceError", "Dn", "Dx", "EnrichedElement", "Equation", "FacetArea", "FacetEdgeVectors",
    "FacetJacobian", "FacetJacobianDeterminant", "FacetJacobianInverse", "FacetNormal", "FileError", "FiniteElement",
    "FiniteElementBase", "Form", "FormError", "FunctionSpace", "Identity", "Index", "InputError", "Integral",
    "Jacobian", "JacobianDeterminant", "JacobianInverse", "MCFCError", "MCFCWarning", "Max", "MaxCellEdgeLength",
    "MaxFacetEdgeLength", "Measure", "Mesh", "MeshError", "Min", "MinCellEdgeLength", "MinFacetEdgeLength",
    "MixedElement", "MixedFunctionSpace", "MultiFunction", "Not", "Or", "PermutationSymbol", "QuadratureElement",
    "RestrictedElement", "ReuseTransformer", "RidgeJacobian", "RidgeJacobianDeterminant", "RidgeJacobianInverse",
    "SpatialCoordinate", "TensorConstant", "TensorElement", "TestFunction", "TestFunctions", "Transformer",
    "TrialFunction", "TrialFunctions", "UnsupportedError", "VectorConstant", "VectorElement", "acos", "action",
    "adjoint", "as_matrix", "as_tensor", "as_ufl", "as_vector", "asin", "atan", "atan2", "atan_2", "avg", "bessel_I",
    "bessel_J", "bessel_K", "bessel_Y", "cofac", "conditional", "conj", "cos", "cosh", "cross", "curl", "dP", "dS",
    "derivative", "det", "dev", "diag", "diag_vector", "diff", "div", "dot", "dr", "ds", "dx", "elem_div", "elem_mult",
    "elem_op", "elem_pow", "energy_norm", "eq", "erf", "exp", "exterior_derivative", "extract_block", "extract_blocks",
    "ge", "grad", "gt", "hexahedron", "i", "imag", "indices", "inner", "interval", "inv", "j", "jump", "k", "l", "le",
    "lhs", "ln", "load_ufl_file", "lt", "max_value", "min_value", "nabla_div", "nabla_grad", "ne", "outer", "p", "perp",
    "pi", "prism", "pyramid", "q", "quadrilateral", "r", "real", "replace", "rhs", "rot", "s", "sign", "sin", "sinh",
    "skew", "split", "sqrt", "sym", "system", "tan", "tanh", "tetrahedron", "tr", "transpose", "triangle",
    "unit_matrices", "unit_matrix", "unit_vector", "unit_vectors", "variable", "vertex", "zero",
]  # fmt: skip
