"""Count the work that a launch gives each unit of the card."""

import heapq
from collections import Counter
from dataclasses import dataclass

import numpy as np
from machine.binary import INSTRUCTION_BYTES

from . import card
from .caches import Caches, Traffic
from .latency import pipe_of, timeline
from .trace import Step, Trace


@dataclass(frozen=True)
class Counts:
    blocks: int
    resident_warps: int
    registers: int
    shared_bytes: int
    code_bytes: int
    #: Warp instructions for each pipe, and passes through the memory pipe for each kind of memory.
    instructions: Counter
    wavefronts: Counter
    traffic: Traffic
    #: The launch's cycles if no warp ever had to wait for a unit that another is using.
    unloaded_cycles: float


def count(trace: Trace, caches: Caches) -> Counts:
    launch = trace.launch
    instructions = Counter()
    wavefronts = Counter()
    for step in trace.steps:
        if isinstance(step, Step):
            instructions[pipe_of(step.instruction)] += len(step.warps)
            if step.space:
                wavefronts[step.space] += int(step.wavefronts.sum())
    # The order of the requests depends on their latencies, and the latencies on the order. One round is enough.
    traffic, latencies = caches.serve(trace, timeline(trace))
    resident = card.resident_blocks(launch)
    return Counts(
        launch.blocks,
        min(resident, -(-launch.blocks // card.SMS)) * launch.warps_per_block,
        launch.kernel.registers,
        launch.shared_bytes,
        len(launch.kernel.code) * INSTRUCTION_BYTES,
        instructions,
        wavefronts,
        traffic,
        _makespan(timeline(trace, latencies).block_cycles, resident * card.SMS),
    )


def _makespan(durations: np.ndarray, places: int) -> float:
    """Return when the last block ends, if each starts as soon as a place is free."""
    free_at = [0.0] * places
    for duration in durations.tolist():
        heapq.heapreplace(free_at, free_at[0] + duration)
    return max(free_at)
