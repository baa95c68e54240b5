"""Kernels for forms, from the cache where possible."""

from __future__ import annotations

import contextlib
import dataclasses
import gc
import logging
import re
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mcfc.algorithms.signature import signature
from mcfc.cells import Mesh
from mcfc.codegen import cache
from mcfc.codegen.fem.layout import coordinate_basis, layout_of
from mcfc.codegen.fem.pairs import COMPLEX_TYPES, REAL_TYPES, paired
from mcfc.codegen.kernel import Kernel, generator
from mcfc.codegen.locks import ForkSafeLock
from mcfc.codegen.spec.complex_forms import View, real_expression, real_form
from mcfc.codegen.spec.dialects import DIALECTS
from mcfc.codegen.spec.interpolation import interpolation, scalars_of
from mcfc.codegen.spec.request import Code, Job, Request
from mcfc.codegen.spec.schedules import Mapping, Schedule, Strategy, as_schedule
from mcfc.elements.classes import FiniteElementBase, TensorElement
from mcfc.elements.special import QuadratureElement
from mcfc.errors import FormError, InputError, warn
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import given_name
from mcfc.expr.indexing import as_vector
from mcfc.expr.literals import as_ufl
from mcfc.forms.form import Form
from mcfc.forms.preprocessing import IntegralData, preprocess
from mcfc.operators.foreign import as_expression, as_form

NUMBER_TYPES = (*COMPLEX_TYPES, *REAL_TYPES)
_log = logging.getLogger("mcfc")
#: Neither loopy nor isl can be used by two threads at once.
_generating = ForkSafeLock()
_recent: OrderedDict[str, Code] = OrderedDict()
#: Kernels that stay in memory: those of some dozens of forms, with all their jobs.
_RECENT_KERNELS = 256
# Not dx, ds and dS: macros and some file systems ignore case.
_SUFFIXES = {
    "cell": "cells",
    "exterior_facet": "boundary",
    "interior_facet": "facets",
    "vertex": "vertices",
    "ridge": "ridges",
}


def as_number_type(dtype: Any) -> str:
    if type(dtype) is str and dtype in NUMBER_TYPES:  # NumPy takes longer to name a type than a kernel to run
        return dtype
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in NUMBER_TYPES:
        raise InputError(f"dtype is float64 or float32, or complex128 or complex64, not {name}")
    return name


def is_complex(dtype: Any) -> bool:
    return as_number_type(dtype) in REAL_TYPES


def as_dtype(dtype: Any) -> str:
    """Return the real type that kernels compute in."""
    name = as_number_type(dtype)
    return REAL_TYPES.get(name, name)


def check_elements(integral: IntegralData) -> None:
    """Refuse by name the elements that cannot be built."""
    coordinate_basis(integral.domain)
    for function in (*integral.arguments, *integral.coefficients()):
        layout_of(integral.element_of(function))


def request_key(request: Request) -> str:
    """Return a digest of all that a request says about its kernel."""
    integral = request.integral
    coefficients = integral.coefficients()
    options = [getattr(request, field.name) for field in dataclasses.fields(request) if field.name != "integral"]
    context = (
        options,
        integral.kind,
        integral.rule,
        integral.domain,
        [a.ufl_element() for a in integral.arguments],
        [a.number() for a in integral.arguments],
        len(integral.regions[0].parameters),
        len(integral.regions) > 1,
        [given_name(w) for w in coefficients],
    )
    return signature([integral.integrand], coefficients, context)


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Importing loopy and generating a kernel make many objects and little garbage, so collecting only costs time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def mappings_of(target: str) -> list[Mapping]:
    """List the mappings that a language can express, the usual one first."""
    dialect = DIALECTS[target]
    with_threads = [Mapping.TEAMS, Mapping.THREADS] if dialect.thread else []
    with_vectors = [Mapping.LANES] if dialect.vectors else []
    return [*with_threads, *with_vectors, Mapping.PLAIN]


