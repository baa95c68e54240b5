"""The types and the functions that a kernel's source needs before it."""

from __future__ import annotations

import re
from importlib import resources

from mcfc.codegen.spec.dialects import C_TYPES, DIALECTS
from mcfc.expr.core import CLASSES
from mcfc.expr.functions import MathFunction

FUNCTIONS = {"pow", "mcfc_prefetch"} | {
    cls.c_name for cls in CLASSES.values() if issubclass(cls, MathFunction) and hasattr(cls, "c_name")
}

# NaN passes through these, as it does in NumPy.
_SMALL = {
    "mcfc_sech": "{f} {t} mcfc_sech({t} x) {{ return 1 / cosh(x); }}",
    "mcfc_sign": "{f} {t} mcfc_sign({t} x) {{ return x > 0 ? ({t})1 : x < 0 ? ({t})(-1) : x; }}",
    "mcfc_max": "{f} {t} mcfc_max({t} a, {t} b) {{ return a > b || a != a ? a : b; }}",
    "mcfc_min": "{f} {t} mcfc_min({t} a, {t} b) {{ return a < b || a != a ? a : b; }}",
    # For the bounds of loops.
    "mcfc_floor_div": "{f} int mcfc_floor_div(int a, int b) {{ return a / b - (a % b < 0); }}",
    "mcfc_remainder": "{f} int mcfc_remainder(int a, int b) {{ return a % b + (a % b < 0 ? b : 0); }}",
    "mcfc_lower": "{f} int mcfc_lower(int a, int b) {{ return a < b ? a : b; }}",
    "mcfc_higher": "{f} int mcfc_higher(int a, int b) {{ return a > b ? a : b; }}",
}
#: For each precision, the functions of which we have our own versions for vectors. Those for doubles are in
#: `elementary.c` and are faster than a driver's. Those for floats only keep large arguments from the driver's.
ELEMENTARY = {"float64": ("exp", "tanh", "log", "pow", "sin", "cos"), "float32": ("sin", "cos", "tan")}

# In some of PoCL's functions on vectors, a rare argument spoils the results of the other lanes: a zero does so in pow
# with AVX-512, and a float from 2^23 on in sin, cos and tan. Its functions on scalars are right.
_RARE_PARAMETERS = {"pow": "xy", "sin": "x", "cos": "x", "tan": "x"}
_LANE_BY_LANE = """\
static __attribute__((noinline, cold)) realv mcfc_rare_{name}({parameters})
{{
  union {{ realv value; real lane[{lanes}]; }} result, {copies};
  #pragma nounroll
  for (int k = 0; k < {lanes}; ++k) result.lane[k] = {name}({arguments});
  return result.value;
}}"""
_GUARDED = """\
static inline realv mcfc_{name}(realv x) {{ return MCFC_ALL(x * x < 0x1p46f) ? {name}(x) : mcfc_rare_{name}(x); }}"""

# It only takes its argument's address. Its value is 0, so that it can stand in an assignment.
_PREFETCH = """\
#if defined __x86_64__ || defined __aarch64__
#define mcfc_prefetch(entry) (__builtin_prefetch((const char *)(unsigned long)&(entry)), 0)
#else
#define mcfc_prefetch(entry) 0
#endif"""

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


def _bessel(names: list[str], language: str, dtype: str, lanes: int) -> list[str]:
    function = DIALECTS[language].function
    # Inlined at each call, these take the compilers ten times as long.
    lines = [
        f"#define FUNCTION {function.replace('inline', '__attribute__((noinline))')}",
        resources.files(__package__).joinpath("bessel.c").read_text(),
    ]
    if language == "cuda":
        lines.insert(0, "#pragma nv_diag_suppress 177")  # functions that this kernel does not call
    for name in names:
        scalar = name.removeprefix("mcfc_")
        if lanes == 1:
            lines.append(f"{function} real {name}(real n, real x) {{ return (real){scalar}((int)n, x); }}")
        else:
            calls = ", ".join(f"(real){scalar}((int)n.s0, x.s{k:x})" for k in range(lanes))
            lines.append(f"{function} realv {name}(realv n, realv x) {{ return (realv)({calls}); }}")
    return lines


def _lane_by_lane(name: str, lanes: int) -> str:
    parameters = _RARE_PARAMETERS[name]
    return _LANE_BY_LANE.format(
        name=name,
        lanes=lanes,
        parameters=", ".join(f"realv {x}" for x in parameters),
        copies=", ".join(f"{x}s = {{{x}}}" for x in parameters),
        arguments=", ".join(f"{x}s.lane[k]" for x in parameters),
    )


def _for_doubles(names: list[str]) -> list[str]:
    """Return the file's common part, and the sections that start with the names."""
    text = resources.files(__package__).joinpath("elementary.c").read_text()
    common, *sections = re.split(r"^/\* (\w+) \*/\n", text, flags=re.MULTILINE)
    definitions = dict(zip(sections[::2], sections[1::2], strict=True))
    return [common, *(definitions[name] for name in names)]


def _elementary(names: list[str], dtype: str, lanes: int) -> list[str]:
    in_all_lanes = " & ".join(f"m.s{k:x}" for k in range(lanes))
    lines = [f"static inline int MCFC_ALL(mask m) {{ return ({in_all_lanes}) < 0; }}"]
    lines += [_lane_by_lane(name, lanes) for name in names if name in _RARE_PARAMETERS]
    if dtype == "float64":
        return lines + _for_doubles(names)
    return lines + [_GUARDED.format(name=name) for name in names]


def preamble(language: str, dtype: str, lanes: int, called: set[str]) -> str:
    dialect = DIALECTS[language]
    lines = [dialect.types(dtype).rstrip()]
    if lanes > 1:
        lines.append(f"typedef {C_TYPES[dtype]}{lanes} realv;")
        lines.append(f"typedef {'long' if dtype == 'float64' else 'int'}{lanes} mask;")
    infinity = "INFINITY" if language == "opencl" else "__int_as_float(0x7f800000)"
    lines.append(f"#define MCFC_INFINITY ((real){infinity})")
    value = "realv" if lanes > 1 else "real"
    lines += [text.format(f=dialect.function, t=value) for name, text in _SMALL.items() if name in called]
    if "mcfc_atomic_add" in called:
        lines.append(_atomic(language, dtype))
    if "mcfc_prefetch" in called:
        lines.append(_PREFETCH)
    if elementary := [name for name in ELEMENTARY[dtype] if f"mcfc_{name}" in called]:
        lines += _elementary(elementary, dtype, lanes)
    bessel = sorted(name for name in called if name.startswith("mcfc_bessel"))
    if bessel:
        lines += _bessel(bessel, language, dtype, lanes)
    return "\n".join(lines) + "\n"
