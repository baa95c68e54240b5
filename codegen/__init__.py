"""From forms to kernels in C, CUDA, HIP and OpenCL."""

from mcfc.codegen.cache import cache_directory
from mcfc.codegen.compiler import compile_expression, compile_form
from mcfc.codegen.exporting import export
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.spec.schedules import Schedule

__all__ = ["Kernel", "Schedule", "cache_directory", "compile_expression", "compile_form", "export"]