def compile_request(request: Request, on_miss: Callable[[], None] = lambda: None) -> Kernel:
    """`on_miss` is called before a kernel is generated."""
    mappings = mappings_of(request.target)
    if request.schedule.mapping not in mappings:
        raise InputError(
            f"the {request.schedule.mapping} schedule is not for the target {request.target}, which takes "
            + " or ".join(mappings)
        )
    key = request_key(request)
    with _generating:
        code = _recent.pop(key, None) or cache.load("kernels", key)
        if code is None:
            _log.info("generating the kernel %s", request.name)
            on_miss()
            with _without_collections():
                code = generator().generate(request).code
            cache.store("kernels", key, code)
        _recent[key] = code
        if len(_recent) > _RECENT_KERNELS:
            _recent.popitem(last=False)
    return Kernel(request, code)


def load_generator() -> None:
    """Import what generates kernels, at a time when there is nothing better to do."""
    with _generating, _without_collections():
        generator()


def one_cell_function(kernel: Kernel) -> Code:
    """Return the function that computes what a kernel does, for one entity."""
    with _generating:
        return generator().one_cell_function(kernel.request.replace(name=f"{kernel.name}_one"))


def identifier(name: str) -> str:
    """Return a C identifier that stands for any text."""
    name = re.sub(r"[^A-Za-z0-9_]", lambda match: f"u{ord(match[0]):04x}", re.sub(r"[-. ]", "_", name))
    return name if name[:1].isalpha() else "form_" + name


def kernel_names(stem: str, integrals: tuple[IntegralData, ...]) -> list[str]:
    """Return a C identifier for each integral of a form: a_cells, a_boundary, a_boundary_1 and so on."""
    names = []
    seen: Counter[str] = Counter()
    for integral in integrals:
        number = f"_{seen[integral.kind]}" if seen[integral.kind] else ""
        names.append(f"{identifier(stem)}_{_SUFFIXES[integral.kind]}{number}")
        seen[integral.kind] += 1
    return names


def _exported(
    integrals: tuple[IntegralData, ...], job: Job, target: str, dtype: Any, schedule: Schedule | str | None, name: str
) -> list[Kernel]:
    if target not in DIALECTS:
        raise InputError(f"the target is {' or '.join(DIALECTS)}, not {target!r}")
    for integral in integrals:
        check_elements(integral)
    chosen = as_schedule(schedule or mappings_of(target)[0])
    if chosen.strategy not in (Strategy.OPEN, Strategy.TWO_PASS):
        warn(f"these kernels give element tensors, so they add up nothing by {chosen.strategy}; a library's would")
    chosen = chosen.replace(strategy=Strategy.TWO_PASS)
    return [
        compile_request(Request(integral, chosen, target, as_dtype(dtype), job, name=label))
        for integral, label in zip(integrals, kernel_names(name, integrals), strict=True)
    ]


def compile_form(
    form: Form,
    target: str = "opencl",
    *,
    dtype: DTypeLike = "float64",
    schedule: Schedule | str | None = None,
    name: str = "form",
    geometry_degree: int | None = None,
) -> list[Kernel]:
    """Return one kernel for each distinct integral. Each computes element tensors, and needs no device to build."""
    form = as_form(form, "compile_form")
    domain = form.ufl_domain()
    if domain is not None and geometry_degree is not None:
        domain = Mesh.of_degree(domain.cell, geometry_degree)
    integrals = preprocess(real_form(form, View.TENSOR, domain) if is_complex(dtype) else form, domain)
    return _exported(integrals, Job.TENSOR, target, dtype, schedule, name)


def compile_expression(
    expr: Expr,
    points: ArrayLike,
    target: str = "opencl",
    *,
    dtype: DTypeLike = "float64",
    schedule: Schedule | str | None = None,
    name: str = "expression",
    geometry_degree: int | None = None,
) -> list[Kernel]:
    """Return the kernel whose element tensor has an expression's components at each of some reference points."""
    expr = as_ufl(as_expression(expr))
    if expr.domain is None or expr.free:
        raise FormError("compile_expression: the expression needs a cell, and no free indices")
    domain = expr.domain if geometry_degree is None else Mesh.of_degree(expr.domain.cell, geometry_degree)
    element: FiniteElementBase = QuadratureElement(domain.cell, points, np.ones(np.shape(points)[0]))
    element = TensorElement(element, shape=expr.ufl_shape or (1,))
    if is_complex(dtype):
        expr = real_expression(expr if expr.ufl_shape else as_vector([expr]), element)
        element = paired(element)
    integral = interpolation(scalars_of(expr, domain), element, domain)
    return _exported((integral,), Job.INTERPOLATE, target, dtype, schedule, name)
