"""Kernels as files for other people's programs: sources, a C header and a JSON description."""

from __future__ import annotations

import json
import os
import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mcfc
from mcfc.algorithms.scalars import Component
from mcfc.codegen.compiler import identifier, one_cell_function
from mcfc.codegen.description import launch_text, layout_text
from mcfc.codegen.fem import quadrature
from mcfc.codegen.fem.layout import Field, coordinate_element, layout_of
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.spec.arguments import Input, Role, constants_layout
from mcfc.codegen.spec.dialects import C_TYPES, DIALECTS
from mcfc.codegen.targets.helpers import FUNCTIONS, Helpers
from mcfc.elements.classes import FiniteElementBase
from mcfc.errors import InputError
from mcfc.expr.form_arguments import name_of
from mcfc.expr.literals import value_of
from mcfc.forms.preprocessing import IntegralData, dimension_of
from mcfc.output import write_file

FORMAT = 1
_TABLE_MACRO = """
#if !defined MCFC_TABLE && defined __OPENCL_VERSION__
#define MCFC_TABLE __constant
#elif !defined MCFC_TABLE && defined __GNUC__
#define MCFC_TABLE static const __attribute__((unused))
#elif !defined MCFC_TABLE
#define MCFC_TABLE static const
#endif
"""
_CONVENTIONS = {
    "vertices": "Cells follow Basix's reference cell, as listed under `cell`. Either orientation serves. For dofs on "
    "edges and faces to agree between cells, list each simplex's vertices by rising global number; on quadrilaterals "
    "and hexahedra apply Basix's dof transformations, through the `nodes` and `signs` arguments.",
    "dofs": "Dofs come field by field, then node by node (a node is one function of the field's basis), and the copies "
    "of a node are adjacent. That holds in an element tensor and in a global vector: start of the field + copies * "
    "node + copy. On an interior facet the dofs of the '+' cell come first.",
    "placements": "A placement lists the cell's vertices that are the entity's first, second, ... vertex. All entities "
    "of a batch have the same one.",
}


def _field(field: Field) -> dict[str, Any]:
    basis = field.basis
    nodes = None if basis.element.family() == "EnrichedElement" else basis.nodes
    return {
        "basis": str(basis),
        "nodes": basis.size,
        "copies": field.copies,
        "mapping": basis.mapping,
        "nodes_of_entities": basis.entity_dofs,
        "node_points": None if nodes is None else nodes.round(15).tolist(),
    }


def _element(element: FiniteElementBase) -> dict[str, Any]:
    layout = layout_of(element)
    fields = list(map(_field, layout.fields))
    return {
        "element": str(element),
        "dofs": layout.size,
        "fields": fields,
        "field_copy_and_component_of_values": layout.components,
    }


def _argument(given: Input) -> dict[str, Any]:
    return {
        "name": given.name,
        "role": given.role,
        "type": given.dtype,
        "array": bool(given.shape),
        "written": given.written,
        "shape": given.shape,
        "layout": layout_text(given),
        "meaning": given.meaning,
        **({} if given.values is None else {"values": given.values.ravel().tolist()}),
    }


def _rule(integral: IntegralData) -> tuple[np.ndarray, np.ndarray]:
    """Return the points on the reference entity, and their weights."""
    name = integral.domain.cell.name
    entity = quadrature.entity_cell(name, dimension_of(integral.kind, integral.domain), integral.rule)
    return quadrature.make_rule(entity, integral.rule)


def describe(kernel: Kernel, form: str) -> dict[str, Any]:
    integral = kernel.request.integral
    cell = integral.domain.cell
    coefficients = integral.coefficients()
    starts, count = constants_layout(integral)

    def parameter(leaf: Any) -> Any:
        if isinstance(leaf, Component):
            return {"constant": name_of(leaf.terminal), "index": leaf.index}
        return float(leaf.value)

    return {
        "name": kernel.name,
        "form": form,
        "file": kernel.name + DIALECTS[kernel.target].suffix,
        "target": kernel.target,
        "precision": kernel.request.dtype,
        "schedule": kernel.schedule.name,
        "integral": integral.kind,
        "flops_per_entity": kernel.flops,
        "bytes_per_entity": kernel.bytes,
        "launch": {
            "entities_per_batch": kernel.cells,
            "block": kernel.block,
            "text": launch_text(kernel.request, kernel.code),
        },
        "arguments": [_argument(given) for given in kernel.inputs],
        "cell": {
            "name": cell.name,
            "coordinates": cell.gdim,
            "vertices": quadrature.vertices_of(cell.name).tolist(),
            "entities": [quadrature.entities_of(cell.name, d) for d in range(cell.tdim + 1)],
        },
        "quadrature": dict(zip(("points", "weights"), (own.tolist() for own in _rule(integral)), strict=True)),
        "placements": quadrature.placements(cell, integral.kind, integral.rule),
        "geometry": _element(coordinate_element(integral.domain)),
        "form_arguments": [_element(argument.ufl_element()) for argument in integral.arguments],
        "coefficients": [
            {"name": name_of(w), "start_in_constants": starts.get(n), **_element(w.ufl_element())}
            for n, w in enumerate(coefficients)
        ],
        "regions": [
            {
                "tags": region.tags,
                "start_in_constants": count + n * len(region.parameters),
                "parameters": list(map(parameter, region.parameters)),
            }
            for n, region in enumerate(integral.regions)
        ],
    }


