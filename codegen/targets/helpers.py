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

# NaN passes through these, as it does in NumPy. They serve numbers and vectors.
_SMALL = {
    "mcfc_sech": "{f} {t} mcfc_sech({t} x) {{ return 1 / {cosh}(x); }}",
    "mcfc_sign": "{f} {t} mcfc_sign({t} x) "
    "{{ return MCFC_SELECT(x > 0, MCFC_SPLAT(1), MCFC_SELECT(x < 0, MCFC_SPLAT(-1), x)); }}",
    "mcfc_max": "{f} {t} mcfc_max({t} a, {t} b) {{ return MCFC_SELECT((a > b) | (a != a), a, b); }}",
    "mcfc_min": "{f} {t} mcfc_min({t} a, {t} b) {{ return MCFC_SELECT((a < b) | (a != a), a, b); }}",
    # For the bounds of loops.
    "mcfc_floor_div": "{f} int mcfc_floor_div(int a, int b) {{ return a / b - (a % b < 0); }}",
    "mcfc_remainder": "{f} int mcfc_remainder(int a, int b) {{ return a % b + (a % b < 0 ? b : 0); }}",
    "mcfc_lower": "{f} int mcfc_lower(int a, int b) {{ return a < b ? a : b; }}",
    "mcfc_higher": "{f} int mcfc_higher(int a, int b) {{ return a > b ? a : b; }}",
}
#: For each precision, the functions of which we have our own versions for vectors. Those for doubles are in
#: `elementary.c` and are faster than a driver's. Those for floats only keep large arguments from the driver's.
_ELEMENTARY = {"float64": ("exp", "tanh", "log", "pow", "sin", "cos"), "float32": ("sin", "cos", "tan")}
#: The library's functions that `bessel.c` calls, on doubles.
_FOR_BESSEL = ("sqrt", "exp", "log", "sin", "cos", "sinh", "cosh", "fabs", "cbrt")

