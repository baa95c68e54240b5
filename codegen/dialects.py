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


@dataclass(frozen=True)
class Dialect:
    suffix: str
    kernel: str
    function: str
    global_: str
    local: str
    constant: str
    restrict: str
    int64: str
    group: str
    groups: str
    thread: tuple[str, str]
    #: A barrier for shared memory, and one for global memory as well.
    barriers: tuple[str, str]

    def types(self, dtype: str) -> str:
        """Return the lines that define `real` and `index_t`."""
        needs_extension = self.suffix == ".cl" and dtype == "float64"
        pragma = "#pragma OPENCL EXTENSION cl_khr_fp64 : enable\n" if needs_extension else ""
        return f"{pragma}typedef {C_TYPES[dtype]} real;\ntypedef {self.int64} index_t;\n"


DIALECTS = {
    "opencl": Dialect(
        ".cl", "__kernel __attribute__((reqd_work_group_size({x}, {y}, 1))) void", "static inline", "__global ",
        "__local ", "__constant", "restrict", "long", "get_group_id(0)", "get_num_groups(0)",
        ("get_local_id(0)", "get_local_id(1)"),
        ("barrier(CLK_LOCAL_MEM_FENCE)", "barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)"),
    ),
    "cuda": Dialect(
        ".cu", 'extern "C" __global__ void __launch_bounds__({threads}, 1)', "static __device__ inline", "",
        "__shared__ ", "static __constant__", "__restrict__", "long long", "blockIdx.x", "gridDim.x",
        ("threadIdx.x", "threadIdx.y"), ("__syncthreads()", "__syncthreads()"),
    ),
}  # fmt: skip
