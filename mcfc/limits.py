"""Sizes past which input is refused rather than left to exhaust time or memory."""

#: Polynomial degree of an element, by the dimension of its cell.
ELEMENT_DEGREE = {0: 0, 1: 30, 2: 20, 3: 10}
#: Quadrature degree, by the dimension of what is integrated over.
QUADRATURE_DEGREE = {0: 200, 1: 200, 2: 100, 3: 60}
#: An estimated quadrature degree is cut to this, with a warning.
ESTIMATED_DEGREE = {0: 100, 1: 100, 2: 50, 3: 30}
#: Basis functions of one Basix element. Building one costs the cube of this.
ELEMENT_DOFS = 1500
#: Scalar components of one expression: its shape times the ranges of its free indices.
COMPONENTS = 100_000
#: Scalar operations in one kernel.
KERNEL_OPERATIONS = 100_000
#: Bytes of basis function tables in one kernel.
TABLE_BYTES = 2**30
#: Entries of one element tensor.
ELEMENT_TENSOR = 2**25
#: Dofs, cells or matrix entries on one device, where indices have 32 bits.
INDEX = 2**31 - 1
#: The order of a Bessel function.
BESSEL_ORDER = 1000
