"""Keep what the warps of a launch did, with their addresses reduced to bank conflicts and requests for lines."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from machine.binary import Instruction
from machine.heap import CAPACITY
from machine.launch import WARP, Access, Launch, Observer
from machine.memory import ATOMICS, LOADS

from . import card

WORD_BYTES = 4
SECTORS_IN_LINE = card.LINE_BYTES // card.SECTOR_BYTES
SECTOR_COUNTS = np.array([bits.bit_count() for bits in range(2**SECTORS_IN_LINE)])
#: Above every address, so that the turn of an atomic can be kept in the same number.
TURN = 2**40


class Kind(IntEnum):
    LOAD = 0
    LOAD_FROM_L2 = 1
    STORE = 2
    SPILL = 3
    ATOMIC = 4


class Requests(NamedTuple):
    """An instruction's requests. For each: its warp's position in the step, the line, and a bit for each sector."""

    kind: Kind
    rows: np.ndarray
    lines: np.ndarray
    sectors: np.ndarray


class Step(NamedTuple):
    """An instruction that some warps issued, with each one's passes through the SM's memory pipe."""

    instruction: Instruction
    warps: np.ndarray
    space: str | None = None
    wavefronts: np.ndarray | None = None
    requests: Requests | None = None


class Trace(Observer):
    def __init__(self, launch: Launch) -> None:
        self.launch = launch
        #: A slice stands for a barrier of those warps.
        self.steps: list[Step | slice] = []

    def barrier(self, warps: slice) -> None:
        self.steps.append(warps)

    def instruction(self, instruction: Instruction, warps: np.ndarray, access: Access | None) -> None:
        if instruction.name == "SHFL":  # it passes through the crossbar of shared memory
            step = Step(instruction, warps, "shared", np.ones(len(warps), np.int16))
        elif access is None:
            step = Step(instruction, warps)
        elif access.space == "constant":  # one address at a time
            step = Step(instruction, warps, "constant", _is_first(np.sort(access.offsets)).sum(axis=1))
        elif access.space == "shared":
            step = Step(instruction, warps, "shared", _bank_conflicts(instruction, access.offsets))
        else:
            offsets = access.offsets
            if access.space == "local":
                offsets = self._interleaved(instruction, warps, offsets)
            requests = _coalesce(_kind(instruction, access.space), offsets)
            sectors = np.bincount(requests.rows, SECTOR_COUNTS[requests.sectors], len(warps)).astype(np.int16)
            step = Step(instruction, warps, access.space, -(-sectors // SECTORS_IN_LINE), requests)  # L1 has 4 banks
        self.steps.append(step)

    def _interleaved(self, instruction: Instruction, warps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return where local memory lies: each resident warp has a stack, in which the lanes' words alternate."""
        resident = card.SMS * card.resident_blocks(self.launch) * self.launch.warps_per_block
        stacks = warps[:, None] % resident * (self.launch.kernel.stack_bytes + 16)
        words = (stacks + offsets) // WORD_BYTES
        parts = [
            np.where(offsets < 0, -1, CAPACITY + ((words + n) * WARP + np.arange(WARP)) * WORD_BYTES)
            for n in range(-(-instruction.access_bytes // WORD_BYTES))
        ]
        return np.hstack(parts)


def _kind(instruction: Instruction, space: str) -> Kind:
    if instruction.name in ATOMICS:
        return Kind.ATOMIC
    if instruction.name in LOADS:
        return Kind.LOAD_FROM_L2 if instruction.has("STRONG") and instruction.has("GPU", "SYS") else Kind.LOAD
    return Kind.SPILL if space == "local" else Kind.STORE


def _is_first(ordered: np.ndarray) -> np.ndarray:
    """Mark the first of each value in sorted rows, except for the -1 of idle lanes."""
    first = ordered >= 0
    first[:, 1:] &= ordered[:, 1:] != ordered[:, :-1]
    return first


def _bank_conflicts(instruction: Instruction, offsets: np.ndarray) -> np.ndarray:
    """Return for each warp the most words that it needs of one bank. Lanes share a word, except in atomics."""
    size = max(instruction.access_bytes, WORD_BYTES)
    groups = card.SHARED_BANKS * WORD_BYTES // size
    items = np.sort((offsets // size).astype(np.int32))
    counted = items >= 0 if instruction.name in ATOMICS else _is_first(items)
    banks = np.arange(len(items))[:, None] * groups + (items & groups - 1)
    counts = np.bincount(banks[counted], minlength=len(items) * groups)
    return counts.reshape(-1, groups).max(axis=1).astype(np.int16)


def _coalesce(kind: Kind, offsets: np.ndarray) -> Requests:
    """Make one request for each line that a warp touches. Atomics on one address take turns."""
    ordered = np.sort(offsets)
    if kind == Kind.ATOMIC:
        lanes = np.arange(WARP)
        turns = lanes - np.maximum.accumulate(np.where(_is_first(ordered), lanes, 0), axis=1)
        ordered = np.sort(np.where(ordered < 0, -1, ordered + turns * TURN))
    lines = ordered // card.LINE_BYTES
    first = _is_first(lines)
    active = ordered >= 0
    bits = 1 << ordered[active] // card.SECTOR_BYTES % SECTORS_IN_LINE
    sectors = np.bitwise_or.reduceat(bits, np.flatnonzero(first[active]))
    lines = lines[first] % (TURN // card.LINE_BYTES)
    return Requests(kind, first.nonzero()[0].astype(np.int32), lines.astype(np.int32), sectors.astype(np.int8))