def _table(kind: str, name: str, values: ArrayLike) -> str:
    entries = list(map(repr, np.ravel(values).tolist())) or ["0"]
    rows = "\n  ".join(textwrap.wrap(", ".join(entries), 116))
    return f"MCFC_TABLE {kind} {name}[] = {{\n  {rows}}};"


def _constants(kernel: Kernel) -> list[str]:
    """Say where each constant lies in the array of them, which tags each region has, and what its parameters are."""
    integral = kernel.request.integral
    prefix = kernel.name.upper()
    starts, count = constants_layout(integral)
    names = {w: identifier(name_of(w)) for w in integral.coefficients()}
    parameters = [leaf for region in integral.regions for leaf in region.parameters]
    lines = [f"#define {prefix}_CONSTANTS {count + len(parameters)} /* the length of their array */"]
    lines += [f"#define {prefix}_CONSTANT_{names[integral.coefficients()[n]]} {start}" for n, start in starts.items()]
    for at, leaf in enumerate(parameters, count):
        if isinstance(leaf, Component):
            name = "_".join([identifier(name_of(leaf.terminal)), *map(str, leaf.index)])
            lines.append(f"#define {prefix}_PARAMETER_{at}_{name} {at} /* that entry holds this constant */")
    if parameters:
        numbers = [0.0] * count + [0.0 if isinstance(leaf, Component) else float(value_of(leaf)) for leaf in parameters]
        lines += [
            "/* The array's entries that are fixed numbers. */",
            _table("double", f"{kernel.name}_constants", numbers),
        ]
    lines.append(f"#define {prefix}_REGIONS {len(integral.regions)}")
    for n, region in enumerate(integral.regions):
        tags = ", ".join(map(json.dumps, region.tags or ()))
        count_of_tags = "0 /* all entities */" if region.tags is None else len(region.tags)
        lines += [
            f"#define {prefix}_REGION_{n}_TAG_COUNT {count_of_tags}",
            f"#define {prefix}_REGION_{n}_TAGS {tags}".strip(),
        ]
    return lines


def _geometry(kernel: Kernel) -> list[str]:
    integral = kernel.request.integral
    prefix = kernel.name.upper()
    points, weights = _rule(integral)
    placements = quadrature.placements(integral.domain.cell, integral.kind, integral.rule)
    return [
        f"#define {prefix}_POINTS {len(weights)} /* of the quadrature rule, on the reference entity */",
        _table("double", f"{kernel.name}_rule_points", points),
        _table("double", f"{kernel.name}_rule_weights", weights),
        f"#define {prefix}_PLACEMENTS {len(placements)} /* each lists the cell's vertices that are the entity's */",
        f"#define {prefix}_ENTITY_VERTICES {len(placements[0])}",
        _table("int", f"{kernel.name}_placements", placements),
    ]


def _one_cell_functions(stem: str, kernels: Sequence[Kernel]) -> str:
    texts = []
    for kernel in kernels:
        code = one_cell_function(kernel)
        meanings = "".join(f" * {given.name}{'[]' * bool(given.shape)}: {given.meaning}\n" for given in code.inputs)
        texts.append(f"/* What {kernel.name} computes, for one entity.\n{meanings} */\n{code.source}")
    body = "\n".join(texts)
    preamble = Helpers(kernels[0].target, kernels[0].request.dtype, 1).preamble(
        set(re.findall(r"(\w+)\(", body)) & {*FUNCTIONS, *(f"{name}f" for name in FUNCTIONS)}
    )
    guard = f"MCFC_{stem.upper()}_ONE_CELL_H"
    about = (
        f"Generated by mcfc. Dofs and points are those of the cell, and then of the '-' cell; {stem}.h has the tables."
    )
    return f"/* {about} */\n#ifndef {guard}\n#define {guard}\n{preamble}\n{body}#endif\n"