# In some of PoCL's functions on vectors, a rare argument spoils the results of the other lanes: a zero does so in pow
# with AVX-512, and a float from 2^23 on in sin, cos and tan. Its functions on scalars are right.
_RARE = ("pow", "sin", "cos", "tan")
_LANE_BY_LANE = """\
static {attributes} realv mcfc_{label}({parameters})
{{
  union {{ realv value; real lane[{lanes}]; }} result, {copies};
  #pragma {unroll}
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


def _file(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _parameters(name: str) -> str:
    return "xy" if name in ("pow", "atan2") else "x"


class Helpers:
    """The names and the definitions of functions, for one language, precision and number of lanes."""

    def __init__(self, language: str, dtype: str, lanes: int) -> None:
        self.dialect = DIALECTS[language]
        self.dtype = dtype
        self.lanes = lanes
        self.syntax = self.dialect.vectors if lanes > 1 else None

    def _is_elementary(self, name: str) -> bool:
        assert self.syntax is not None
        return name in _ELEMENTARY[self.dtype] and (self.syntax.is_built_in or self.dtype == "float64")

    def name(self, function: str, on_vectors: bool) -> str:
        """Return what a call of one of FUNCTIONS is written as."""
        if function.startswith("mcfc_"):
            return function
        if on_vectors and self.syntax and (self._is_elementary(function) or not self.syntax.is_built_in):
            return f"mcfc_{function}"
        return function + self.dialect.float32_suffix * (self.dtype == "float32")

    def _declarations(self, called: set[str]) -> list[str]:
        """Declare the library's functions, in a language that does not know them by itself."""
        names = {name.removeprefix("mcfc_") for name in called} & FUNCTIONS
        suffix = self.dialect.float32_suffix
        names |= {name.removesuffix(suffix) for name in called} & FUNCTIONS - set(_SMALL)
        names = {name for name in names if not name.startswith("mcfc_")}
        typed = {(self.name(name, False), len(_parameters(name)), "real") for name in names}
        lines = []
        if any(name.startswith("mcfc_bessel") for name in called):
            typed |= {(name, len(_parameters(name)), "double") for name in _FOR_BESSEL}
            lines = ["#define abs __builtin_abs", "#define isinf __builtin_isinf"]
        return lines + [f"{kind} {name}({', '.join([kind] * count)});" for name, count, kind in sorted(typed)]

    def _bessel(self, names: list[str]) -> list[str]:
        function = self.dialect.function
        # Inlined at each call, these take the compilers ten times as long.
        lines = [
            "#ifdef __NVCC_DIAG_PRAGMA_SUPPORT__\n#pragma nv_diag_suppress 177\n#endif",  # unused functions
            f"#define FUNCTION {function.replace('inline', '__attribute__((noinline))')}",
            _file("bessel.c"),
        ]
        for name in names:
            scalar = name.removeprefix("mcfc_")
            if self.syntax is None:
                lines.append(f"{function} real {name}(real n, real x) {{ return (real){scalar}((int)n, x); }}")
                continue
            lane = self.syntax.lane.format
            calls = ", ".join(f"(real){scalar}((int){lane('n', 0)}, {lane('x', k)})" for k in range(self.lanes))
            lines.append(f"{function} realv {name}(realv n, realv x) {{ return {self.syntax.gather.format(calls)}; }}")
        return lines

    def _lane_by_lane(self, name: str, is_rare: bool) -> str:
        """Compilers turn the unrolled loop into one instruction, where there is one."""
        parameters = _parameters(name)
        return _LANE_BY_LANE.format(
            label=f"rare_{name}" if is_rare else name,
            attributes="__attribute__((noinline, cold))" if is_rare else "inline",
            unroll=self.dialect.unroll_by.format(1) if is_rare else self.dialect.unroll,
            name=self.name(name, False),
            lanes=self.lanes,
            parameters=", ".join(f"realv {x}" for x in parameters),
            copies=", ".join(f"{x}s = {{{x}}}" for x in parameters),
            arguments=", ".join(f"{x}s.lane[k]" for x in parameters),
        )

    def _elementary(self, names: list[str]) -> list[str]:
        assert self.syntax is not None
        in_all_lanes = " & ".join(self.syntax.lane.format("m", k) for k in range(self.lanes))
        lines = [f"static inline int MCFC_ALL(mask m) {{ return ({in_all_lanes}) < 0; }}"]
        lines += [self._lane_by_lane(name, is_rare=True) for name in names if name in _RARE]
        if self.dtype == "float32":
            return lines + [_GUARDED.format(name=name) for name in names]
        common, *sections = re.split(r"^/\* (\w+) \*/\n", _file("elementary.c"), flags=re.MULTILINE)
        definitions = dict(zip(sections[::2], sections[1::2], strict=True))
        return [*lines, common, *(definitions[name] for name in names)]

    def _on_vectors(self, called: set[str]) -> list[str]:
        names = sorted(name for name in FUNCTIONS if f"mcfc_{name}" in called)
        lines = [self._lane_by_lane(name, is_rare=False) for name in names if not self._is_elementary(name)]
        elementary = list(filter(self._is_elementary, names))
        return lines + self._elementary(elementary) if elementary else lines

    def _block_sums(self) -> list[str]:
        dialect = self.dialect
        return [
            f"#define MCFC_GLOBAL {dialect.global_}",
            f"#define MCFC_BARRIER {dialect.local_barrier}",
            f'#define MCFC_UNROLLED _Pragma("{dialect.unroll}")',
            f'#define MCFC_ROLLED _Pragma("{dialect.unroll_by.format(1)}")',
            _file("block_sums.c"),
        ]

    def _choosing(self) -> list[str]:
        splat = self.syntax.splat.format("(real)(x)") if self.syntax else "((real)(x))"
        select = self.syntax.select if self.syntax else "({} ? {} : {})"
        return [f"#define MCFC_SPLAT(x) {splat}", f"#define MCFC_SELECT(m, a, b) {select.format('(m)', '(a)', '(b)')}"]

    def preamble(self, called: set[str]) -> str:
        dialect = self.dialect
        cosh = self.name("cosh", True)
        called = called | {cosh} if "mcfc_sech" in called else called
        lines = [dialect.types(self.dtype).rstrip()]
        if self.syntax:
            bits = "long" if self.dtype == "float64" else "int"
            lines.append(self.syntax.types.format(real=C_TYPES[self.dtype], bits=bits, lanes=self.lanes))
        lines.append(f"#define MCFC_INFINITY ((real){dialect.infinity})")
        if dialect.float32_suffix:
            lines += self._declarations(called)
        functions = self._on_vectors(called) if self.syntax else []
        value = "realv" if self.syntax else "real"
        functions += [text.format(f=dialect.function, t=value, cosh=cosh) for x, text in _SMALL.items() if x in called]
        if any("MCFC_SELECT" in text for text in functions):
            lines += self._choosing()
        lines += functions
        if "mcfc_atomic_add" in called:
            lines.append(dialect.atomic_add[self.dtype])
        if "mcfc_add_up" in called:
            lines += self._block_sums()
        if "mcfc_prefetch" in called:
            lines.append(_PREFETCH)
        if bessel := sorted(name for name in called if name.startswith("mcfc_bessel")):
            lines += self._bessel(bessel)
        return "\n".join(lines) + "\n"
