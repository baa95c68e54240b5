"""The element families and their aliases."""

import difflib
from dataclasses import dataclass

from mcfc.cells import Cell
from mcfc.errors import FormError

_SIMPLICES = ("interval", "triangle", "tetrahedron")
_BOXES = ("quadrilateral", "hexahedron")
_ALL = _SIMPLICES + _BOXES
_EVEN_PRISMS = (*_ALL, "prism", "pyramid")


@dataclass(frozen=True)
class Family:
    name: str
    aliases: tuple[str, ...]
    cells: tuple[str, ...]
    #: The name in Basix, or "" where we build the element ourselves or not at all.
    basix: str
    #: The Sobolev space. Only functions in H1 and H2 have one value on a facet.
    space: str = "H1"
    rank: int = 0
    mapping: str = "identity"
    lowest_degree: int = 1


_DIV = ("HDiv", 1, "contravariant Piola")
_CURL = ("HCurl", 1, "covariant Piola")
_ROWS = [
    Family("Lagrange", ("CG", "P", "Continuous Lagrange"), _EVEN_PRISMS, "P"),
    Family("Q", (), ("interval", *_BOXES), "P"),
    Family("Discontinuous Lagrange", ("DG", "DP"), _EVEN_PRISMS, "P", "L2", lowest_degree=0),
    Family("DQ", (), ("interval", *_BOXES), "P", "L2", lowest_degree=0),
    Family("Raviart-Thomas", ("RT", "N1div", "N1F", "RTF", "Nedelec 1st kind H(div)"), _SIMPLICES[1:], "RT", *_DIV),
    Family(
        "Brezzi-Douglas-Marini",
        ("BDM", "N2div", "N2F", "BDMF", "Nedelec 2nd kind H(div)"),
        _SIMPLICES[1:],
        "BDM",
        *_DIV,
    ),
    Family("Nedelec 1st kind H(curl)", ("N1curl", "N1E", "RTE", "Nedelec"), _SIMPLICES[1:], "N1E", *_CURL),
    Family("Nedelec 2nd kind H(curl)", ("N2curl", "N2E", "BDME"), _SIMPLICES[1:], "N2E", *_CURL),
    Family("RTCF", (), _BOXES[:1], "RT", *_DIV),
    Family("RTCE", (), _BOXES[:1], "N1E", *_CURL),
    Family("NCF", (), _BOXES[1:], "RT", *_DIV),
    Family("NCE", (), _BOXES[1:], "N1E", *_CURL),
    Family("BDMCF", (), _BOXES[:1], "BDM", *_DIV),
    Family("BDMCE", (), _BOXES[:1], "N2E", *_CURL),
    Family("AAF", (), _BOXES[1:], "BDM", *_DIV),
    Family("AAE", (), _BOXES[1:], "N2E", *_CURL),
    Family("Discontinuous Raviart-Thomas", ("DRT",), _ALL[1:], "RT", "L2", 1, "contravariant Piola"),
    Family("Crouzeix-Raviart", ("CR",), _SIMPLICES[1:], "CR", "nonconforming"),
    Family("Bubble", ("B",), _ALL, "bubble", lowest_degree=2),
    Family("Regge", (), _SIMPLICES[1:], "Regge", "HEin", 2, "double covariant Piola", 0),
    Family("Hellan-Herrmann-Johnson", ("HHJ",), _SIMPLICES[1:], "HHJ", "HDivDiv", 2, "double contravariant Piola", 0),
    Family("S", ("Serendipity", "serendipity"), ("interval", *_BOXES), "serendipity"),
    Family("DPC", (), ("interval", *_BOXES), "DPC", "L2", lowest_degree=0),
    Family("Quadrature", (), _EVEN_PRISMS, "", "L2", lowest_degree=0),
    Family("Real", ("R",), _EVEN_PRISMS, "", lowest_degree=0),
    Family("HDiv Trace", ("DGT", "Discontinuous Lagrange Trace", "Trace"), _ALL, "", "trace", lowest_degree=0),
    # Files name these, so the language knows them; assembly refuses them.
    Family("Brezzi-Douglas-Fortin-Marini", ("BDFM",), _SIMPLICES[1:], "", *_DIV),
    Family("Argyris", ("ARG",), ("triangle",), "", "H2"),
    Family("Hermite", ("HER",), _SIMPLICES, ""),
    Family("Morley", ("MOR",), ("triangle",), "", "nonconforming"),
    Family("Arnold-Winther", ("AW",), ("triangle",), "", "HDivDiv", 2, "double contravariant Piola"),
    Family("Mardal-Tai-Winther", ("MTW",), ("triangle",), "", *_DIV),
    Family("Boundary Quadrature", ("BQ",), _ALL, "", "L2", lowest_degree=0),
]
FAMILIES = {name: row for row in _ROWS for name in (row.name, *row.aliases)}