def _declarations(kernel: Kernel) -> list[str]:
    prefix = kernel.name.upper()
    output = next(given for given in kernel.inputs if given.role == Role.OUTPUT)
    lines = [
        f"/* {kernel.name}: see the top of its source for the arguments. */",
        f'#define {prefix}_NAME "{kernel.name}"',
        f'#define {prefix}_FILE "{kernel.name}{DIALECTS[kernel.target].suffix}"',
        f"#define {prefix}_BATCH {kernel.cells} /* entities in a batch */",
        f"#define {prefix}_BLOCK_X {kernel.block[0]}",
        f"#define {prefix}_BLOCK_Y {kernel.block[1]}",
        f"#define {prefix}_ENTRIES {output.per_batch // kernel.cells} /* of an element tensor */",
        f"#define {prefix}_ARGUMENTS {len(kernel.inputs)}",
    ]
    lines += [f"#define {prefix}_ARG_{given.name} {n}" for n, given in enumerate(kernel.inputs)]
    for given in kernel.inputs:
        if given.values is not None:
            lines.append(_table(C_TYPES[given.dtype], f"{kernel.name}_{given.name}", given.values))
    lines += [*_constants(kernel), *_geometry(kernel)]
    dialect = DIALECTS[kernel.target]
    own = (f"{'const ' * (not x.written)}{C_TYPES[x.dtype]} {'*' * bool(x.shape)}{x.name}" for x in kernel.inputs)
    signature = f"void {kernel.name}(\n  " + ",\n  ".join([*dialect.launch_parameters, *own]) + ");"
    if dialect.declares_under:
        lines += [f"#ifdef {dialect.declares_under}", f'extern "C" __global__ {signature}', "#endif"]
    elif dialect.launch_parameters:
        lines += ["#ifdef __cplusplus", 'extern "C"', "#endif", signature]
    return [*lines, ""]


def exported_files(stem: str, kernels: Mapping[str, Sequence[Kernel]], one_cell: bool = False) -> dict[str, str]:
    """Return the text of each file, for the kernels of named forms. `stem` is a C identifier."""
    described = [describe(kernel, form) for form, own in kernels.items() for kernel in own]
    everything = [kernel for own in kernels.values() for kernel in own]
    header = [
        f"/* Generated by mcfc. {stem}.json describes the dofs and the cells. */",
        f"#ifndef MCFC_{stem.upper()}_H",
        f"#define MCFC_{stem.upper()}_H",
        _TABLE_MACRO,
        *(line for kernel in everything for line in _declarations(kernel)),
        "#endif",
        "",
    ]
    description = {
        "format": FORMAT,
        "generator": f"mcfc {mcfc.__version__}",
        "conventions": _CONVENTIONS,
        "kernels": described,
    }
    files = {entry["file"]: kernel.source for entry, kernel in zip(described, everything, strict=True)}
    if one_cell and everything:
        files[f"{stem}_one_cell.h"] = _one_cell_functions(stem, everything)
    return files | {f"{stem}.h": "\n".join(header), f"{stem}.json": json.dumps(description, indent=1) + "\n"}


def export(
    kernels: Mapping[str, Sequence[Kernel]] | Sequence[Kernel],
    folder: str | os.PathLike[str],
    name: str = "kernels",
    *,
    one_cell: bool = False,
) -> list[Path]:
    """Write what `mcfc compile` does, for kernels of `compile_form`, perhaps transformed. Return the paths.

    `kernels` may have a list for the name of each form. `name` is that of the header and of the description.
    """
    by_form = kernels if isinstance(kernels, Mapping) else {name: kernels}
    everything = [kernel for own in by_form.values() for kernel in own]
    if not all(isinstance(x, Kernel) and x.request.device is None for x in everything):
        raise InputError("export: expected kernels of compile_form; those of an Assembler need its maps")
    if len({kernel.name.lower() for kernel in everything}) < len(everything):
        raise InputError("export: two kernels have one name; give compile_form another for each form")
    files = {Path(folder, file): text for file, text in exported_files(identifier(name), by_form, one_cell).items()}
    for path, text in files.items():
        write_file(path, text)
    return list(files)
