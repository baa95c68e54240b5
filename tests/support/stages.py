"""Runs a program of stages with NumPy, on one entity with arbitrary dofs."""

import math
import zlib

import numpy as np

from mcfc.algorithms.evaluation import evaluate_scalar
from mcfc.codegen.spec.request import Job, Request
from mcfc.codegen.spec.schedules import Schedule
from mcfc.codegen.stages import ir
from mcfc.codegen.stages.building import build
from mcfc.codegen.terms.analysis import analyse
from mcfc.forms.preprocessing import preprocess


def built(form, job=Job.TENSOR):
    """Return the stages of a form's one integral before any rewrite, and its points."""
    (integral,) = preprocess(form)
    analysis = analyse(Request(integral, Schedule("plain"), "opencl", job=job))[0]
    return build(analysis), analysis.points


def _grids(axes):
    return dict(zip(axes, np.ix_(*(range(axis.size) for axis in axes)), strict=True))


def _index(load, grids):
    def entry(index):
        if isinstance(index, ir.Lookup):
            return np.array(index.values)[grids[index.axis]]
        return grids[index] if isinstance(index, ir.Axis) else index

    return tuple(map(entry, load.index))


class _Memory(dict):
    def __missing__(self, tensor):
        return self.setdefault(tensor, np.full([axis.size for axis in tensor.axes], np.nan))

    def read(self, load, grids):
        return (load.values[0, 0] if load.is_table else self[load.tensor])[_index(load, grids)]

    def write(self, load, grids, values):
        self[load.tensor][_index(load, grids)] = values

    def contract(self, stage):
        free = stage.result.axes
        total = 0
        for summed, terms in stage.sums().items():
            grids = _grids(free + summed)
            products = sum(term.sign * math.prod(self.read(x, grids) for x in term.operands) for term in terms)
            products = np.broadcast_to(products, [axis.size for axis in free + summed])
            total = total + products.sum(axis=tuple(range(len(free), len(grids))))
        self[stage.result] = total


def results(program):
    """Return all that a program scatters, as one vector."""
    memory = _Memory()
    found = {}
    for stage in program.stages:
        if isinstance(stage, ir.Gather):
            for part, target in stage.targets:
                random = np.random.default_rng(zlib.crc32(repr((stage.source, part)).encode()))
                memory.write(target, _grids([stage.axis]), random.random(stage.axis.size))
        elif isinstance(stage, ir.Contract):
            memory.contract(stage)
        elif isinstance(stage, ir.Pointwise):
            grids = _grids(stage.axes)
            for target, value in stage.assignments:
                memory.write(target, grids, evaluate_scalar(value, lambda load, at=grids: memory.read(load, at)))
        else:
            for entry in stage.entries:
                found[entry.parts] = entry.sign * memory.read(entry.value, _grids(sorted(entry.value.axes)))
    return np.concatenate([found[parts].ravel() for parts in sorted(found)])
