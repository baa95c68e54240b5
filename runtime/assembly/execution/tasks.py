"""Kernels, or the reference, that together add up one result."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from mcfc.codegen.kernel import Kernel
from mcfc.forms.preprocessing import IntegralData
from mcfc.runtime.assembly.execution.terms import KernelTerm
from mcfc.runtime.assembly.execution.values import Inputs
from mcfc.runtime.assembly.indexing.domains import Portion
from mcfc.runtime.assembly.indexing.entities import Entities
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.roofline import Cost


class Work(NamedTuple):
    """Some of the entities of a form's integral, which is its `number`-th."""

    number: int
    integral: IntegralData
    portion: Portion

    @property
    def entities(self) -> Entities:
        return self.portion.entities

    def narrowed(self, chosen: np.ndarray) -> Work | None:
        portion = self.portion.narrowed(chosen)
        return None if portion is None else self._replace(portion=portion)


class Term(Protocol):
    def run(self, output: Array | None, inputs: Inputs) -> float:
        """Add to the output. Without one, return the integral."""


@dataclass(frozen=True)
class Task:
    terms: list[tuple[Work, Term]]
    #: Makes a term for some samples of one for a single sample.
    sampled: Callable[[Work, KernelTerm, int], KernelTerm] | None = None
    _for_samples: dict[int, KernelTerm] = field(default_factory=dict)

    @property
    def kernels(self) -> list[Kernel]:
        return list({work.number: term.kernel for work, term in self.terms if isinstance(term, KernelTerm)}.values())

    def cost(self, entries: int) -> Cost:
        """Count the work of a run that gives some entries. Dof maps, vectors and stored data are read once."""
        flops: Counter[int] = Counter()
        arrays: dict[Hashable, int] = {}
        for work, term in self.terms:
            if isinstance(term, KernelTerm):
                flops[work.number] += term.kernel.flops * len(work.entities)
                arrays |= term.compulsory_bytes()
                arrays["output"] = entries * np.dtype(term.dtype).itemsize
        return Cost(flops.total(), sum(arrays.values()), tuple(flops.values()))

    def _run_samples(self, output: Array, inputs: Inputs) -> None:
        """An integral that is the same for all samples is computed once."""
        common = None
        for n, (work, term) in enumerate(self.terms):
            assert isinstance(term, KernelTerm) and self.sampled is not None
            device = term.device
            if not term.reads_samples(inputs):
                common = device.zeros(output.size // inputs.samples, output.dtype) if common is None else common
                term.run(common, inputs)
                continue
            if n not in self._for_samples or self._for_samples[n].samples != inputs.samples:
                self._for_samples[n] = self.sampled(work, term, inputs.samples)
            self._for_samples[n].run(output, inputs)
        if common is not None:
            device.add_to_each(output, common)

    def run(self, output: Array | None, inputs: Inputs, is_zero: bool = False) -> float:
        """Add to the output, which need not be read if it `is_zero`. Without one, return this rank's integral."""
        if inputs.samples > 1:
            assert output is not None
            self._run_samples(output, inputs)
            return 0.0
        total = 0.0
        for n, (work, term) in enumerate(self.terms):
            if work.portion.late:
                inputs.wait()
            is_first = is_zero and n == 0
            total += term.run(output, inputs, is_first) if isinstance(term, KernelTerm) else term.run(output, inputs)
        inputs.wait()
        return float(total)

    def write(self, output: Array, inputs: Inputs, device: Device) -> None:
        """Write the result into an output that holds anything."""
        first = self.terms[0][1] if self.terms and inputs.samples == 1 else None
        if not isinstance(first, KernelTerm) or first.written < output.size:
            device.fill(output, 0)
        self.run(output, inputs, is_zero=True)
