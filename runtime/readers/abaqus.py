"""A reader for Abaqus input files, flat or as an assembly of parts. meshio drops or misplaces elements and sets."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcfc.cells import Cell, cell_named_by
from mcfc.errors import FileError, warn
from mcfc.runtime.readers.abaqus_cards import Card, fields_of, folded, read_cards
from mcfc.runtime.readers.abaqus_elements import FACES
from mcfc.runtime.readers.abaqus_scopes import ELEMENT_SET, NODE_SET, Scope, read_scopes
from mcfc.runtime.readers.raw import CellBlock, Groups, Labels, RawMesh, blocks_with_groups

#: The kind of cell that stands for masses, springs and the like, until they are dropped.
_LUMPED = "vertex"


class _Numbers(NamedTuple):
    """Where a scope's nodes or elements lie among those of the whole model."""

    labels: Labels
    start: int


class _Model:
    """All scopes side by side. Sets hold positions in the whole model, by the folded name of their scope and theirs."""

    def __init__(self, scopes: list[Scope]) -> None:
        self.points = np.vstack([scope.placement.apply(np.vstack(scope.points)) for scope in scopes])
        self.blocks: list[CellBlock] = []
        self.positions: list[np.ndarray] = []
        #: For each block, its first position and whether it is of shells.
        self.starts = [0]
        self.are_shells: list[bool] = []
        self.numbers: dict[str, dict[str, _Numbers]] = {NODE_SET: {}, ELEMENT_SET: {}}
        self.sets: dict[str, dict[tuple[str, str], np.ndarray]] = {NODE_SET: {}, ELEMENT_SET: {}}
        #: Each name as it was first written.
        self.spelling: dict[str, str] = {}
        #: For each surface, its elements and the name of their face.
        self.surfaces: dict[tuple[str, str], list[tuple[np.ndarray, str]]] = {}
        nodes = 0
        for scope in scopes:
            self._add(scope, nodes)
            nodes += sum(map(len, scope.node_labels))
        self._starts = np.array(self.starts)
        for scope in scopes:
            for card in scope.sets:
                self._define(folded(scope.name), card)

    def _key(self, name: str) -> str:
        self.spelling.setdefault(folded(name), name)
        return folded(name)

    def _add(self, scope: Scope, first_node: int) -> None:
        key = self._key(scope.name)
        if key in self.numbers[NODE_SET]:
            raise FileError(f"there are two instances named {scope.name}")
        nodes = Labels(np.concatenate(scope.node_labels), "node")
        first_element = self.starts[-1]
        labels = np.concatenate([np.zeros(0, np.int64), *(elements.labels for elements in scope.elements)])
        self.numbers[NODE_SET][key] = _Numbers(nodes, first_node)
        self.numbers[ELEMENT_SET][key] = _Numbers(Labels(labels, "element"), first_element)
        if key:
            self.sets[ELEMENT_SET]["", key] = first_element + np.arange(len(labels))
        for cell, own, rows, is_shell in scope.elements:
            rows = first_node + nodes.rows(rows, own)
            if cell == "interval" and rows.shape[1] == 3:
                rows = self._ends_first(rows)
            self.blocks.append(CellBlock(cell or _LUMPED, rows, {}, own))
            self.positions.append(first_element + np.arange(len(own)))
            first_element += len(own)
            self.starts.append(first_element)
            self.are_shells.append(is_shell)

    def _ends_first(self, rows: np.ndarray) -> np.ndarray:
        """Abaqus lists the middle of a line second, and meshio writes it last."""
        first, second, third = self.points[rows.T]
        as_in_abaqus = np.linalg.norm(third - first, axis=1) >= np.linalg.norm(second - first, axis=1)
        return np.where(as_in_abaqus[:, None], rows[:, [0, 2, 1]], rows)

    def _labelled(self, kind: str, scope: str, card: Card, labels: np.ndarray) -> np.ndarray:
        numbers = self.numbers[kind][scope]
        found = numbers.labels.find(labels)
        if (found < 0).any():
            what = "node" if kind == NODE_SET else "element"
            warn(f"*{card.keyword} in {card.place} lists {what} {labels[found.argmin()]}, which the file lacks")
        return numbers.start + found[found >= 0]

    def _member(self, kind: str, scope: str, card: Card, text: str) -> np.ndarray:
        """Return what a number or the name of a set stands for. Either may follow the name of an instance."""
        name = folded(text)
        if (scope, name) not in self.sets[kind]:
            instance, _, own = name.rpartition(".")
            if instance and instance in self.numbers[kind]:
                scope = instance
                name = own
        if (scope, name) in self.sets[kind]:
            return self.sets[kind][scope, name]
        if not re.fullmatch(r"[-+]?\d+", name):
            raise card.error(f"the set {text[:80]} is not defined before it")
        return self._labelled(kind, scope, card, card.integers([name]))

    def _members(self, scope: str, card: Card) -> list[np.ndarray]:
        kind = card.keyword
        if "GENERATE" in card.parameters:
            ranges = [card.integers((fields_of(line) + ["1"])[:3]) for line in card.lines if fields_of(line)]
            if any(len(given) < 3 or given[2] < 1 or given[1] < given[0] for given in ranges):
                raise card.error("each line needs a first number, a last one and perhaps a positive step")
            labels = self.numbers[kind][scope].labels
            return [self._labelled(kind, scope, card, labels.between(*given)) for given in ranges]
        texts = [text for line in card.lines for text in fields_of(line) if text]
        numbers = card.integers([text for text in texts if text.isdigit()])
        members = [self._member(kind, scope, card, text) for text in texts if not text.isdigit()]
        if kind == NODE_SET and ELEMENT_SET in card.parameters:
            elements = self._member(ELEMENT_SET, scope, card, card.required(ELEMENT_SET))
            members += [self.blocks[n].nodes[rows].ravel() for n, rows in self._by_block(elements)]
        return [self._labelled(kind, scope, card, numbers), *members]

    def _by_block(self, elements: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the blocks that hold some elements with an extent, and their rows there. Only those are visited."""
        elements = np.unique(elements)
        blocks, firsts = np.unique(np.searchsorted(self._starts, elements, "right") - 1, return_index=True)
        for n, own in zip(blocks.tolist(), np.split(elements, firsts[1:]), strict=False):
            if self.blocks[n].cell != _LUMPED:
                yield n, own - self.starts[n]

    def _extend(self, kind: str, key: tuple[str, str], members: list[np.ndarray]) -> None:
        earlier = self.sets[kind].get(key, np.zeros(0, np.int64))
        self.sets[kind][key] = np.unique(np.concatenate([earlier, *members]))

    def _define(self, scope: str, card: Card) -> None:
        if card.keyword == "SURFACE":
            return self._define_surface(scope, card)
        source = folded(card.parameters.get("INSTANCE", scope))
        if source not in self.numbers[card.keyword]:
            raise card.error(f"there is no instance {card.parameters['INSTANCE']}")
        self._extend(card.keyword, (scope, self._key(card.required(card.keyword))), self._members(source, card))

    def _define_surface(self, scope: str, card: Card) -> None:
        key = scope, self._key(card.required("NAME"))
        kind = folded(card.parameters.get("TYPE", "ELEMENT"))
        rows = [fields for fields in map(fields_of, card.lines) if fields]
        if folded(card.parameters.get("COMBINE", "")) == "UNION":
            for name in (folded(text) for row in rows for text in row):
                instance, _, own = name.rpartition(".")
                part = self.surfaces.get((scope, name), self.surfaces.get((instance, own)))
                if part is None:
                    raise card.error(f"the surface of elements {name[:80]} is not defined before it")
                self.surfaces.setdefault(key, []).extend(part)
        elif "COMBINE" in card.parameters or "CROP" in card.parameters:
            warn(f"*SURFACE in {card.place} gives no tag: of the operations on surfaces only unions are supported")
        elif kind == "NODE":
            self._extend(NODE_SET, key, [self._member(NODE_SET, scope, card, row[0]) for row in rows])
        elif kind == "ELEMENT":
            faces: dict[str, list[np.ndarray]] = {}
            for row in rows:
                if row[0]:
                    elements = self._member(ELEMENT_SET, scope, card, row[0])
                else:  # the outside of the whole model
                    elements = np.arange(self.starts[-1])
                faces.setdefault(folded("".join(row[1:2])), []).append(elements)
            self.surfaces.setdefault(key, []).extend((np.concatenate(parts), face) for face, parts in faces.items())

    def tags_of(self, key: tuple[str, str], defined: Container[tuple[str, str]]) -> list[str]:
        """A set of an instance is "instance.set". Those of all instances together are "set", if the model has none."""
        scope, name = (self.spelling[part] for part in key)
        if not scope:
            return [name]
        return [f"{scope}.{name}"] if ("", key[1]) in defined else [f"{scope}.{name}", name]

    def groups(self, kind: str) -> Groups:
        found: Groups = {}
        for key, members in self.sets[kind].items():
            for tag in self.tags_of(key, self.sets[kind]):
                found[tag] = np.union1d(found.get(tag, members), members)
        return found

    @cached_property
    def _top(self) -> int:
        return max(block.dimension for block in self.blocks if len(block.nodes))

    @cached_property
    def _is_flat(self) -> bool:
        return not np.ptp(self.points[:, 2]) > 0

    def add_surface(self, raw: RawMesh, tag: str, elements: np.ndarray, face: str) -> None:
        """Tag the facets that a surface names. A side of a shell, SPOS and SNEG or S1 and S2, is its cells."""
        numbered = re.fullmatch(r"([SE])(\d)", face)
        for n, chosen in self._by_block(elements):
            block = self.blocks[n]
            faces = FACES.get(block.cell, [])
            is_free = face == "EDGE" or (not face and (block.dimension == 3 or self._is_flat))
            sides = 2 if numbered and numbered[1] == "S" and self.are_shells[n] else 0
            if numbered and faces and not 0 < int(numbered[2]) <= sides:
                if not 0 < int(numbered[2]) - sides <= len(faces):
                    raise FileError(f"the surface {tag} names the face {face}, which a {block.cell} lacks")
                rows = block.nodes[np.ix_(chosen, faces[int(numbered[2]) - sides - 1])]
                kind = cell_named_by(block.dimension - 1, rows.shape[1])
                raw.blocks.append(CellBlock(kind, rows, {tag: np.arange(len(rows))}))
            elif is_free and faces and block.dimension == self._top:
                corners = block.nodes[chosen, : Cell(block.cell).num_vertices()]
                raw.skins.setdefault(tag, []).append(corners)
            else:
                block.tags[tag] = np.union1d(block.tags.get(tag, chosen), chosen)


def read_abaqus(path: Path) -> RawMesh:
    model = _Model(read_scopes(read_cards(path)))
    blocks_with_groups(model.blocks, model.positions, model.groups(ELEMENT_SET))
    blocks = [block for block in model.blocks if block.cell != _LUMPED and len(block.nodes)]
    if not blocks:
        raise FileError("the file has no *ELEMENT with an extent")
    raw = RawMesh(model.points, blocks, "vtk", node_sets=model.groups(NODE_SET), all_cells_count=True)
    for key, parts in model.surfaces.items():
        for tag in model.tags_of(key, model.surfaces):
            for elements, face in parts:
                model.add_surface(raw, tag, elements, face)
    return raw
