"""Kernels as files for other people's programs: sources, a C header and a JSON description."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import mcfc
from mcfc.algorithms.scalars import Component
from mcfc.codegen.description import launch_text, layout_text
from mcfc.codegen.fem import quadrature
from mcfc.codegen.fem.layout import Field, coordinate_element, layout_of
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.spec.arguments import Input, Role, constants_layout
from mcfc.codegen.spec.dialects import C_TYPES, DIALECTS
from mcfc.elements.classes import FiniteElementBase
from mcfc.expr.form_arguments import name_of

FORMAT = 1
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
            entries = list(map(repr, given.values.ravel().tolist()))
            rows = ",\n  ".join(", ".join(entries[n : n + 5]) for n in range(0, len(entries), 5))
            lines.append(f"static const {C_TYPES[given.dtype]} {kernel.name}_{given.name}[] = {{\n  {rows}}};")
    dialect = DIALECTS[kernel.target]
    own = (f"{'const ' * (not x.written)}{C_TYPES[x.dtype]} {'*' * bool(x.shape)}{x.name}" for x in kernel.inputs)
    signature = f"void {kernel.name}(\n  " + ",\n  ".join([*dialect.launch_parameters, *own]) + ");"
    if dialect.declares_under:
        lines += [f"#ifdef {dialect.declares_under}", f'extern "C" __global__ {signature}', "#endif"]
    elif dialect.launch_parameters:
        lines += ["#ifdef __cplusplus", 'extern "C"', "#endif", signature]
    return [*lines, ""]


def exported_files(stem: str, kernels: Mapping[str, Sequence[Kernel]]) -> dict[str, str]:
    """Return the text of each file, for the kernels of named forms. `stem` is a C identifier."""
    described = [describe(kernel, form) for form, own in kernels.items() for kernel in own]
    everything = [kernel for own in kernels.values() for kernel in own]
    header = [
        f"/* Generated by mcfc. {stem}.json describes the dofs and the cells. */",
        f"#ifndef MCFC_{stem.upper()}_H",
        f"#define MCFC_{stem.upper()}_H",
        "",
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
    return {entry["file"]: kernel.source for entry, kernel in zip(described, everything, strict=True)} | {
        f"{stem}.h": "\n".join(header),
        f"{stem}.json": json.dumps(description, indent=1) + "\n",
    }
