"""From a program to a loopy kernel, and from that to CUDA or OpenCL source."""

from mcfc.codegen.targets.conversion import check_interface, to_loopy, to_source

__all__ = ["check_interface", "to_loopy", "to_source"]
