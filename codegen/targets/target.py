"""The loopy target for both languages. They differ in the words of one table.

With `lanes`, the loop over "lane" is not printed: its body becomes arithmetic on OpenCL vectors.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cgen
import loopy as lp
import numpy as np
from constantdict import constantdict
from loopy.target.c import CFamilyASTBuilder, CFamilyTarget

from mcfc.codegen.dialects import C_TYPES, DIALECTS
from mcfc.codegen.targets.helpers import FUNCTIONS, preamble
from mcfc.codegen.targets.printer import Printer, literal


class _Function(lp.ScalarCallable):
    """A function from reals to a real."""

    def with_types(self, types: Any, context: Any) -> Any:
        known = [dtype for position, dtype in types.items() if position >= 0]
        if not known or None in known:
            return self.copy(arg_id_to_dtype=constantdict(types)), context
        return self.copy(name_in_target=self.name, arg_id_to_dtype=constantdict({**types, -1: known[-1]})), context


class Target(CFamilyTarget):
    hash_fields = comparison_fields = ("language", "dtype", "lanes", "unrolled")

    def __init__(self, language: str, dtype: str, lanes: int, unrolled: tuple[str, ...]) -> None:
        super().__init__()
        self.language, self.dtype, self.lanes, self.unrolled = language, dtype, lanes, unrolled

    def split_kernel_at_global_barriers(self) -> bool:
        return True

    def get_device_ast_builder(self) -> Any:
        return _Builder(self)

    def is_vector(self, variable: Any) -> bool:
        """Tell whether a variable is declared as vectors: reals with one value for each lane."""
        if self.lanes < 2 or variable.dtype.numpy_dtype.kind not in "fb":
            return False
        if isinstance(variable, lp.TemporaryVariable):
            return variable.address_space == lp.AddressSpace.PRIVATE
        return len(getattr(variable, "shape", ())) > 1 and variable.shape[0] is None

    def type_of(self, variable: Any) -> str:
        name = variable.dtype.numpy_dtype.name
        if name == "bool":
            return "mask"
        return ("realv" if self.is_vector(variable) else "real") if name.startswith("float") else C_TYPES[name]


class _Builder(CFamilyASTBuilder):
    @property
    def dialect(self) -> Any:
        return DIALECTS[self.target.language]

    @property
    def known_callables(self) -> dict[str, Any]:
        return {name: _Function(name) for name in FUNCTIONS}

    def preamble_generators(self) -> list[Any]:
        def generate(info: Any) -> Iterator[tuple[str, str]]:
            yield "helpers", preamble(self.target, info.seen_functions)

        return [generate]

    def get_expression_to_code_mapper(self, state: Any) -> Any:
        return Printer(state)

    def get_function_declaration(self, state: Any, result: Any, index: int) -> Any:
        def declare(argument: Any) -> str:
            if isinstance(argument, lp.ValueArg):
                return f"const {self.target.type_of(argument)} {argument.name}"
            const = "" if argument.is_output else "const "
            restrict = "" if argument.for_atomic else self.dialect.restrict + " "
            return f"{self.dialect.global_}{const}{self.target.type_of(argument)} *{restrict}{argument.name}"

        _, block = state.kernel.get_grid_size_upper_bounds_as_exprs(state.callables_table)
        x, y = (*block, 1, 1)[:2]
        start = self.dialect.kernel.format(x=x, y=y, threads=x * y)
        arguments = ",\n  ".join(map(declare, state.kernel.args))
        return [], cgen.Line(f"{start} {state.kernel.name}(\n  {arguments})")

    def get_function_definition(self, state: Any, result: Any, index: int, declaration: Any, body: Any) -> Any:
        lines = []
        for name, table in sorted(state.kernel.temporary_variables.items()):
            if table.initializer is not None:
                entries = [literal(value) for value in table.initializer.ravel()]
                width = max(1, 100 // max(map(len, entries)))
                rows = ",\n  ".join(", ".join(entries[n : n + width]) for n in range(0, len(entries), width))
                lines.append(
                    f"{self.dialect.constant} {self.target.type_of(table)} {name}[{len(entries)}] = {{\n  {rows}}};"
                )
        body = body if isinstance(body, cgen.Block) else cgen.Block([body])
        return cgen.Collection([*map(cgen.Line, lines), cgen.Line(), declaration, body])

    def get_temporary_decls(self, state: Any, index: int) -> list[Any]:
        lines, scalars = [], dict[str, list[str]]()
        for name, variable in state.kernel.temporary_variables.items():
            kind = self.target.type_of(variable)
            if variable.initializer is None and variable.shape:
                size = int(np.prod(variable.shape)) // (self.target.lanes if self.target.is_vector(variable) else 1)
                space = self.dialect.local if variable.address_space == lp.AddressSpace.LOCAL else ""
                lines.append(f"{space}{kind} {name}[{size}];")
            elif variable.initializer is None:
                scalars.setdefault(kind, []).append(name)
        for kind, names in scalars.items():
            lines += [f"{kind} {', '.join(names[n : n + 10])};" for n in range(0, len(names), 10)]
        return [*map(cgen.Line, lines), cgen.Line()]

    def emit_assignment(self, state: Any, instruction: Any) -> Any:
        printer = Printer(state, self.target.lanes > 1 and "lane" in instruction.within_inames)
        return cgen.Statement(printer.assignment(instruction))

    def emit_sequential_loop(
        self, state: Any, name: str, dtype: Any, low: Any, high: Any, body: Any, hints: Any
    ) -> Any:
        if name == "lane" and self.target.lanes > 1:
            return body
        printer = Printer(state)
        end = f"{name} < {high + 1}" if isinstance(high, int) else f"{name} <= {printer(high)}"
        loop = cgen.For(f"int {name} = {printer(low)}", end, f"++{name}", body)
        hints = [cgen.Pragma("unroll")] if name in self.target.unrolled else hints
        return cgen.Collection([*hints, loop]) if hints else loop

    def emit_unroll_hint(self, value: Any) -> Any:
        return cgen.Pragma(f"unroll {value}" if value else "unroll")

    def emit_initializer(self, state: Any, dtype: Any, name: str, value: Any, is_const: bool) -> Any:
        return cgen.Statement(f"const int {name} = {value}")

    def emit_barrier(self, synchronization: str, memory: str, comment: str) -> Any:
        return cgen.Statement(self.dialect.barriers[memory == "global"])

    def process_ast(self, node: Any) -> Any:
        return node