# The simplicial name of a family also means its counterpart on a quadrilateral and on a hexahedron.
_ON_BOXES = {
    "Raviart-Thomas": ("RTCF", "NCF"),
    "Nedelec 1st kind H(curl)": ("RTCE", "NCE"),
    "Brezzi-Douglas-Marini": ("BDMCF", "AAF"),
    "Nedelec 2nd kind H(curl)": ("BDMCE", "AAE"),
}
# Exterior calculus name: (0-forms, 1-forms, 2-forms in 3D, top forms, degree lost by top forms)
_TRIMMED, _FULL = ("P", "N1curl", "RT", "DG", 1), ("P", "N2curl", "BDM", "DG", 0)
_EXTERIOR = {
    "P- Lambda": _TRIMMED, "P-": _TRIMMED, "P Lambda": _FULL, "P": _FULL,
    "Q- Lambda": _TRIMMED, "Q-": _TRIMMED, "S Lambda": ("S", "N2curl", "BDM", "DPC", 0),
    "S": ("S", "N2curl", "BDM", "DPC", 0),
}  # fmt: skip


def find_family(name: str, cell: Cell, degree: int, form_degree: int | None) -> tuple[Family, int]:
    """Resolve aliases and exterior calculus names to a family and its own degree."""
    if form_degree is not None and name in _EXTERIOR:
        if form_degree not in range(cell.tdim + 1):
            raise FormError(f"form_degree on a {cell.name} is from 0 to {cell.tdim}, not {form_degree!r}")
        row = _EXTERIOR[name]
        name, degree = (row[3], degree - row[4]) if form_degree == cell.tdim else (str(row[form_degree]), degree)
    if not isinstance(name, str) or name not in FAMILIES:
        if isinstance(name, str) and name in _EXTERIOR:
            raise FormError(f"the family {name!r} needs a form_degree")
        close = difflib.get_close_matches(str(name), FAMILIES, 1)
        raise FormError(f"unknown element family {name!r}" + (f"; did you mean {close[0]!r}?" if close else ""))
    family = FAMILIES[name]
    if cell.name in _BOXES and family.name in _ON_BOXES:
        family = FAMILIES[_ON_BOXES[family.name][cell.tdim - 2]]
    if cell.name not in family.cells:
        raise FormError(f"{family.name} elements exist on {', '.join(family.cells)}, not on {cell.name}")
    # One name for one space, so that equal elements compare equal.
    family = FAMILIES[{"Q": "Lagrange", "DQ": "DG"}.get(family.name, family.name)]
    lowest = cell.tdim + 1 if family.name == "Bubble" and cell.is_simplex() else family.lowest_degree
    if degree < lowest:
        hint = "; for piecewise constants use 'DG'" if family.name == "Lagrange" else ""
        raise FormError(f"{family.name} elements on a {cell.name} start at degree {lowest}, not {degree}{hint}")
    if family.name in ("Real", "Crouzeix-Raviart") and degree != lowest:
        raise FormError(f"{family.name} elements have degree {lowest}, not {degree}")
    return family, degree
