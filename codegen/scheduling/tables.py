"""Which tables are part of a kernel's source, and which are passed to it."""

from __future__ import annotations

from mcfc.codegen.scheduling.builder import loopy_argument
from mcfc.codegen.scheduling.plain import Lowered
from mcfc.codegen.scheduling.tags import ByThread
from mcfc.codegen.spec.arguments import Input, Role, Subject
from mcfc.codegen.spec.dialects import DIALECTS
from mcfc.codegen.spec.request import Request

#: Bytes of tables in a source. They go to constant memory, of which NVIDIA has 64 KiB and OpenCL promises as much.
_EMBEDDED_BYTES = 2**15


def with_tables_placed(lowered: Lowered, request: Request) -> Lowered:
    """Make arguments of the tables that do not fit, and of those that constant memory would serve badly.

    CUDA can keep the latter in its source, in global memory. So does a kernel for export, to be simple to call.
    """
    kernel = lowered.kernel
    tables = [variable for variable in kernel.temporary_variables.values() if variable.initializer is not None]
    dialect = DIALECTS[request.target]
    has_one_space = dialect.cached == dialect.constant
    passed = []
    room = _EMBEDDED_BYTES
    for table in sorted(tables, key=lambda table: table.initializer.size):
        values = table.initializer
        is_slow = bool(table.tags_of_type(ByThread)) and has_one_space and request.device is not None
        if values.nbytes <= room and not is_slow:
            room -= values.nbytes
        else:
            subject = Subject(name=table.name)
            meaning = "a table of constants"
            passed.append(Input(table.name, Role.TABLE, subject, values.dtype.name, values.shape, meaning, values))
    names = {given.name for given in passed}
    kernel = kernel.copy(
        args=[*kernel.args, *map(loopy_argument, passed)],
        temporary_variables={name: x for name, x in kernel.temporary_variables.items() if name not in names},
    )
    inputs = [given for given in lowered.inputs if given.name in kernel.arg_dict]
    return Lowered(kernel, inputs + passed)
