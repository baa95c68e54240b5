"""The words in which the target languages differ. Nothing else in the compiler asks which language it writes."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

C_TYPES = {
    "float64": "double",
    "float32": "float",
    "int32": "int",
    "int64": "index_t",
    "uint8": "unsigned char",
    "uint16": "unsigned short",
}


_EXCHANGE_IN_OPENCL = """\
static inline void mcfc_atomic_add(volatile __global real *target, real value)
{{
  {bits} seen = 0, expected;
  do
  {{
    expected = seen;
    seen = {swap}((volatile __global {bits} *)target, expected, as_{bits}(as_{real}(expected) + value));
  }} while (seen != expected);
}}"""
_EXCHANGE_IN_C = """\
static inline void mcfc_atomic_add(real *target, real value)
{
  real seen = 0, sum;
  do sum = seen + value;
  while (!__atomic_compare_exchange(target, &seen, &sum, 1, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
}"""
#: AMD's run-time compiler needs no header, and has none.
_HIP_HEADER = """\
#if defined __HIP__ && !defined __HIPCC_RTC__
#include <hip/hip_runtime.h>
#endif
"""


@dataclass(frozen=True, kw_only=True)
class VectorSyntax:
    """Arithmetic on vectors of reals, and on the masks that their comparisons give."""

    #: Defines `realv` and `mask`, and `stored_realv` for vectors in the caller's arrays.
    types: str
    #: A vector from a number or a vector; from an entry for each lane; one lane of a vector.
    splat: str
    gather: str
    lane: str
    select: str
    both: str
    either: str
    negation: str
    #: Whether a number can be assigned to a vector, and the library's functions take vectors.
    is_built_in: bool


@dataclass(frozen=True, kw_only=True)
class Dialect:
    suffix: str
    #: What comes before the name of a kernel, given the shape and the size of its work-groups; and of a function.
    kernel: str
    function: str
    #: Address spaces. A `constant` table is fast if all threads read the same entry; a `cached` one in any case.
    global_: str
    local: str
    constant: str
    cached: str
    restrict: str
    int64: str
    infinity: str
    group: str
    groups: str
    #: A thread's place in its work-group, or None if a work-group is always one thread.
    thread: tuple[str, str] | None
    #: A barrier for shared memory, and one for global memory as well.
    local_barrier: str = ""
    global_barrier: str = ""
    #: For each precision, what defines `mcfc_atomic_add`.
    atomic_add: dict[str, str]
    vectors: VectorSyntax | None = None
    header: str = ""
    boolean: str = "bool"
    #: What allows float64, in a language where that is an extension.
    float64_extension: str = ""
    #: What a kernel takes before its own parameters, where the language does not tell it its work-group.
    launch_parameters: tuple[str, ...] = ()
    #: The pragmas that unroll a loop wholly, and to some copies.
    unroll: str = "unroll"
    unroll_by: str = "unroll {}"
    #: Ends the names of the library's functions for float32, if they are not overloaded. They then need declaring.
    float32_suffix: str = ""
    #: The most variables in constant memory, if there is a limit.
    constant_variables: int | None = None
    #: The macro by which a header knows that it is read by this language's compiler, if it can declare kernels.
    declares_under: str = ""

    def kernel_start(self, block: tuple[int, int], resident_blocks: int = 0) -> str:
        """Return what comes before the name of a kernel."""
        x, y = block
        bounds = f"{x * y}, {resident_blocks}" if resident_blocks else str(x * y)
        return self.kernel.format(x=x, y=y, bounds=bounds, threads=x * y)

    def for_functions(self) -> Dialect:
        """Return the words for a function that a thread calls with arrays of its own."""
        changes: dict[str, Any] = {"global_": "", "launch_parameters": (), "constant_variables": None}
        return dataclasses.replace(self, kernel=f"{self.function} void", constant=self.cached, **changes)

    def types(self, dtype: str) -> str:
        """Return the lines that define `real` and `index_t`."""
        extension = self.float64_extension if dtype == "float64" else ""
        return f"{self.header}{extension}typedef {C_TYPES[dtype]} real;\ntypedef {self.int64} index_t;\n"


_OPENCL = Dialect(
    suffix=".cl",
    kernel="__kernel __attribute__((reqd_work_group_size({x}, {y}, 1))) void",
    function="static inline",
    global_="__global ",
    local="__local ",
    constant="__constant",
    cached="__constant",
    restrict="restrict",
    int64="long",
    infinity="INFINITY",
    group="get_group_id(0)",
    groups="get_num_groups(0)",
    thread=("get_local_id(0)", "get_local_id(1)"),
    local_barrier="barrier(CLK_LOCAL_MEM_FENCE)",
    global_barrier="barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)",
    atomic_add={
        "float32": _EXCHANGE_IN_OPENCL.format(bits="uint", swap="atomic_cmpxchg", real="float"),
        "float64": "#pragma OPENCL EXTENSION cl_khr_int64_base_atomics : enable\n"
        + _EXCHANGE_IN_OPENCL.format(bits="ulong", swap="atom_cmpxchg", real="double"),
    },
    vectors=VectorSyntax(
        types="typedef {real}{lanes} realv, stored_realv;\ntypedef {bits}{lanes} mask;",
        splat="(realv)({})",
        gather="(realv)({})",
        lane="{}.s{:x}",
        select="({} ? {} : {})",
        both=" && ",
        either=" || ",
        negation="!",
        is_built_in=True,
    ),
    float64_extension="#pragma OPENCL EXTENSION cl_khr_fp64 : enable\n",
    constant_variables=8,
)
_CUDA = Dialect(
    suffix=".cu",
    kernel='extern "C" __global__ void __launch_bounds__({bounds})',
    function="static __device__ inline",
    global_="",
    local="__shared__ ",
    constant="static __constant__",
    cached="static __device__ const",
    restrict="__restrict__",
    int64="long long",
    infinity="__int_as_float(0x7f800000)",
    group="blockIdx.x",
    groups="gridDim.x",
    thread=("threadIdx.x", "threadIdx.y"),
    local_barrier="__syncthreads()",
    global_barrier="__syncthreads()",
    atomic_add=dict.fromkeys(("float32", "float64"), "#define mcfc_atomic_add atomicAdd"),
    declares_under="__CUDACC__",
)
# HIP's second launch bound counts wavefronts, not blocks, so it is left out.
_HIP = dataclasses.replace(
    _CUDA,
    suffix=".hip",
    kernel='extern "C" __global__ void __launch_bounds__({threads})',
    header=_HIP_HEADER,
    declares_under="__HIP__",
)
# It needs no header, so that it builds for any platform with no more than a compiler.
_C = Dialect(
    suffix=".c",
    kernel="void",
    function="static inline",
    global_="",
    local="",
    constant="static const",
    cached="static const",
    restrict="restrict",
    int64="long long",
    infinity="__builtin_inff()",
    group="mcfc_group",
    groups="mcfc_groups",
    thread=None,
    atomic_add=dict.fromkeys(("float32", "float64"), _EXCHANGE_IN_C),
    vectors=VectorSyntax(
        types="typedef real realv __attribute__((vector_size({lanes} * sizeof(real))));\n"
        "typedef realv stored_realv __attribute__((aligned(sizeof(real))));\n"
        "typedef {bits} mask __attribute__((vector_size(sizeof(realv))));\n"
        "#define mcfc_splat(...) ((__VA_ARGS__) - (realv){{0}})\n"
        "static inline realv mcfc_select(mask m, realv a, realv b) "
        "{{ return (realv)((m & (mask)a) | (~m & (mask)b)); }}",
        splat="mcfc_splat({})",
        gather="(realv){{{}}}",
        lane="{}[{}]",
        select="mcfc_select({}, {}, {})",
        both=" & ",
        either=" | ",
        negation="~",
        is_built_in=False,
    ),
    boolean="_Bool",
    launch_parameters=("const int mcfc_group", "const int mcfc_groups"),
    unroll="GCC unroll 64",
    unroll_by="GCC unroll {}",
    float32_suffix="f",
)
DIALECTS = {"opencl": _OPENCL, "cuda": _CUDA, "hip": _HIP, "c": _C}
