"""The words in which CUDA and OpenCL differ."""

from dataclasses import dataclass

C_TYPES = {
    "float64": "double",
    "float32": "float",
    "int32": "int",
    "int64": "index_t",
    "uint8": "unsigned char",
    "uint16": "unsigned short",
}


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
    group: str
    groups: str
    thread: tuple[str, str]
    #: A barrier for shared memory, and one for global memory as well.
    local_barrier: str
    global_barrier: str
    #: What allows float64, in a language where that is an extension.
    float64_extension: str = ""

    def kernel_start(self, block: tuple[int, int], resident_blocks: int = 0) -> str:
        """Return what comes before the name of a kernel."""
        x, y = block
        bounds = f"{x * y}, {resident_blocks}" if resident_blocks else str(x * y)
        return self.kernel.format(x=x, y=y, bounds=bounds)

    def types(self, dtype: str) -> str:
        """Return the lines that define `real` and `index_t`."""
        extension = self.float64_extension if dtype == "float64" else ""
        return f"{extension}typedef {C_TYPES[dtype]} real;\ntypedef {self.int64} index_t;\n"


DIALECTS = {
    "opencl": Dialect(
        suffix=".cl",
        kernel="__kernel __attribute__((reqd_work_group_size({x}, {y}, 1))) void",
        function="static inline",
        global_="__global ",
        local="__local ",
        constant="__constant",
        cached="__constant",
        restrict="restrict",
        int64="long",
        group="get_group_id(0)",
        groups="get_num_groups(0)",
        thread=("get_local_id(0)", "get_local_id(1)"),
        local_barrier="barrier(CLK_LOCAL_MEM_FENCE)",
        global_barrier="barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)",
        float64_extension="#pragma OPENCL EXTENSION cl_khr_fp64 : enable\n",
    ),
    "cuda": Dialect(
        suffix=".cu",
        kernel='extern "C" __global__ void __launch_bounds__({bounds})',
        function="static __device__ inline",
        global_="",
        local="__shared__ ",
        constant="static __constant__",
        cached="static __device__ const",
        restrict="__restrict__",
        int64="long long",
        group="blockIdx.x",
        groups="gridDim.x",
        thread=("threadIdx.x", "threadIdx.y"),
        local_barrier="__syncthreads()",
        global_barrier="__syncthreads()",
    ),
}
