"""The loopy target for all languages. They differ in the words of one table.

loopy's stock targets call functions one vector lane at a time, and type some literals as float32.
"""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Iterator
from typing import Any

import cgen
import loopy as lp
import numpy as np
from constantdict import constantdict
from loopy.codegen import CodeGenerationState
from loopy.kernel.data import GroupInameTag, IlpBaseTag, LocalInameTag
from loopy.target.c import CFamilyASTBuilder, CFamilyTarget

from mcfc.codegen.scheduling.tags import GROUP_INDEX, LANE, THREAD_INDICES, ByThread, OverSamples, Rolled, Unrolled
from mcfc.codegen.spec.dialects import C_TYPES, DIALECTS, Dialect
from mcfc.codegen.targets.helpers import FUNCTIONS, Helpers
from mcfc.codegen.targets.printer import Binding, Printer, literal
from mcfc.codegen.targets.vectorising import Vectors

_LINE_WIDTH = 100


class _Function(lp.ScalarCallable):
    """A function from reals to a real."""

    def with_types(self, types: Any, context: Any) -> Any:
        known = [dtype for position, dtype in types.items() if position >= 0]
        if not known or None in known:
            return self.copy(arg_id_to_dtype=constantdict(types)), context
        return self.copy(name_in_target=self.name, arg_id_to_dtype=constantdict({**types, -1: known[-1]})), context


class Target(CFamilyTarget):
    """With `lanes`, the loop over `lane` is printed as arithmetic on vectors, where that is the same.

    With `blocks`, CUDA's compiler is told to use no more registers than let so many blocks be resident.
    With `is_function` it prints a function for the caller's own kernel, without the helpers that it needs.
    """

    hash_fields = comparison_fields = ("language", "dtype", "lanes", "blocks", "is_function")
    #: These two are known only once the kernel is printed.
    vectors = Vectors()
    block = (1, 1)

    def __init__(self, language: str, dtype: str, lanes: int = 1, blocks: int = 0, is_function: bool = False) -> None:
        super().__init__()
        self.is_function = is_function
        self.language = language
        self.dtype = dtype
        self.lanes = lanes
        self.blocks = blocks

    def printing(self, vectors: Vectors, block: tuple[int, int]) -> Target:
        target = copy.copy(self)
        target.vectors = vectors
        target.block = block
        return target

    @property
    def helpers(self) -> Helpers:
        return Helpers(self.language, self.dtype, self.vectors.lanes)

    def split_kernel_at_global_barriers(self) -> bool:
        return True

    def get_device_ast_builder(self) -> CFamilyASTBuilder:
        return _Builder(self)

    def type_of(self, variable: lp.TemporaryVariable | lp.ArrayArg | lp.ValueArg) -> str:
        name = variable.dtype.numpy_dtype.name
        is_vector = variable.name in self.vectors.with_axis or variable.name in self.vectors.without_axis
        if name == "bool":
            return "mask" if is_vector else DIALECTS[self.language].boolean
        if name.startswith("float") and is_vector:
            return "realv" if isinstance(variable, lp.TemporaryVariable) else "stored_realv"
        if name.startswith("float"):
            return "real"
        return C_TYPES[name]


def _extent(variable: lp.TemporaryVariable) -> int:
    return 1 + sum((size - 1) * tag.stride for size, tag in zip(variable.shape, variable.dim_tags, strict=True))


