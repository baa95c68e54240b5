"""What a library holds: the forms of a file, with their spaces, their coefficients and the runtime's kernels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mcfc.cells import Cell, Mesh
from mcfc.codegen.compiler import check_elements, compile_request, identifier, kernel_names, mappings_of
from mcfc.codegen.fem.layout import Layout, coordinate_basis, layout_of
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.spec.request import USUAL_PROCESSORS, Coupling, Job, Processor, Request, StoredBlock
from mcfc.codegen.spec.schedules import Mapping as Mapped
from mcfc.codegen.spec.schedules import Schedule, Strategy, as_schedule
from mcfc.errors import InputError, UnsupportedError
from mcfc.expr.form_arguments import Coefficient, given_name, is_constant
from mcfc.forms.form import Form
from mcfc.forms.measures import SYMBOLS
from mcfc.forms.preprocessing import IntegralData, preprocess
from mcfc.runtime.assembly.indexing.sparsity import coupled_parts
from mcfc.runtime.devices import toolchain

#: The jobs of a bilinear form, in the order of `forms.c`.
JOBS = Job.TENSOR, Job.ACTION, Job.DIAGONAL
KINDS = "cell", "exterior_facet", "interior_facet"


class Exported(NamedTuple):
    name: str
    layouts: tuple[Layout, ...]
    integrals: tuple[IntegralData, ...]
    coupling: Coupling | None
    #: By whether they are for a GPU, and by their job: a kernel for each integral.
    tasks: dict[tuple[bool, Job], list[Kernel]]


def _coupling(integrals: Sequence[IntegralData], cell: Cell, test: Layout, trial: Layout) -> Coupling:
    pairs = {pair for integral in integrals for pair in coupled_parts(integral)}
    blocks = {StoredBlock(a.field, a.copy, b.field, b.copy) for a, b in pairs}
    # A discontinuous function meets only those of its own cell and of the neighbours.
    is_local = all(field.basis.is_discontinuous for field in test.fields)
    is_short = is_local and (len(cell.facet_cellnames()) + 1) * trial.size <= 2**8
    return Coupling(tuple(sorted(blocks)), "uint8" if is_short else "uint16")


def _schedules(target: str, wanted: Schedule | None) -> dict[bool, Schedule]:
    """Return a schedule for a CPU, for a GPU, or for both where the library finds its device only when it runs."""
    mappings = [mapping for mapping in mappings_of(target) if mapping != Mapped.PLAIN]
    if wanted is not None and wanted.mapping not in mappings:
        raise InputError(f"a library for {target} takes the schedules {' or '.join(mappings)}, not {wanted.mapping}")
    usual = {False: Mapped.LANES, True: Mapped.TEAMS}
    return {is_gpu: wanted or Schedule(mapping) for is_gpu, mapping in usual.items() if mapping in mappings}


class Contents:
    """The kernels of a CPU are for the vectors of this one."""

    def __init__(
        self,
        stem: str,
        forms: Mapping[str, Form],
        target: str,
        dtype: str,
        schedule: Schedule | str | None,
        geometry_degree: int | None,
    ) -> None:
        self.stem = stem
        self.target = target
        self.dtype = dtype
        domains = {form.ufl_domain() for form in forms.values()}
        domain = domains.pop()
        if domains or domain is None:
            raise InputError("the forms of a library need one and the same cell; choose some with --form")
        self.domain = domain if geometry_degree is None else Mesh.of_degree(domain.cell, geometry_degree)
        self._schedules = _schedules(target, None if schedule is None else as_schedule(schedule))
        self.forms = [self._exported(name, n, form) for n, (name, form) in enumerate(forms.items())]
        coefficients = dict.fromkeys(w for form in forms.values() for w in form.coefficients())
        self.members = self._named(list(coefficients))
        layouts = [layout for form in self.forms for layout in form.layouts]
        layouts += [layout_of(w.ufl_element()) for w in coefficients if not is_constant(w.ufl_element())]
        self.layouts = list(dict.fromkeys(layouts))
        bases = (field.basis for layout in self.layouts for field in layout.fields)
        self.bases = list(dict.fromkeys([coordinate_basis(self.domain), *bases]))
        if any(basis.support for basis in self.bases):
            raise UnsupportedError("a library takes no functions on submeshes")

    @staticmethod
    def _named(coefficients: list[Coefficient]) -> dict[Coefficient, str]:
        names = [identifier(given_name(w) or f"w{n}") for n, w in enumerate(coefficients)]
        return {
            w: name + f"_{n}" * (names.count(name) > 1)
            for n, (w, name) in enumerate(zip(coefficients, names, strict=True))
        }

    def _kernel(self, integral: IntegralData, name: str, job: Job, is_gpu: bool, coupling: Coupling | None) -> Kernel:
        schedule = self._schedules[is_gpu]
        bases = [field.basis for v in integral.arguments for field in layout_of(v.ufl_element()).fields]
        # Where two sides share a dof, entries off the element tensor's diagonal count too.
        if job == Job.DIAGONAL and len(integral.sides) > 1 and not all(basis.is_discontinuous for basis in bases):
            job = Job.TENSOR
            schedule = schedule.replace(strategy=Strategy.TWO_PASS)
        processor = USUAL_PROCESSORS[self.target] if is_gpu else Processor(toolchain.vector_bytes())
        request = Request(integral, schedule, self.target, self.dtype, job, name=name, device=processor)
        return compile_request(request.replace(coupling=coupling if job == Job.TENSOR else None))

    def _exported(self, name: str, number: int, form: Form) -> Exported:
        integrals = preprocess(form, self.domain)
        layouts = tuple(layout_of(argument.ufl_element()) for argument in form.arguments())
        if len(layouts) > 2:
            raise UnsupportedError(f"{name} has {len(layouts)} arguments, and so no vector or matrix")
        for integral in integrals:
            check_elements(integral)
            if integral.kind not in KINDS:
                raise UnsupportedError(f"{name}: a library integrates over dx, ds and dS, not {SYMBOLS[integral.kind]}")
        coupling = _coupling(integrals, self.domain.cell, *layouts) if len(layouts) == 2 else None
        jobs = JOBS[: 2 + (layouts[0] == layouts[1])] if coupling else JOBS[:1]
        tasks = {}
        for is_gpu in self._schedules:
            for job in jobs:
                stem = f"{self.stem}_{number}_{job}" + "_gpu" * (is_gpu and len(self._schedules) > 1)
                pairs = zip(integrals, kernel_names(stem, integrals), strict=True)
                tasks[is_gpu, job] = [self._kernel(x, label, job, is_gpu, coupling) for x, label in pairs]
        return Exported(identifier(name), layouts, integrals, coupling, tasks)

    @property
    def kernels(self) -> list[Kernel]:
        return [kernel for form in self.forms for task in form.tasks.values() for kernel in task]

    @property
    def kinds_of_device(self) -> list[bool]:
        """For each, whether it is a GPU."""
        return list(self._schedules)
