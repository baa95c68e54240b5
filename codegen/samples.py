"""A kernel for many samples in one launch. Each sample gets as many work-groups as one launch has."""

from __future__ import annotations

from mcfc.codegen.kernel import Kernel
from mcfc.codegen.spec.arguments import Role
from mcfc.codegen.spec.dialects import DIALECTS

#: The arrays that may differ from sample to sample.
SAMPLED_ROLES = (Role.OUTPUT, Role.COEFFICIENT, Role.CONSTANTS, Role.SCRATCH)


def source_for_samples(kernel: Kernel) -> str:
    """Return the source with more arguments: the groups of a sample, and each such array's stride, which may be 0."""
    group = DIALECTS[kernel.target].group
    arrays = [given.name for given in kernel.inputs if given.role in SAMPLED_ROLES]
    start = kernel.source.rindex(f" {kernel.name}(\n")
    parameters, body = kernel.source[start:].split(")\n{\n", 1)
    parameters += "".join(f",\n  const int mcfc_{name}" for name in ("own_groups", *(f"stride_{x}" for x in arrays)))
    prologue = f"  const index_t mcfc_sample = {group} / mcfc_own_groups;\n"
    prologue += "".join(f"  {name} += mcfc_sample * mcfc_stride_{name};\n" for name in arrays)
    return f"{kernel.source[:start]}{parameters})\n{{\n{prologue}{body.replace(group, f'({group} % mcfc_own_groups)')}"
