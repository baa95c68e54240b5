"""Shorter builds on the PoCL that the wheel brings.

It spends a quarter of a second on Clang's header of built-in functions for each source, and half a second on loading
their code once in each process.
"""

from __future__ import annotations

import re
import uuid

#: With this macro PoCL leaves the header out.
_NO_HEADER = "-D_OPENCL_H_"
_ARITIES = dict.fromkeys("sqrt exp log fabs erf sin cos tan asin acos atan sinh cosh tanh".split(), 1) | {
    "pow": 2,
    "atan2": 2,
}
_IDS = ("get_group_id", "get_num_groups", "get_local_id")
_KEYWORDS = ("for", "if", "__attribute__", "_Pragma", "reqd_work_group_size")
_PURE = "__attribute__((overloadable, const))"


def is_bundled(version: str) -> bool:
    """Tell whether a platform's version is the one whose headers this module knows."""
    return "PoCL 3.0" in version


def without_header(source: str) -> tuple[str, list[str]]:
    """Return a source that declares its own built-ins, and its options. One that needs others is left as it is."""
    code = re.sub(r"/\*.*?\*/", "", source, flags=re.S)
    defined = re.findall(
        r"^(?:#define|KERNEL|FUNCTION \w+|__kernel .* void|static .*? \w+|MCFC_[A-Z]+) (\w+)\(", code, re.M
    )
    for parameters in re.findall(r"^#define \w+\((.*?)\)", code, re.M):
        defined += parameters.split(", ")
    called = set(re.findall(r"\b(?!__builtin_)(\w+)\(", code)).difference(defined, _KEYWORDS)
    if not called <= {*_ARITIES, *_IDS}:
        return source, []
    vectors = sorted(set(re.findall(r"\b(double|float|long|int)(2|4|8|16)\b", code)))
    reals = ["float", "double", *(kind + width for kind, width in vectors if kind in ("float", "double"))]
    lines = [
        "#pragma OPENCL EXTENSION cl_khr_fp64 : enable",
        "#define INFINITY __builtin_inff()",
        *(f"typedef {kind} {kind}{width} __attribute__((ext_vector_type({width})));" for kind, width in vectors),
        *(f"unsigned long {_PURE} {name}(unsigned int);" for name in _IDS),
        *(
            f"{real} {_PURE} {name}({', '.join([real] * arity)});"
            for name, arity in _ARITIES.items()
            if name in called
            for real in reals
        ),
    ]
    return "\n".join([*lines, "#line 1", source]), [_NO_HEADER]


def unseen_source() -> str:
    """Return an empty kernel that is not in PoCL's cache, so that building it loads the built-ins' code."""
    return f"__kernel void k{uuid.uuid4().hex}() {{}}"
