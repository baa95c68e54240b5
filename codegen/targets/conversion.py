"""Programs as loopy kernels."""

from __future__ import annotations

import itertools
import math
from typing import Any

import islpy as isl
import loopy as lp
import numpy as np
import pymbolic.primitives as p
from constantdict import constantdict
from loopy.codegen import generate_code_for_a_single_kernel
from loopy.kernel.data import GroupInameTag, Iname, LocalInameTag
from loopy.schedule import Barrier, CallKernel, EnterLoop, LeaveLoop, ReturnFromKernel, RunInstruction
from loopy.types import to_loopy_type
from pytools.graph import compute_topological_order

from mcfc.codegen.kernel import Input, Kernel
from mcfc.codegen.program import GROUP, LANE, MEMBER, Builder, Loop, Statement
from mcfc.codegen.targets.target import Target
from mcfc.errors import InputError

#: Bytes of tables that go into the source, and so into constant memory, of which NVIDIA has 64 KiB.
_EMBEDDED_BYTES = 2**15
#: Bytes of tables that a team copies to shared memory, and of all the shared memory that every GPU has for a block.
_SHARED_BYTES, _BLOCK_BYTES = 2**14, {"cuda": 3 * 2**14, "opencl": 2**15}
_ROLES = ("output", "stash_out", "first", "steps", "counts", "coordinates", "operand", "coefficient", "constants")
_SPACES = {"private": lp.AddressSpace.PRIVATE, "local": lp.AddressSpace.LOCAL}


