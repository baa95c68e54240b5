"""The parts and instances of an Abaqus model, and where they put their nodes."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcfc.errors import FileError, warn
from mcfc.runtime.readers.abaqus_cards import Card, fields_of, folded
from mcfc.runtime.readers.abaqus_elements import Elements, read_elements

#: Keywords that make or move nodes and elements in ways that we do not follow.
_GENERATORS = "NGEN NFILL NCOPY NMAP ELGEN ELCOPY IMPERFECTION IMPORT SYMMETRICMODELGENERATION".split()
NODE_SET = "NSET"
ELEMENT_SET = "ELSET"


class _Frame(NamedTuple):
    """The map x → origin + x @ axes."""

    origin: np.ndarray = np.zeros(3)
    axes: np.ndarray = np.eye(3)

    def apply(self, points: np.ndarray) -> np.ndarray:
        return self.origin + points @ self.axes


def _cos_and_sin(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right angles are exact, so that a flat side stays flat."""
    from scipy.special import cosdg, sindg

    return cosdg(degrees), sindg(degrees)


def _padded(card: Card, line: str, count: int) -> np.ndarray:
    fields = fields_of(line)
    if len(fields) > count:
        raise card.error(f"expected up to {count} numbers in the line {line[:60]!r}")
    return card.reals(fields + ["0"] * (count - len(fields)))


def _unit(card: Card, vector: np.ndarray) -> np.ndarray:
    if not 0 < np.linalg.norm(vector) < np.inf:
        raise card.error("the points that give an axis coincide")
    return vector / np.linalg.norm(vector)


def _local_system(card: Card) -> _Frame:
    """Read *SYSTEM: an origin, a point on the first axis, and a point in the plane of the first two."""
    if not card.lines:
        return _Frame()
    origin, ahead = _padded(card, card.lines[0], 6).reshape(2, 3)
    if len(fields_of(card.lines[0])) <= 3:
        return _Frame(origin)
    if len(card.lines) == 1:  # the third axis stays
        first = _unit(card, (ahead - origin) * [1, 1, 0])
        third = np.array([0, 0, 1.0])
    else:
        first = _unit(card, ahead - origin)
        third = _unit(card, np.cross(first, _padded(card, card.lines[1], 3) - origin))
    return _Frame(origin, np.array([first, np.cross(third, first), third]))


def _placement(card: Card) -> _Frame:
    """Read an instance's translation, and then its rotation about the axis through two points."""
    if len(card.lines) > 2:
        raise card.error("expected at most a translation and a rotation")
    shift = _padded(card, card.lines[0], 3) if card.lines else np.zeros(3)
    rotation = _padded(card, card.lines[1], 7) if len(card.lines) > 1 else np.zeros(7)
    if not rotation[6]:
        return _Frame(shift)
    pivot = rotation[:3]
    axis = _unit(card, rotation[3:6] - pivot)
    cos, sin = _cos_and_sin(rotation[6])
    along = np.outer(axis, axis)
    turned = along + cos * (np.eye(3) - along) + sin * np.cross(axis, np.eye(3))
    return _Frame(pivot + (shift - pivot) @ turned, turned)


def _read_nodes(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """Return labels and Cartesian coordinates. What follows the third coordinate is a normal."""
    rows = [(line.split(",") + ["0"] * 3)[:4] for line in card.lines]
    labels = card.integers([row[0] for row in rows])
    points = card.reals([text for row in rows for text in row[1:]]).reshape(-1, 3)
    system = folded(card.parameters.get("SYSTEM", "R"))
    if system not in ("R", "C", "S"):
        raise card.error(f"SYSTEM is R, C or S, not {system}")
    if system == "R":
        return labels, points
    radius = points[:, 0]
    height = points[:, 2]
    if system == "S":
        cos, sin = _cos_and_sin(points[:, 2])
        height = radius * sin
        radius = radius * cos
    cos, sin = _cos_and_sin(points[:, 1])
    return labels, np.stack([radius * cos, radius * sin, height], axis=1)


@dataclass
class Scope:
    """A part, an instance or the whole model: each numbers its nodes and elements, and names its sets, for itself."""

    name: str = ""
    node_labels: list[np.ndarray] = field(default_factory=lambda: [np.zeros(0, np.int64)])
    points: list[np.ndarray] = field(default_factory=lambda: [np.zeros((0, 3))])
    elements: list[Elements] = field(default_factory=list)
    #: The cards that define sets and surfaces. They are read once all nodes and elements are known.
    sets: list[Card] = field(default_factory=list)
    system: _Frame = _Frame()
    placement: _Frame = _Frame()

    def take(self, card: Card) -> None:
        if card.keyword == "SYSTEM":
            self.system = _local_system(card)
        elif card.keyword == "NODE":
            labels, points = _read_nodes(card)
            self.node_labels.append(labels)
            self.points.append(self.system.apply(points))
            self._add_to_set(card, NODE_SET, labels)
        elif card.keyword == "ELEMENT":
            self.elements.append(read_elements(card))
            self._add_to_set(card, ELEMENT_SET, self.elements[-1].labels)
        elif card.keyword in (NODE_SET, ELEMENT_SET, "SURFACE"):
            self.sets.append(card)

    def _add_to_set(self, card: Card, kind: str, labels: np.ndarray) -> None:
        if kind in card.parameters:
            self.sets.append(Card(kind, {kind: card.required(kind)}, card.place, [",".join(map(str, labels))]))


def read_scopes(cards: list[Card]) -> list[Scope]:
    """Return the instances, and last the model itself."""
    model = Scope()
    current = model
    parts: dict[str, Scope] = {}
    instances: list[Scope] = []
    unfinished: list[Card] = []
    for card in cards:
        if card.keyword in _GENERATORS:
            raise card.error("this keyword is not supported; export the mesh with all its nodes and elements")
        if card.keyword == "TIE":
            warn(f"*TIE in {card.place} is not followed: the surfaces that it joins stay apart")
        if card.keyword in ("PART", "INSTANCE") and current is not model:
            raise card.error(f"*{unfinished[-1].keyword} in {unfinished[-1].place} has no end")
        if card.keyword in ("PART", "ASSEMBLY", "INSTANCE"):
            unfinished.append(card)
        if card.keyword == "PART":
            current = parts[folded(card.required("NAME"))] = Scope(card.required("NAME"))
        elif card.keyword == "INSTANCE":
            if folded(card.required("PART")) not in parts:
                raise card.error(f"there is no part {card.required('PART')}")
            current = copy.deepcopy(parts[folded(card.required("PART"))])
            current.name = card.required("NAME")
            current.placement = _placement(card)
            instances.append(current)
        elif card.keyword in ("ENDPART", "ENDASSEMBLY", "ENDINSTANCE"):
            if not unfinished or card.keyword != "END" + unfinished.pop().keyword:
                raise card.error("it ends nothing that has begun")
            current = model
        else:
            current.take(card)
    if unfinished:
        raise unfinished[-1].error("it has no end; is the file truncated?")
    if not instances and len(parts) > 1:
        raise FileError(f"the file has {len(parts)} parts, and no *ASSEMBLY that places them")
    return [*(instances or parts.values()), model]
