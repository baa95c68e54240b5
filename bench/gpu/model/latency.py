"""How long each block takes on an idle card: warps issue in order, and wait for their operands and at barriers."""

import functools
import re
from typing import NamedTuple

import numpy as np
from machine import integers, reals
from machine.binary import Instruction, is_predicate
from machine.memory import LOADS, STORES

from . import card
from .trace import Trace

_JUMPS = ("BRA", "BRX", "CALL", "RET", "BAR", "BSYNC", "WARPSYNC")
_WITHOUT_RESULT = (*STORES, *_JUMPS, "RED", "EXIT", "BREAK", "BSSY", "R2P")
_SPECIAL = ("MUFU", "F2F", "F2I", "I2F", "FRND", "POPC", "FLO", "BREV")
#: Predicates come first among the rows of the scoreboard.
_PREDICATES = 7


class Timeline(NamedTuple):
    block_cycles: np.ndarray
    #: When in its block's life each request is made, in the order of the trace.
    request_cycles: np.ndarray


def pipe_of(instruction: Instruction) -> str:
    if instruction.name in _SPECIAL:
        return "special"
    if instruction.name in reals.INSTRUCTIONS:
        return "fp64" if instruction.name[0] == "D" else "fp32"
    return "integer" if instruction.name in integers.INSTRUCTIONS or instruction.name == "VOTE" else "other"


def _rows(operands: tuple[str, ...]) -> list[int]:
    found = re.findall(r"\b([RP])(\d+)", " ".join(operands))
    return [int(number) + (_PREDICATES if letter == "R" else 0) for letter, number in found]


@functools.lru_cache(maxsize=2**16)
def _dependences(instruction: Instruction) -> tuple[list[int], list[int]]:
    """Return the scoreboard's rows that an instruction reads, and those that it writes."""
    operands = instruction.operands
    if instruction.name in _WITHOUT_RESULT:
        results = 0
    elif len(operands) > 2 and (is_predicate(operands[0]) or is_predicate(operands[1])):
        results = 1 if instruction.name == "FCHK" else 2
    else:
        results = 1
    written = _rows(operands[:results])
    if written and instruction.name in LOADS:
        written = list(range(written[-1], written[-1] + -(-instruction.access_bytes // 4)))
    return _rows((instruction.guard, *operands[results:])), written


def timeline(trace: Trace, request_latencies: np.ndarray | None = None) -> Timeline:
    """Follow every warp. Without the requests' latencies, take each to be served by L2."""
    launch = trace.launch
    clock = np.zeros(launch.blocks * launch.warps_per_block, np.float32)
    ready = np.zeros((_PREDICATES + launch.kernel.registers + 4, len(clock)), np.float32)
    request_cycles = [np.zeros(0, np.float32)]
    requests_seen = 0
    for step in trace.steps:
        if isinstance(step, slice):
            blocks = clock[step].reshape(-1, launch.warps_per_block)
            blocks[:] = blocks.max(axis=1, keepdims=True)
            continue
        read, written = _dependences(step.instruction)
        pipe = pipe_of(step.instruction)
        start = clock[step.warps]
        for row in read:
            start = np.maximum(start, ready[row][step.warps])
        occupied = card.JUMP_LATENCY if step.instruction.name in _JUMPS else card.PIPE_CYCLES[pipe]
        latency = card.PIPE_LATENCY[pipe]
        if step.wavefronts is not None:
            occupied = np.maximum(occupied, step.wavefronts)
        if step.requests:
            rows = step.requests.rows
            request_cycles.append(start[rows])
            latency = card.L2_LATENCY
            if request_latencies is not None:
                latency = np.zeros(len(start), request_latencies.dtype)
                np.maximum.at(latency, rows, request_latencies[requests_seen : requests_seen + len(rows)])
            requests_seen += len(rows)
        clock[step.warps] = start + occupied
        for row in written:
            ready[row][step.warps] = start + occupied + latency
    return Timeline(clock.reshape(launch.blocks, -1).max(axis=1), np.concatenate(request_cycles))
