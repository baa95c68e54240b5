"""The syntax of Abaqus input files: keyword lines with their parameters and data lines, comments, and includes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mcfc.errors import FileError
from mcfc.files import decode_text

#: A field is a run of quoted text and of other characters up to a comma.
_FIELD = re.compile(r'(?:"[^"]*"|[^,])*')


def fields_of(line: str) -> list[str]:
    """Split a line at its commas. One at the end adds no field."""
    if '"' not in line:
        fields = [text.strip() for text in line.split(",")]
    else:
        fields = []
        start = 0
        while start <= len(line):
            match = _FIELD.match(line, start)
            assert match is not None
            fields.append(match[0].strip().replace('"', ""))
            start = match.end() + 1
    while fields and not fields[-1]:
        fields.pop()
    return fields


def folded(name: str) -> str:
    """Return the form in which Abaqus compares keywords and names."""
    return "".join(name.split()).upper()


@dataclass
class Card:
    keyword: str
    parameters: dict[str, str]
    #: The file and the line of the keyword.
    place: str
    lines: list[str] = field(default_factory=list)
    #: Whether nothing follows it in the input.
    is_last: bool = False

    def error(self, message: str) -> FileError:
        return FileError(f"*{self.keyword} in {self.place}: {message}")

    def required(self, name: str) -> str:
        if not self.parameters.get(name):
            raise self.error(f"the parameter {name} is missing")
        return self.parameters[name]

    def integers(self, texts: list[str]) -> np.ndarray:
        try:
            return np.array(texts, np.int64)
        except (ValueError, OverflowError):
            bad = next((text for text in texts if not re.fullmatch(r"[-+]?\d{1,18}", text.strip())), texts[0])
            raise self.error(f"expected a whole number, not {bad.strip()[:40]!r}") from None

    def reals(self, texts: list[str]) -> np.ndarray:
        """Read numbers as Fortran does: a blank is 0, and an exponent may start with D."""
        try:
            return np.array(texts, float)
        except ValueError:
            return np.array([self._real(text) for text in texts])

    def _real(self, text: str) -> float:
        try:
            return float(text.strip().upper().replace("D", "E") or 0)
        except ValueError:
            raise self.error(f"expected a number, not {text.strip()[:40]!r}") from None


def _card(line: str, place: str) -> Card:
    keyword, *options = fields_of(line[1:]) or [""]
    pairs = (option.partition("=") for option in options)
    return Card(folded(keyword), {folded(name): value.strip() for name, _, value in pairs}, place)


def _included(card: Card, open_files: tuple[Path, ...]) -> Iterator[Card | str]:
    """Abaqus looks for a file beside the job's; other programs beside the one that names it."""
    name = card.required("INPUT").replace("\\", "/")
    places = [folder.parent / name for folder in (open_files[0], open_files[-1])]
    path = next((place for place in places if place.is_file()), None)
    if path is None:
        raise card.error(f"there is no file {places[0]}")
    if any(path.samefile(other) for other in open_files):
        raise card.error(f"{name} includes itself")
    return _items((*open_files, path))


def _items(open_files: tuple[Path, ...]) -> Iterator[Card | str]:
    """Yield the cards, still without data, and the data lines of the last of some files, and of those it includes."""
    path = open_files[-1]
    stripped = (line.strip() for line in decode_text(path.read_bytes()).rstrip("\x1a").split("\n"))
    lines = [(number, line) for number, line in enumerate(stripped, 1) if line and not line.startswith("**")]
    at = 0
    while at < len(lines):
        number, line = lines[at]
        at += 1
        if line[0] != "*":
            yield line
            continue
        # A keyword line goes on after a comma at its end. Some writers leave one there for nothing.
        while line.endswith(",") and at < len(lines) and _is_parameter(lines[at][1]):
            line += lines[at][1]
            at += 1
        card = _card(line, f"line {number}" if len(open_files) == 1 else f"{path.name}, line {number}")
        if card.keyword != "INCLUDE":
            yield card
        if card.keyword == "INCLUDE" or (card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.parameters):
            yield from _included(card, open_files)


def _is_parameter(line: str) -> bool:
    first = folded(line.partition(",")[0])
    return line[0] != "*" and ("=" in first or first in ("GENERATE", "INTERNAL", "UNSORTED"))


def read_cards(path: Path) -> list[Card]:
    cards: list[Card] = []
    for item in _items((path,)):
        if isinstance(item, Card):
            cards.append(item)
        elif cards:
            cards[-1].lines.append(item)
    if not cards:
        raise FileError("the file has no keyword such as *NODE, so it is no Abaqus input")
    cards[-1].is_last = True
    return cards
