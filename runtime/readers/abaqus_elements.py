"""Abaqus's types of element, and their data lines."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from mcfc.runtime.readers.abaqus_cards import Card, fields_of, folded

_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_SOLIDS |= {6: "prism", 15: "prism", 5: "pyramid"}
_SURFACES = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
_LINES = {2: "interval", 3: "interval"}
#: The start of a type's name, up to its number of nodes. Letters after that choose a formulation, and keep the shape.
_FAMILIES = [
    (r"(?:C3D|F3D|DC3D|DCC3D|AC3D|EC3D|EMC3D|FC3D|Q3D|COH3D|GK3D|SC|CSS)(\d+)", _SOLIDS),
    (r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|EMC2D|COH2D|COHAX|STRI|DS|S|M3D|SFM3D|R3D)(\d)", _SURFACES),
    (r"(?:T[23]D|DCC?1D|AC1D|R2D|RB[23]D|RAX)(\d)", _LINES),
]
#: Shells and membranes, whose faces S1 and S2 are their two sides in CalculiX, and whose edges are S3 and on.
_SHELLS = r"(?:S|STRI|DS|M3D|SFM3D|R3D)\d"
#: Beams and axisymmetric shells are named by their order of interpolation.
_BY_ORDER = r"(?:B[23]|PIPE[23]|D?SAX|MG?AX|SFMG?AX)([123])|FRAME[23]D"
#: Masses, springs and the like have no extent.
_LUMPED = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|DCOUP|D?GAP|JOINT"

#: The vertices of the faces S1, S2, ... of each cell. A shell's edges E1, E2, ... are those of a plane element.
FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "hexahedron": [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
    "prism": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)],
}
#: CalculiX lets a line with this many numbers go on without a comma at its end.
_FULL_LINE = 10


class ElementType(NamedTuple):
    cell: str
    nodes: int
    #: Whether one more node may follow, which orients the cross-section.
    is_beam: bool = False


class Elements(NamedTuple):
    """The elements of one card. Those that have no extent have no cell, and no nodes here."""

    cell: str | None
    labels: np.ndarray
    nodes: np.ndarray
    is_shell: bool = False


def _element_type(card: Card) -> ElementType | None:
    name = folded(card.required("TYPE"))
    if re.match(_LUMPED, name):
        return None
    if match := re.match(_BY_ORDER, name):
        return ElementType("interval", 3 if match[1] == "2" else 2, is_beam=True)
    for pattern, cells in _FAMILIES:
        if (match := re.match(pattern, name)) and int(match[1]) in cells:
            return ElementType(cells[int(match[1])], int(match[1]))
    raise card.error(f"elements of the type {name} are not supported")


def _records(card: Card, kind: ElementType) -> list[str]:
    """Return the label and the nodes of one element after another."""
    width = 1 + kind.nodes
    if all(line.count(",") == kind.nodes and line[-1] != "," for line in card.lines):
        return ",".join(card.lines).split(",") if card.lines else []
    fields: list[str] = []
    record: list[str] = []
    for number, line in enumerate(card.lines, 1):
        own = fields_of(line)
        record += own
        goes_on = number < len(card.lines) and (line.endswith(",") or len(own) >= _FULL_LINE)
        if not record or (len(record) < width and goes_on):
            continue
        extra = [text for text in record[width:] if text != "0"]
        if len(record) < width or len(extra) > kind.is_beam:
            is_cut = card.is_last and number == len(card.lines) and len(record) < width
            hint = "; is the file truncated?" if is_cut else ""
            raise card.error(f"element {record[0][:40]} has {len(record) - 1} nodes, but its type {kind.nodes}{hint}")
        fields += record[:width]
        record = []
    return fields


def read_elements(card: Card) -> Elements:
    kind = _element_type(card)
    if kind is None:
        labels = card.integers([line.partition(",")[0] for line in card.lines])
        return Elements(None, labels, np.zeros((len(labels), 0), np.int64))
    table = card.integers(_records(card, kind)).reshape(-1, 1 + kind.nodes)
    return Elements(kind.cell, table[:, 0], table[:, 1:], bool(re.match(_SHELLS, folded(card.required("TYPE")))))
