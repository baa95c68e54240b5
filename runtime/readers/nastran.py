"""A reader for Nastran's bulk data, in small, large or free fields. The property of an element is its tag."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcfc.errors import FileError, MeshError, warn
from mcfc.files import decode_text
from mcfc.runtime.readers.raw import CellBlock, Labels, RawMesh, with_top_edges_first


class _Kind(NamedTuple):
    cell: str
    #: The numbers of nodes that it may have.
    counts: tuple[int, ...]


_LINE = _Kind("interval", (2,))
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM", "CTUBE"), _LINE),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), _Kind("triangle", (3,))),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"), _Kind("quadrilateral", (4,))),
    "CTRIA6": _Kind("triangle", (3, 6)),
    "CQUAD8": _Kind("quadrilateral", (4, 8)),
    "CQUAD": _Kind("quadrilateral", (4, 8, 9)),
    "CTETRA": _Kind("tetrahedron", (4, 10)),
    "CHEXA": _Kind("hexahedron", (8, 20)),
    "CPENTA": _Kind("prism", (6, 15)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), _Kind("pyramid", (5, 13))),
}
#: Cards that start like an element's, but have no extent: masses, springs, dampers and coordinate systems.
_WITHOUT_EXTENT = r"CONM|CMASS|CELAS|CDAMP|CBUSH|CVISC|CGAP|CORD|CONV|CLOAD|CBARAO|CAERO|CFAST|CWELD|CHBDY|CSET"
#: Groups that we do not read, and what is lost with them.
_UNREAD = {"RBE2": "rigid links", "RBE3": "rigid links", "RBAR": "rigid links", "MPC": "constraints"}
_UNREAD |= dict.fromkeys(("SET1", "SET3", "BSURF", "BSURFS"), "sets")
_DEEPEST_INCLUDE = 20


class _Card(NamedTuple):
    name: str
    fields: list[str]
    place: str

    def text(self, n: int) -> str:
        return self.fields[n] if n < len(self.fields) else ""

    def integer(self, n: int, default: int | None = None) -> int:
        text = self.text(n)
        if not text and default is not None:
            return default
        if not re.fullmatch(r"[-+]?\d{1,18}", text, re.ASCII):
            raise FileError(f"{self.name} in {self.place}: field {n + 2} must be an integer, not {text!r}")
        return int(text)

    def real(self, n: int) -> float:
        """An exponent may come with a D, or with no letter, as in 1.5-3."""
        match = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?", self.text(n) or "0", re.ASCII)
        if not match:
            raise FileError(f"{self.name} in {self.place}: field {n + 2} must be a number, not {self.text(n)!r}")
        return float(f"{match[1]}e{match[2] or match[3] or 0}")

    def point(self, first: int) -> list[float]:
        return [self.real(first + k) for k in range(3)]


def _lines(path: Path, depth: int = 0) -> Iterator[tuple[str, str]]:
    """Yield the lines of the bulk data, each with its place."""
    if depth > _DEEPEST_INCLUDE:
        raise FileError(f"{path.name} includes itself")
    lines = decode_text(path.read_bytes()).splitlines()
    start = next((n + 1 for n, line in enumerate(lines) if re.match(r"\s*BEGIN\s+BULK", line, re.I)), 0)
    for number, line in enumerate(lines[start:], start + 1):
        line = line.partition("$")[0].rstrip()
        if included := re.match(r"\s*INCLUDE\s+(.*)", line, re.I):
            yield from _lines(path.parent / included[1].strip("'\"").replace("\\", "/"), depth + 1)
        elif line:
            yield line.upper(), f"line {number} of {path.name}"


def _split(line: str) -> tuple[str, list[str]]:
    """Return a line's first field and its eight data fields, or four if they are large."""
    if "," in line:
        first, *fields = (text.strip() for text in line.split(","))
        count = 4 if "*" in first else 8
        if len(fields) > count and (len(fields) == count + 1 or fields[-1].startswith(("+", "*"))):
            fields = fields[:-1] if not re.fullmatch(r"\d+", fields[-1]) else fields  # a mark of continuation
        return first, fields + [""] * (count - len(fields))
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    return line[:8].strip(), [line[start : start + width].strip() for start in range(8, 72, width)]


