"""The axis of samples, which lies outside the batches: each sample gets as many work-groups as one launch has."""

from __future__ import annotations

from mcfc.codegen.scheduling.builder import loopy_argument
from mcfc.codegen.scheduling.plain import Lowered
from mcfc.codegen.scheduling.tags import OverSamples
from mcfc.codegen.spec.arguments import Input, Role, Subject

#: The arrays that may differ from sample to sample.
_SAMPLED = (Role.OUTPUT, Role.COEFFICIENT, Role.CONSTANTS, Role.COORDINATES, Role.QUANTITY, Role.SCRATCH, Role.PARTIALS)


def with_samples(lowered: Lowered) -> Lowered:
    """Give such arrays a stride, which the caller sets to 0 for one that the samples share."""
    kernel, inputs = lowered
    groups = Input("sample_groups", Role.SAMPLE_GROUPS, Subject(), "int32", (), "the work-groups of one sample")
    strides = [
        Input(
            f"stride_of_{x.name}", Role.STRIDE, Subject(name=x.name), "int32", (), f"from sample to sample in {x.name}"
        )
        for x in inputs
        if x.role in _SAMPLED
    ]
    tag = OverSamples(groups.name, tuple((stride.subject.name, stride.name) for stride in strides))
    added = [groups, *strides]
    return Lowered(
        kernel.copy(args=[*kernel.args, *map(loopy_argument, added)], tags=kernel.tags | {tag}), inputs + added
    )