def _initializer(table: lp.TemporaryVariable) -> str:
    """Print a table's entries where its strides put them."""
    flat = np.zeros(_extent(table), table.initializer.dtype)
    offsets = np.tensordot([tag.stride for tag in table.dim_tags], np.indices(table.shape), 1)
    flat[offsets] = table.initializer
    entries = list(map(literal, flat))
    width = max(1, _LINE_WIDTH // max(map(len, entries)))
    return "{\n  " + ",\n  ".join(", ".join(entries[n : n + width]) for n in range(0, len(entries), width)) + "}"


class _Builder(CFamilyASTBuilder):
    target: Target

    @property
    def dialect(self) -> Dialect:
        dialect = DIALECTS[self.target.language]
        return dialect.for_functions() if self.target.is_function else dialect

    @property
    def known_callables(self) -> dict[str, lp.ScalarCallable]:
        return {name: _Function(name) for name in FUNCTIONS}

    def preamble_generators(self) -> list[Any]:
        def generate(info: Any) -> Iterator[tuple[str, str]]:
            calls = {x.code.partition("(")[0] for x in info.kernel.instructions if isinstance(x, lp.CInstruction)}
            yield "helpers", self.target.helpers.preamble(calls.union(info.seen_functions))

        return [] if self.target.is_function else [generate]

    def get_expression_to_code_mapper(self, state: CodeGenerationState) -> Printer:
        return Printer(state)

    def _parameter(self, argument: lp.ArrayArg | lp.ValueArg) -> str:
        kind = self.target.type_of(argument)
        if isinstance(argument, lp.ValueArg):
            return f"const {kind} {argument.name}"
        const = "" if argument.is_output else "const "
        # Through a workspace, the threads of a team pass values to each other.
        is_shared = argument.for_atomic or (
            argument.is_output and self.target.block[1] > 1 and argument.name != "output"
        )
        restrict = "" if is_shared else self.dialect.restrict + " "
        return f"{self.dialect.global_}{const}{kind} *{restrict}{argument.name}"

    def get_function_declaration(self, state: CodeGenerationState, result: Any, index: int) -> Any:
        start = self.dialect.kernel_start(self.target.block, self.target.blocks)
        parameters = ",\n  ".join([*self.dialect.launch_parameters, *map(self._parameter, state.kernel.args)])
        return [], cgen.Line(f"{start} {state.kernel.name}(\n  {parameters})")

    def _tables(self, kernel: lp.LoopKernel) -> list[str]:
        tables = [x for _, x in sorted(kernel.temporary_variables.items()) if x.initializer is not None]
        declarations = [f"{self.target.type_of(table)} {table.name}[{_extent(table)}]" for table in tables]
        if len(tables) >= (self.dialect.constant_variables or math.inf):
            members = "".join(f"  {declaration};\n" for declaration in declarations)
            values = ", ".join(map(_initializer, tables))
            names = [f"#define {table.name} tables.{table.name}" for table in tables]
            return [f"{self.dialect.constant} struct {{\n{members}}} tables = {{{values}}};", *names]
        spaces = [self.dialect.cached if table.tags_of_type(ByThread) else self.dialect.constant for table in tables]
        rows = zip(spaces, declarations, tables, strict=True)
        return [f"{space} {declaration} = {_initializer(table)};" for space, declaration, table in rows]

    def get_function_definition(self, state: CodeGenerationState, result: Any, index: int, head: Any, body: Any) -> Any:
        body = body if isinstance(body, cgen.Block) else cgen.Block([body])
        return cgen.Collection([*map(cgen.Line, self._tables(state.kernel)), cgen.Line(), head, body])

    def _hardware_indices(self, kernel: lp.LoopKernel) -> list[str]:
        indices = {}
        for name in kernel.inames:
            for tag in kernel.iname_tags_of_type(name, LocalInameTag):
                if self.dialect.thread is None:
                    raise NotImplementedError(f"in this target a work-group is one thread, so no loop can be {tag}")
                indices[THREAD_INDICES[tag.axis]] = self.dialect.thread[tag.axis]
            if kernel.iname_tags_of_type(name, GroupInameTag):
                indices[GROUP_INDEX] = self.dialect.group
        offsets = []
        for samples in kernel.tags_of_type(OverSamples):
            indices[GROUP_INDEX] = f"{self.dialect.group} % {samples.groups}"
            offsets.append(f"const index_t sample = {self.dialect.group} / {samples.groups};")
            offsets += [f"{array} += sample * {stride};" for array, stride in samples.strides]
        return [f"const int {name} = {value};" for name, value in sorted(indices.items())] + offsets

    def get_temporary_decls(self, state: CodeGenerationState, index: int) -> list[cgen.Line]:
        lines = self._hardware_indices(state.kernel)
        scalars: dict[str, list[str]] = {}
        for name, variable in state.kernel.temporary_variables.items():
            if variable.initializer is not None:
                continue
            if variable.base_storage is not None or variable.address_space == lp.AddressSpace.GLOBAL:
                raise NotImplementedError(f"{name} shares its storage, or lies in global memory")
            space = self.dialect.local if variable.address_space == lp.AddressSpace.LOCAL else ""
            kind = space + self.target.type_of(variable)
            if variable.shape:
                lanes = self.target.vectors.lanes if name in self.target.vectors.with_axis else 1
                lines.append(f"{kind} {name}[{math.ceil(_extent(variable) / lanes)}];")
            else:
                scalars.setdefault(kind, []).append(name)
        for kind, names in scalars.items():
            lines += [f"{kind} {', '.join(names[n : n + 10])};" for n in range(0, len(names), 10)]
        return [*map(cgen.Line, lines), cgen.Line()]

    def emit_assignment(self, state: CodeGenerationState, instruction: lp.Assignment) -> cgen.Statement:
        on_vectors = self.target.vectors.lanes > 1 and LANE in instruction.within_inames
        return cgen.Statement(Printer(state, on_vectors).assignment(instruction))

    def emit_sequential_loop(
        self, state: CodeGenerationState, name: str, dtype: Any, low: Any, high: Any, body: Any, hints: Any
    ) -> Any:
        if name == LANE and self.target.vectors.lanes > 1:
            return body
        printer = Printer(state)
        end = f"{name} < {high + 1}" if isinstance(high, int) else f"{name} <= {printer.at(high, Binding.SUM)}"
        loop = cgen.For(f"int {name} = {printer(low)}", end, f"++{name}", body)
        if not hints and state.kernel.iname_tags_of_type(name, (Unrolled, IlpBaseTag)):
            hints = [self.emit_unroll_hint(None)]
        if not hints:
            hints = [self.emit_unroll_hint(tag.copies) for tag in state.kernel.iname_tags_of_type(name, Rolled)]
        return cgen.Collection([*hints, loop]) if hints else loop

    def emit_unroll_hint(self, value: int | None) -> cgen.Pragma:
        return cgen.Pragma(self.dialect.unroll_by.format(value) if value else self.dialect.unroll)

    def emit_initializer(self, state: CodeGenerationState, dtype: Any, name: str, value: Any, is_const: bool) -> Any:
        return cgen.Statement(f"const int {name} = {value}")

    def emit_barrier(self, synchronization: str, memory: str, comment: str) -> cgen.Statement:
        return cgen.Statement(self.dialect.global_barrier if memory == "global" else self.dialect.local_barrier)

    def emit_noop_with_comment(self, text: str) -> cgen.Line:
        """The instruction that starts a nest has the nest's title for its name."""
        title = re.sub(r"^.*=|(_\d+)?\)$", "", text).replace("_", " ")
        return cgen.Line(f"/* {title} */;")

    def process_ast(self, node: Any) -> Any:
        return node
