"""Fixed kernels, written once in C with macros for what differs between the languages."""

from __future__ import annotations

from importlib import resources
from typing import NamedTuple

import numpy as np

from mcfc.codegen.spec.dialects import Dialect


class Library(NamedTuple):
    """Files that are built as one program, once one of its kernels is needed. Each is a package and a name."""

    files: tuple[tuple[str, str], ...]
    #: Lines that come before them.
    definitions: str = ""

    def adding(self, package: str, *names: str) -> Library:
        return self._replace(files=(*self.files, *((package, name) for name in names)))

    def defining(self, **macros: object) -> Library:
        lines = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        return self._replace(definitions=self.definitions + lines)


#: The macros for sums and for prefetching, without any kernel.
BASICS = Library(()).adding(__package__, "basics.c")
COLLECTING = BASICS.adding(__package__, "collecting.c")
VECTORS = COLLECTING.adding(__package__, "vectors.c", "reductions.c", "sparse.c")
SAMPLES = BASICS.adding(__package__, "samples.c")
PATTERNS = Library(()).adding(__package__, "patterns.c")


def library_source(library: Library, dialect: Dialect, dtype: np.dtype, block: int) -> str:
    """`block` is the threads of a work-group. COUNT stands for the first parameter of each kernel, `int n`."""
    real = np.finfo(dtype).dtype.name
    # Neighbouring threads of a GPU take neighbouring entries. A core of a CPU takes a range.
    loop = "i = (item); i < (n); i += (items)"
    if block == 1:
        loop = "i = (n) * (index_t)(item) / (items), last = (n) * ((index_t)(item) + 1) / (items); i < last; ++i"
    macros = {
        "KERNEL": dialect.kernel_start((block, 1)),
        "FUNCTION": dialect.function,
        "COUNT": ", ".join([*dialect.launch_parameters, "int n"]),
        "GLOBAL": dialect.global_,
        "RESTRICT": dialect.restrict,
        "SHARED": dialect.local,
        "BARRIER": dialect.local_barrier if block > 1 else "",
        "GLOBAL_BARRIER": dialect.global_barrier if block > 1 else "",
        "BLOCK": block,
        "IS_COMPLEX": int(dtype.kind == "c"),
        "THREAD": f"((int){dialect.thread[0]})" if dialect.thread and block > 1 else "0",
        "GROUP": f"((int){dialect.group})",
        "GROUPS": f"((int){dialect.groups})",
        "ITEM": "((index_t)GROUP * BLOCK + THREAD)",
        "ITEMS": "((index_t)GROUPS * BLOCK)",
        "ROLLED": f'_Pragma("{dialect.unroll_by.format(1)}")',
        "UNROLLED": f'_Pragma("{dialect.unroll}")',
        "SHARE(i, n, item, items)": f"for (index_t {loop})",
        "EACH(i, n)": "SHARE(i, n, ITEM, ITEMS)",
    }
    if dialect.float32_suffix:
        suffix = dialect.float32_suffix * (real == "float32")
        macros |= {name: f"__builtin_{name}{suffix}" for name in ("sqrt", "fabs")}
    definitions = "".join(f"#define {name} {text}\n" for name, text in macros.items())
    files = (resources.files(package).joinpath(name).read_text(encoding="utf-8") for package, name in library.files)
    return dialect.types(real) + definitions + library.definitions + "\n".join(files)
