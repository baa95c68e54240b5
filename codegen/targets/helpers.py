"""The types and the functions that a kernel's source needs before it."""

from __future__ import annotations

from importlib import resources
from typing import Any

from mcfc.codegen.dialects import C_TYPES, DIALECTS
from mcfc.expr.core import CLASSES
from mcfc.expr.functions import MathFunction

FUNCTIONS = {"pow"} | {
    cls.c_name for cls in CLASSES.values() if issubclass(cls, MathFunction) and hasattr(cls, "c_name")
}

# NaN passes through these, as it does in NumPy.
_SMALL = {
    "mcfc_sech": "{f} {t} mcfc_sech({t} x) {{ return 1 / cosh(x); }}",
    "mcfc_sign": "{f} {t} mcfc_sign({t} x) {{ return x > 0 ? ({t})1 : x < 0 ? ({t})(-1) : x; }}",
    "mcfc_max": "{f} {t} mcfc_max({t} a, {t} b) {{ return a > b || a != a ? a : b; }}",
    "mcfc_min": "{f} {t} mcfc_min({t} a, {t} b) {{ return a < b || a != a ? a : b; }}",
}
_OPENCL_ATOMIC = """\
static inline void mcfc_atomic_add(volatile __global real *target, real value)
{{
  {bits} seen = 0, expected;
  do
  {{
    expected = seen;
    seen = {swap}((volatile __global {bits} *)target, expected, as_{bits}(as_{real}(expected) + value));
  }} while (seen != expected);
}}"""


def _atomic(language: str, dtype: str) -> str:
    if language == "cuda":
        return "#define mcfc_atomic_add atomicAdd"
    if dtype == "float32":
        return _OPENCL_ATOMIC.format(bits="uint", swap="atomic_cmpxchg", real="float")
    pragma = "#pragma OPENCL EXTENSION cl_khr_int64_base_atomics : enable\n"
    return pragma + _OPENCL_ATOMIC.format(bits="ulong", swap="atom_cmpxchg", real="double")


def _bessel(names: list[str], target: Any, value: str) -> list[str]:
    function = DIALECTS[target.language].function
    # Inlined at each call, these take the compilers ten times as long.
    lines = [
        f"#define FUNCTION {function.replace('inline', '__attribute__((noinline))')}",
        resources.files(__package__).joinpath("bessel.c").read_text(),
    ]
    if target.language == "cuda":
        lines.insert(0, "#pragma nv_diag_suppress 177")  # functions that this kernel does not call
    for name in names:
        scalar = name.removeprefix("mcfc_")
        call = f"({value})({', '.join(f'(real){scalar}((int)n.s0, x.s{k:x})' for k in range(target.lanes))})"
        lines.append(
            f"{function} {value} {name}({value} n, {value} x) "
            f"{{ return {call if target.lanes > 1 else f'(real){scalar}((int)n, x)'}; }}"
        )
    return lines


def preamble(target: Any, called: set[str]) -> str:
    dialect, value = DIALECTS[target.language], "realv" if target.lanes > 1 else "real"
    lines = [dialect.types(target.dtype).rstrip()]
    if target.lanes > 1:
        lines += [
            f"typedef {C_TYPES[target.dtype]}{target.lanes} realv;",
            f"typedef {'long' if target.dtype == 'float64' else 'int'}{target.lanes} mask;",
        ]
    else:
        lines.append("typedef bool mask;")
    lines.append(
        f"#define MCFC_INFINITY ((real){'INFINITY' if target.language == 'opencl' else '__int_as_float(0x7f800000)'})"
    )
    lines += [text.format(f=dialect.function, t=value) for name, text in _SMALL.items() if name in called]
    if "mcfc_atomic_add" in called:
        lines.append(_atomic(target.language, target.dtype))
    bessel = sorted(name for name in called if name.startswith("mcfc_bessel"))
    return "\n".join(lines + (_bessel(bessel, target, value) if bessel else [])) + "\n"