def _cards(path: Path) -> list[_Card]:
    cards: list[_Card] = []
    for line, place in _lines(path):
        first, fields = _split(line)
        if first.startswith("ENDDATA"):
            break
        if cards and (not first or first[0] in "+*"):
            cards[-1].fields.extend(fields)
        elif re.fullmatch(r"[A-Z][A-Z0-9]*\s*\*?", first):
            cards.append(_Card(first.rstrip("* "), fields, place))
        else:
            raise FileError(f"{place} is no card of bulk data, in columns of 8 or 16 or with commas: {line[:40]!r}")
    return cards


class _Systems:
    """Coordinate systems, each given by its origin, a point on its third axis, and one in its first plane."""

    def __init__(self, cards: list[_Card]) -> None:
        self._cards = {card.integer(0): card for card in cards if re.fullmatch("CORD2[RCS]", card.name)}

    def in_basic(self, number: int, points: np.ndarray, depth: int = 0) -> np.ndarray:
        if not number:
            return points
        if number not in self._cards or depth > len(self._cards):
            raise FileError(f"the coordinate system {number} is not defined by a CORD2R, CORD2C or CORD2S card")
        from scipy.special import cosdg, sindg

        card = self._cards[number]
        origin, above, aside = self.in_basic(
            card.integer(1, 0), np.array([card.point(n) for n in (2, 5, 8)]), depth + 1
        )
        second = np.cross(above - origin, aside - origin)
        axes = np.array([np.cross(second, above - origin), second, above - origin])
        if not second.any():
            raise FileError(f"{card.name} in {card.place}: its three points lie on a line")
        a, b, c = points.T
        if card.name == "CORD2C":
            points = np.stack([a * cosdg(b), a * sindg(b), c], axis=1)
        if card.name == "CORD2S":
            points = a[:, None] * np.stack([sindg(b) * cosdg(c), sindg(b) * sindg(c), cosdg(b)], axis=1)
        return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _grid(cards: list[_Card]) -> tuple[Labels, np.ndarray]:
    grids = [card for card in cards if card.name == "GRID"]
    default = next((card.integer(1, 0) for card in cards if card.name == "GRDSET"), 0)
    numbers = np.array([card.integer(1, default) for card in grids])
    points = np.array([card.point(2) for card in grids]).reshape(-1, 3)
    systems = _Systems(cards)
    for number in np.unique(numbers).tolist():
        points[numbers == number] = systems.in_basic(number, points[numbers == number])
    return Labels(np.array([card.integer(0) for card in grids], np.int64), "node"), points


def _element(card: _Card) -> list[int]:
    """Return the element's number, its property and its nodes."""
    kind = _ELEMENTS[card.name]
    nodes = [card.integer(2 + n, 0) for n in range(kind.counts[-1])]
    while nodes and not nodes[-1]:
        nodes.pop()
    if len(nodes) not in kind.counts or 0 in nodes:
        counts = " or ".join(map(str, kind.counts))
        raise MeshError(f"{card.name} in {card.place} needs {counts} nodes, but has {np.count_nonzero(nodes)}")
    return [card.integer(0), card.integer(1, card.integer(0)), *nodes]


def read_nastran(path: Path) -> RawMesh:
    cards = _cards(path)
    labels, points = _grid(cards)
    tables: dict[tuple[str, int], list[list[int]]] = {}
    for card in cards:
        if card.name in _ELEMENTS:
            row = _element(card)
            tables.setdefault((_ELEMENTS[card.name].cell, len(row)), []).append(row)
        elif card.name.startswith("C") and not re.match(_WITHOUT_EXTENT, card.name):
            raise MeshError(f"elements of the type {card.name}, as in {card.place}, are not supported")
    for name in sorted({card.name for card in cards} & set(_UNREAD)):
        warn(f"{path.name}: the {_UNREAD[name]} of its {name} cards are not read")
    blocks = []
    for (cell, _), rows in tables.items():
        table = np.array(rows, np.int64)
        nodes = with_top_edges_first(cell, labels.rows(table[:, 2:], table[:, 0]))
        blocks.append(CellBlock.with_values(cell, nodes, table[:, 1], table[:, 0]))
    return RawMesh(points, blocks, "vtk", all_cells_count=True)
