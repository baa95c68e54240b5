"""The stages from a request to a kernel."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np
import pymbolic.primitives as p

from mcfc import limits
from mcfc.algorithms.degree import is_affine
from mcfc.codegen import targets
from mcfc.codegen.basis import basis_of
from mcfc.codegen.blocks import Block, Result, find_blocks
from mcfc.codegen.bodies import staged, stored, sum_factorised, unrolled
from mcfc.codegen.bodies.common import varying_among
from mcfc.codegen.compression import compressed
from mcfc.codegen.description import header
from mcfc.codegen.frame import Frame
from mcfc.codegen.kernel import Kernel, Request
from mcfc.codegen.layout import layout_of
from mcfc.codegen.program import BATCH, GROUP, LANE, Builder
from mcfc.codegen.pullback import Pullback
from mcfc.codegen.scatter import scatter, written_entries
from mcfc.codegen.schedules import Schedule
from mcfc.codegen.tables import Interpolant, Part, Points, Source, Table
from mcfc.elements.classes import FiniteElement
from mcfc.errors import UnsupportedError

_BODIES: dict[str, Any] = {"unrolled": unrolled, "staged": staged, "sum-factorised": sum_factorised}
#: Operations up to which a body is unrolled by default, and on request.
_UNROLL = {"lanes": 1500, "threads": 700, "forced": 20000}
#: Bytes of arrays for a batch on a CPU's stack, for a GPU thread, and in a GPU's shared memory.
_FAST_BYTES = {"lanes": 2**19, "threads": 2**14, "teams": 2**15}
_THREADS_PER_BLOCK = 128


class _Analysis:
    """A request's terms on the reference cell, and the blocks that its body is to compute."""

    def __init__(self, request: Request, compress: bool) -> None:
        self.request, integral, job = request, request.integral, request.job
        arity = len(integral.arguments)
        self.operand = 0 if request.transpose else 1
        self.axes = [1 - self.operand] if job.startswith(("a", "d")) else list(range(arity))
        entries = math.prod(
            len(integral.sides) * layout_of(integral.arguments[n].ufl_element()).size for n in self.axes
        )
        if entries > limits.ELEMENT_TENSOR:
            raise UnsupportedError(
                f"an element tensor of {entries} entries is past the limit of "
                f"{limits.ELEMENT_TENSOR}; use a matrix-free operator"
            )
        dual = layout_of(integral.arguments[0].ufl_element()).fields[0].basis if job == "interpolate" else None
        self.points = Points(integral, dual)
        pullback = Pullback(
            integral,
            self.points,
            request.dtype,
            self.operand if job == "action" and not compress else None,
            dual is not None,
        )
        self.terms, self.names = pullback.terms(), pullback.names
        if not arity:  # a functional is the vector for a constant test function
            one = Table(basis_of(FiniteElement("DG", integral.domain.cell, 0)))
            self.terms = {(Interpolant(Source("argument"), Part("", 0, 0), one),): f for f in self.terms.values()}
        self.stash, self.stash_size = stored.stash_layout(self.points, self.terms) if "factors" in job else ({}, 0)
        shorter = compressed(self.points, self.terms) if compress else None
        self.is_compressed = shorter is not None
        self.points, self.terms = shorter or (self.points, self.terms)
        if job == "apply_factors" or compress:
            self.terms = stored.applied_terms(self.terms, self.stash, self.operand)

    def blocks(self) -> list[Block]:
        return find_blocks(self.terms, self.request.job == "diagonal")

    def schedule(self, body: str) -> Schedule:
        """Make the choices that the request leaves open."""
        request, points, blocks = self.request, self.points, self.blocks()
        mapping, width = request.schedule.mapping, request.schedule.width
        tensor = bool(blocks) and sum_factorised.applies(request, points, blocks)
        largest = max((max(block.shape) for block in blocks), default=1)
        limit = _UNROLL["forced" if body else "lanes" if mapping == "lanes" else "threads"]
        plain = request.job in ("store_factors", "apply_matrices") or (mapping == "teams" and width)
        if body in ("", "unrolled") and not plain and not (tensor and not body and largest > 8):
            if unrolled.size(points, blocks) <= limit:
                body, mapping = "unrolled", "threads" if mapping == "teams" else mapping
            else:
                body = ""
        if body != "unrolled" or plain:
            body = "sum-factorised" if tensor and body != "staged" and points.count > 1 else "staged"
        if not width and mapping == "lanes":
            width = min(16, request.vector_bytes // np.dtype(request.dtype).itemsize)
        elif not width and mapping == "teams":
            lines = round(points.count ** (1 - 1 / points.cell.tdim)) if body == "sum-factorised" else 0
            width = min(128, lines) or min(64, 2 ** math.ceil(math.log2(max(largest, points.count, 8) / 2)))
        # All cells add to a Real dof, and only the second pass keeps the digits of so long a sum.
        has_real = any(
            f.basis.shared_by_all for v in request.integral.arguments for f in layout_of(v.ufl_element()).fields
        )
        strategy = request.schedule.strategy or ("patches" if mapping == "lanes" and not has_real else "two-pass")
        if len(self.axes) not in (1, 2) or (len(self.axes) == 2 and request.coupling is None):
            strategy = "two-pass"
        return Schedule(mapping, width or _THREADS_PER_BLOCK, strategy, body)

    def _compute(self, frame: Frame, body: Any) -> list[Result]:
        job, blocks = self.request.job, self.blocks()
        frame.stash_size = self.stash_size
        if job == "store_factors":
            prepared = frame.prepare(self.stash)
            places: list[Any] = [
                (prepared[factor], frame.stash(True), *place.data) for factor, place in self.stash.items()
            ]
            staged.store_factors(frame, places, varying_among(self.points, prepared.values()), body.sweep)
            return []
        if job == "apply_matrices":
            return stored.apply_matrices(frame, blocks, self.operand)
        results = body.compute(frame, blocks) if blocks else []
        if job == "store_matrices":
            stored.store_matrices(frame, blocks, results)
        return results

    def program(self, schedule: Schedule, cells: int) -> tuple[Builder, int]:
        """Write the kernel for batches of `cells` entities. Also return the entries that an entity adds or stores."""
        request, mapping = self.request, schedule.mapping
        budget = _FAST_BYTES[mapping] // np.dtype(request.dtype).itemsize // (1 if mapping == "threads" else cells)
        builder = Builder(request.dtype, mapping, cells, schedule.width if mapping == "teams" else 1, budget)
        frame = Frame(builder, request, self.points, self.names)
        first = builder.input("first", "first", (), "int32", (), "the first batch of the launch")
        with contextlib.ExitStack() as stack:
            if mapping == "lanes":
                steps = builder.input("steps", "steps", (), "int32", (), "the batches that each work-group takes")
                stack.enter_context(builder.enter("step", steps))
            builder.set_batch(first + (GROUP * steps + p.Variable("step") if mapping == "lanes" else GROUP))
            with builder.enter(LANE.name, cells) if mapping == "lanes" else contextlib.nullcontext():
                results = self._compute(frame, _BODIES[schedule.body])
            if request.job.startswith("store"):
                return builder, 0
            if mapping == "lanes":  # entities of one batch may share dofs, so they are written one by one
                builder.lane = p.Variable(builder.name("entity"))
                stack.enter_context(builder.enter(builder.lane.name, cells))
            counts = builder.input(
                "counts",
                "counts",
                (),
                "int32",
                (None,),
                "how many entities each batch holds; the places after them repeat a valid entity, and write nothing",
            )
            stack.enter_context(builder.when(p.Comparison(builder.lane, "<", p.Subscript(counts, (BATCH,)))))
            scatter(frame, self.axes, results, schedule.strategy)
        return builder, written_entries(frame, self.axes, results)

    def cells(self, schedule: Schedule) -> int:
        """Return the entities in a batch: for teams, as many as a block's threads and shared memory allow."""
        if schedule.mapping != "teams" or self.request.cells:
            return self.request.cells or schedule.width
        needed = self.program(schedule, 1)[0].storage * np.dtype(self.request.dtype).itemsize
        most = max(1, min(_THREADS_PER_BLOCK // schedule.width, _FAST_BYTES["teams"] // max(needed, 1)))
        return 2 ** int(math.log2(most))


def _bytes(builder: Builder, entries: int) -> int:
    itemsize = np.dtype(builder.dtype).itemsize
    streamed = sum(
        x.per_batch * np.dtype(x.dtype).itemsize
        for x in builder.inputs.values()
        if len(x.shape) > 1 and x.role not in ("output", "scratch", "table")
    )
    return streamed // builder.cells + itemsize * (builder.gathered + entries)


class _Candidate:
    """One way to write a kernel."""

    def __init__(self, analysis: _Analysis, body: str) -> None:
        self.schedule = analysis.schedule(body)
        self.builder, self.entries = analysis.program(self.schedule, analysis.cells(self.schedule))
        #: Long unrolled code for a vector spills, and loads each literal, so that a flop there costs more.
        self.spills = self.schedule.body == "unrolled" and len(analysis.axes) == 1 and self.builder.flops > 1000
        self.cost = self.builder.flops * (1.7 if self.spills else 1)


def _cheapest(request: Request) -> _Candidate:
    analyses, integral, candidates = [_Analysis(request, False)], request.integral, []
    if request.job in ("action", "apply_factors") and integral.kind == "cell" and is_affine(integral.domain):
        bilinear = _Analysis(request, True)
        analyses += [bilinear] if bilinear.is_compressed or request.job == "action" else []
    for analysis in analyses:
        candidates.append(_Candidate(analysis, request.schedule.body))
        if candidates[-1].spills and request.schedule.mapping == "lanes" and not request.schedule.body:
            candidates.append(_Candidate(analysis, "staged"))
    return min(candidates, key=lambda candidate: candidate.cost)


def generate(request: Request) -> Kernel:
    best = _cheapest(request)
    schedule, builder, entries = best.schedule, best.builder, best.entries
    loopy, inputs = targets.to_loopy(builder, request.name, request.target)
    kernel = Kernel(
        request.name,
        "",
        builder.flops,
        schedule,
        builder.cells,
        builder.team,
        inputs,
        _bytes(builder, entries),
        request,
        loopy,
    )
    return kernel.replace(source=header(kernel) + targets.to_source(loopy, in_order=True))


def reprint(kernel: Kernel, transformed: Any) -> str:
    targets.check_interface(kernel, transformed)
    return header(kernel) + targets.to_source(transformed)