def _place_tables(builder: Builder, language: str) -> tuple[dict[str, Any], list[Input], list[Statement]]:
    """Put small tables in the source and large ones in arguments. Teams first copy small ones to shared memory."""
    temporaries, inputs, copies = {}, [], []
    arrays = sum(
        np.dtype(t.dtype).itemsize * math.prod(t.shape) for t in builder.temporaries.values() if t.space == "local"
    )
    embedded, shared = (
        _EMBEDDED_BYTES,
        min(_SHARED_BYTES, _BLOCK_BYTES[language] - arrays) if builder.mapping == "teams" else 0,
    )
    threads, thread = builder.cells * builder.team, MEMBER * builder.cells + LANE
    for name, values in sorted(builder.tables.items(), key=lambda item: item[1].size):
        if values.nbytes <= shared and values.size > 16:
            shared -= values.nbytes
            temporaries[name] = lp.TemporaryVariable(name, values.dtype, values.shape, _SPACES["local"], order="C")
            local, shape, name, values = name, values.shape, builder.name(name + "_source"), values.ravel()
            loop = Loop(builder.name("copy"), -(-values.size // threads))
            flat = p.Variable(loop.name) * threads + thread
            index = tuple(flat // int(np.prod(shape[k + 1 :])) % n for k, n in enumerate(shape))
            copies.append(
                Statement(
                    p.Subscript(p.Variable(local), index),
                    p.Subscript(p.Variable(name), (flat,)),
                    (loop,),
                    (p.Comparison(flat, "<", values.size),),
                )
            )
        if values.nbytes <= embedded:
            embedded -= values.nbytes
            temporaries[name] = lp.TemporaryVariable(
                name, values.dtype, values.shape, lp.AddressSpace.GLOBAL, initializer=values, read_only=True, order="C"
            )
        else:
            inputs.append(
                Input(name, "table", (name,), values.dtype.name, values.shape, "a table of constants", values)
            )
    return temporaries, inputs, copies + [Statement(None, None, ())] * bool(copies)


def _argument(given: Input, atomic: bool) -> Any:
    if not given.shape:
        return lp.ValueArg(given.name, np.dtype(given.dtype))
    return lp.GlobalArg(
        given.name,
        np.dtype(given.dtype),
        shape=given.shape,
        order="C",
        is_input=True,
        is_output=given.written,
        for_atomic=atomic and given.role == "output",
    )


def _domain(name: str, count: Any) -> isl.BasicSet:
    return isl.BasicSet(f"{'' if isinstance(count, int) else f'[{count}] -> '}{{ [{name}]: 0 <= {name} < {count} }}")


def to_loopy(builder: Builder, name: str, language: str) -> tuple[Any, tuple[Input, ...]]:
    """Return the translation unit and its arguments. Each instruction depends on the one before."""
    temporaries, tables, copies = _place_tables(builder, language)
    statements = copies + builder.statements
    inputs = sorted([*builder.inputs.values(), *tables], key=lambda x: (*_ROLES, x.role).index(x.role))
    for label, t in builder.temporaries.items():
        temporaries[label] = lp.TemporaryVariable(label, np.dtype(t.dtype), t.shape, _SPACES[t.space], order="C")
    hardware: dict[str, tuple[Any, Any]] = {GROUP.name: (2**31 - 1, GroupInameTag(0))}
    if builder.mapping != "lanes":
        hardware[LANE.name] = builder.cells, LocalInameTag(0)
    if builder.mapping == "teams":
        hardware[MEMBER.name] = builder.team, LocalInameTag(1)
    scratch = any(given.role in ("scratch", "stash_out") for given in inputs)
    instructions: list[Any] = []
    for n, statement in enumerate(statements):
        shared = {
            "id": f"s{n}",
            "depends_on": frozenset([f"s{n - 1}"] if n else []),
            "depends_on_is_final": True,
            "within_inames": frozenset([*hardware, *(loop.name for loop in statement.loops)]),
            "within_inames_is_final": True,
        }
        if statement.target is None:
            instructions.append(
                lp.BarrierInstruction(synchronization_kind="local", mem_kind="global" if scratch else "local", **shared)
            )
        else:
            atomicity = (lp.AtomicUpdate(statement.target.aggregate.name),) if statement.atomic else ()
            instructions.append(
                lp.Assignment(
                    statement.target,
                    statement.value,
                    atomicity=atomicity,
                    predicates=frozenset(statement.conditions),
                    **shared,
                )
            )
    loops = {loop.name: loop for statement in statements for loop in statement.loops}
    counts = {label: count for label, (count, _) in hardware.items()} | {label: x.count for label, x in loops.items()}
    inames = {label: Iname(label, frozenset(hardware[label][1:] if label in hardware else ())) for label in counts}
    target = Target(
        language,
        builder.dtype,
        builder.cells if builder.mapping == "lanes" else 0,
        tuple(label for label, loop in loops.items() if loop.unroll),
    )
    kernel = lp.LoopKernel(
        [_domain(*item) for item in counts.items()],
        instructions,
        [_argument(given, any(s.atomic for s in statements)) for given in inputs],
        assumptions=isl.BasicSet("[steps] -> { : steps > 1 }" if builder.mapping == "lanes" else "{ : }"),
        temporary_variables=temporaries,
        substitutions={},
        inames=inames,
        name=name,
        target=target,
        tags=frozenset(),
        index_dtype=to_loopy_type(np.int32),
        # loopy cannot see that `batch` and the dof maps keep the groups' writes apart.
        silenced_warnings=[
            f"write_race({x.id})" for x in instructions if set(x.assignee_var_names()) & set(builder.inputs)
        ],
        loop_priority=frozenset(tuple(loop.name for loop in s.loops) for s in statements if len(s.loops) > 1),
        options=lp.Options(
            enforce_variable_access_ordered="no_check",
            enforce_array_bounds="no_check",
            insert_gbarriers=False,
            check_dep_resolution=False,
        ),
    )
    return lp.make_program(kernel).with_entrypoints(name), tuple(inputs)


def _linearise(kernel: Any) -> Any:
    """Order the instructions by their dependencies and open loops as they need them. loopy's own search is slow."""
    position = {insn.id: n for n, insn in enumerate(kernel.instructions)}
    users: dict[str, list[str]] = {label: [] for label in position}
    for insn in kernel.instructions:
        for earlier in insn.depends_on:
            users[earlier].append(insn.id)
    ordered = [kernel.id_to_insn[label] for label in compute_topological_order(users, key=position.__getitem__)]
    parallel = {label for label in kernel.inames if kernel.iname_tags_of_type(label, (GroupInameTag, LocalInameTag))}
    last = {label: n for n, insn in enumerate(ordered) for label in insn.within_inames}
    depth = {label: k for nest in sorted(kernel.loop_priority, key=len) for k, label in enumerate(nest)}
    items, open_loops = [CallKernel(kernel_name=kernel.name)], list[str]()
    for insn in ordered:
        needed = insn.within_inames - parallel
        while not needed.issuperset(open_loops):
            items.append(LeaveLoop(iname=open_loops.pop()))
        for label in sorted(needed.difference(open_loops), key=lambda x: (-last[x], depth.get(x, 0), x)):
            items.append(EnterLoop(iname=label))
            open_loops.append(label)
        if isinstance(insn, lp.BarrierInstruction):
            items.append(
                Barrier(comment="", synchronization_kind="local", mem_kind=insn.mem_kind, originating_insn_id=insn.id)
            )
        else:
            items.append(RunInstruction(insn_id=insn.id))
    items += [*(LeaveLoop(iname=label) for label in open_loops[::-1]), ReturnFromKernel(kernel_name=kernel.name)]
    return kernel.copy(linearization=items, state=lp.KernelState.LINEARIZED)


def to_source(unit: Any, in_order: bool = False) -> str:
    """Print a translation unit. One that is not known to be `in_order` goes through loopy's own scheduling."""
    if in_order:
        kernel = _linearise(unit.default_entrypoint)
    else:
        try:
            unit = lp.linearize(lp.preprocess_program(unit))
        except (lp.LoopyError, RuntimeError) as error:
            raise InputError(f"loopy cannot schedule the transformed kernel: {error}") from None
        kernel = unit.default_entrypoint
    # No kernel calls another, and loopy would spend most of its time hashing a table of callables that holds this one.
    result = generate_code_for_a_single_kernel(kernel, constantdict(), kernel.target, True)
    preambles = dict(sorted(result.device_preambles))
    return (
        "\n".join(itertools.chain(preambles.values(), (str(program.ast) for program in result.device_programs))) + "\n"
    )


def check_interface(original: Kernel, unit: Any) -> None:
    """Raise unless a transformed kernel is called and launched as the original is."""
    if not isinstance(unit, lp.TranslationUnit):
        raise InputError(f"expected a transformed kernel.loopy, not {type(unit).__name__}")

    def interface(unit: Any) -> Any:
        kernel = unit.default_entrypoint
        sizes = kernel.get_grid_size_upper_bounds_as_exprs(unit.callables_table)
        return kernel.name, kernel.target, [(a.name, getattr(a, "shape", ())) for a in kernel.args], sizes

    if interface(unit) != interface(original.loopy):
        raise InputError("a transformed kernel must keep its name, target, arguments and work-group shape")
