"""Seeded generators of random expressions and forms."""

import random

import basix
import numpy as np

import mcfc
from mcfc import runtime
from support import bent, box, mixed_box, random_values, shared_mesh, shuffled


class Expressions:
    """Builds tame expressions from some leaves, in our language or in FEniCSx's UFL."""

    def __init__(self, language, source, leaves, dim, derivatives=False):
        self.language, self.random, self.leaves, self.dim, self.derivatives = language, source, leaves, dim, derivatives

    def leaf(self, shape):
        fitting = [leaf for leaf in self.leaves if leaf.ufl_shape == shape]
        if fitting and (shape or self.random.random() < 0.3):
            return self.random.choice(fitting)
        if shape:
            return self.language.as_tensor([self.leaf(shape[1:]) for _ in range(shape[0])])
        leaf = self.random.choice(self.leaves)
        return leaf[tuple(map(self.random.randrange, leaf.ufl_shape))] if leaf.ufl_shape else leaf

    def make(self, shape, depth):
        if not depth:
            return self.leaf(shape)
        m, dim, number = self.language, self.dim, self.random.choice([2, -3, 0.7, -0.25])
        i, j = m.indices(2)
        same, s, v, M = (lambda own=own: self.make(own, depth - 1) for own in (shape, (), (dim,), (dim, dim)))

        def small():
            return 0.9 * m.sin(s())

        def regular():
            A = M()
            return m.Identity(dim) + A / (1 + m.inner(A, A))

        rules = [
            lambda: same() + number * same(),
            lambda: s() * same(),
            lambda: same() / (2 + small()),
            lambda: m.conditional(m.lt(s(), 0.4321), same(), same()),
            lambda: m.conditional(m.Or(m.gt(s(), 0.6543), m.Not(m.ge(s(), 0.1234))), same(), number * same()),
        ]
        rules += [
            [
                *(lambda f=f: f(small()) for f in (m.cos, m.tan, m.exp, m.acos, m.asin, m.cosh, m.sinh, m.erf)),
                *(lambda f=f: f(2 + small()) for f in (m.sqrt, m.ln, m.atan, m.tanh)),
                lambda: abs(s() - 0.3456) + m.sign(s() - 0.2345),
                lambda: m.max_value(s(), 0.4567) - m.min_value(0.5678, s()),
                lambda: (2 + small()) ** small() + small() ** 3,
                lambda: m.atan2(s(), 2 + small()),
                lambda: m.inner(M(), M()),
                lambda: v()[i] * M()[i, j] * v()[j],
                lambda: m.tr(M()) + m.det(regular()),
            ],
            [
                lambda: M() * v(),
                lambda: m.dot(v(), M()),
                lambda: m.cross(v(), v()) if dim == 3 else m.perp(v()) if dim == 2 else v(),
                lambda: m.elem_mult(v(), v()),
                lambda: m.as_vector(M()[j, i] * v()[j], i),
                lambda: M()[dim - 1, :],
            ],
            [
                *(lambda f=f: f(M()) for f in (m.sym, m.skew, m.dev, m.transpose)),
                lambda: m.inv(regular()),
                lambda: m.cofac(regular()),
                lambda: m.outer(v(), v()),
                lambda: M() * M(),
                lambda: m.diag(v()),
            ],
        ][len(shape)]
        if self.derivatives:
            x = self.leaves[0]
            rules += [
                [lambda: m.div(v() + x), lambda: (s() + x[0]).dx(1)],
                [lambda: m.grad(s() + x[0]), lambda: m.curl(v() + x), lambda: m.nabla_div(M() + m.outer(x, x))],
                [lambda: m.grad(v() + x), lambda: m.nabla_grad(v() + x)],
            ][len(shape)]
        return self.random.choice(rules)()


def _mesh(source):
    name = source.choice(["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "file"])
    if name == "file":
        return shared_mesh(
            source.choice(["arc", "sphere", "curved_triangles", "curved_quadrilaterals", "curved_tetrahedra"])
        )
    mesh = shuffled(bent(box(name, 2 if name.endswith("hedron") else 3)), source.randrange(1000))
    tags = np.arange(mesh.num_cells) % 3
    return mesh.with_tags(tags, {1: lambda x: x[0] < 0.8, 2: lambda x: x[-1] > 0.2})


def _element(source, cell, continuous, depth=1):
    kind, high = source.random(), 2 if cell.name == "hexahedron" else 3
    if depth and kind < 0.15:
        return _element(source, cell, continuous, 0) * _element(source, cell, continuous, 0)
    if depth and kind < 0.3:
        return mcfc.VectorElement(_element(source, cell, continuous, 0), dim=2)
    if depth and kind < 0.35:
        return mcfc.TensorElement("P", cell, 1, shape=(2, 2), symmetry=True)
    families = [("P", 1, high)] * 3 + [("Real", 0, 0)] + [("DG", 0, 2)] * 2 * (not continuous)
    if cell.tdim > 1 and not continuous:
        top = 1 if cell.name == "hexahedron" else 2
        families += [("RT", 1, top), ("N1curl", 1, top), ("DRT", 1, 1)]
        families += (
            [("BDM", 1, 1), ("N2curl", 1, 1), ("CR", 1, 1), ("Regge", 0, 0), ("HHJ", 0, 0)]
            if cell.is_simplex()
            else [("DPC", 0, 2)]
        )
    families += [] if cell.is_simplex() else [("S", 1, 2)]
    families += [("Bubble", *[cell.tdim + 1 if cell.is_simplex() else 2] * 2)] * (not continuous)
    family, low, top = source.choice(families)
    element = mcfc.FiniteElement(family, cell, source.randint(low, top))
    if (family, element.degree()) == ("P", 1) and source.random() < 0.2:
        return element + mcfc.FiniteElement("Bubble", cell, cell.tdim + 1 if cell.is_simplex() else 2)
    return element["facet"] if family == "P" and source.random() < 0.1 else element


def random_problem(seed):
    """Return a form, a mesh and values."""
    source = random.Random(seed)
    mesh, arity, form = _mesh(source), source.choice([0, 1, 1, 2, 2, 2]), 0
    cell, measures = (
        mesh.cell,
        source.choices([mcfc.dx] * 5 + [mcfc.ds] * 2 + [mcfc.dS] * 3 + [mcfc.dP], k=source.choice([1, 1, 2])),
    )
    elements = [_element(source, cell, mcfc.dP in measures) for _ in range(3)]
    elements[1] = elements[source.random() < 0.4]
    arguments, w = [mcfc.Argument(elements[n], n) for n in range(arity)], mcfc.Coefficient(elements[2])
    constant = mcfc.VectorConstant(cell)
    for measure in measures:

        def seen(f, measure=measure):
            return source.choice([f("+"), f("-"), mcfc.avg(f), f("+") - 2 * f("-")]) if measure is mcfc.dS else f

        def differentiated(f, measure=measure):
            for _ in range(0 if measure is mcfc.dP else source.choice([0, 0, 1, 1, 1, 2])):
                f = mcfc.grad(f)
            return seen(f)

        leaves = [cell.x, constant, seen(w), differentiated(w)]
        if measure is not mcfc.dP:
            leaves.append(seen(source.choice([mcfc.CellVolume, mcfc.CellDiameter, mcfc.MinCellEdgeLength])(cell)))
        if measure in (mcfc.ds, mcfc.dS):
            leaves += [seen(cell.n), cell.facet_area]
        factors, integrand = Expressions(mcfc, source, leaves, cell.gdim), 0
        for _ in range(source.randint(1, 3)):
            term = 1.5 + factors.make((), source.choice([0, 0, 1, 2]))
            for argument in arguments:
                term *= Expressions(mcfc, source, [differentiated(argument)], cell.gdim).leaf(())
            integrand += term
        known = [tag for tag in (mesh.cell_tags if measure is mcfc.dx else mesh.facet_tags) if measure is not mcfc.dP]
        schemes = [None] * 4 + ["vertex", "gauss"] + ["GLL"] * (not cell.is_simplex())
        form += integrand * measure(scheme=source.choice(schemes))(
            source.choice([None, None, *known]), domain=cell, degree=source.randint(1, 4)
        )
    values = random_values(form, mesh, seed)
    if w in values and all(part.family() == "Real" for part in elements[2].primitives()):
        values[w] = runtime.Function(elements[2], mesh, values[w], device="numpy").at(mesh.points[mesh.cells[0, 0]])
    return form, mesh, values


def _part_of(mesh, source):
    """Return a measure, and an element on the whole mesh or on the submesh of that measure."""
    cell, measures = mesh.cell, [mcfc.dx(1), mcfc.ds, mcfc.dr(domain=mesh)]
    measure = source.choice(measures + [mcfc.dS] * (len(mesh.blocks) == 1))
    element = mcfc.FiniteElement(source.choice(["P", "DG"]), cell, source.randint(1, 2))
    if len(mesh.blocks) > 1 or cell.name == "prism" or mesh.ufl_domain().is_periodic:
        return measure, element
    if measure.kind == "ridge":
        own = basix.create_element(basix.ElementFamily.N1E, basix.CellType[cell.name], 1, discontinuous=True)
        return measure, mcfc.BasixElement(own)
    part = mcfc.FunctionSpace(runtime.submesh(mesh, measure), element.family(), element.degree())
    return measure, mcfc.MixedFunctionSpace(element, part)


def random_wider_problem(seed):
    """Return a form, a mesh, values and a type, with complex numbers, submeshes, ridges and all kinds of mesh."""
    source = random.Random(seed)
    name = source.choice(["triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism", "mixed", "periodic"])
    if name == "mixed":
        mesh = mixed_box(source.choice([2, 2, 3]), 3)
    elif name == "periodic":
        mesh = runtime.periodic(shuffled(box(source.choice(["triangle", "quadrilateral"]), 3), seed), (1, 0))
    else:
        mesh = shuffled(bent(box(name)), seed)
    mesh = mesh.with_tags(np.arange(mesh.num_cells) % 2)
    measure, element = _part_of(mesh, source)
    dtype, cell, w = source.choice(["float64", "complex128"]), mesh.cell, mcfc.Coefficient(element)

    def some_entry(f, may_differentiate=True):
        f = mcfc.grad(f) if may_differentiate and source.random() < 0.5 else f
        f = f[tuple(map(source.randrange, f.ufl_shape))] if f.ufl_shape else f
        return f(source.choice("+-")) if measure.kind == "interior_facet" else f

    integrand = source.choice([mcfc.exp, mcfc.sin, abs, mcfc.conj])(some_entry(w) + 1j * (dtype == "complex128"))
    integrand += some_entry(source.choice([mcfc.Jacobian, mcfc.JacobianInverse, mcfc.SpatialCoordinate])(cell), False)
    for number in range(source.randint(0, 2)):
        entry = some_entry(mcfc.Argument(element, number))
        integrand *= entry if number else mcfc.conj(entry)
    form = integrand * measure(degree=source.randint(1, 3))
    values = {w: x * (1 + 0.5j if dtype == "complex128" else 1) for w, x in random_values(form, mesh, seed).items()}
    return form, mesh, values, dtype


def random_interpolation(seed):
    """Return an element, a mesh, an expression and values."""
    source = random.Random(seed)
    mesh = _mesh(source)
    cell, element = mesh.cell, _element(source, mesh.cell, False)
    w = mcfc.Coefficient(mcfc.FiniteElement("DG", cell, 1) * _element(source, cell, False))
    scalars = Expressions(mcfc, source, [cell.x, w, mcfc.grad(w), cell.volume], cell.gdim)
    parts = [scalars.make((), source.randint(0, 1)) + cell.x[0] for _ in range(element.value_size())]
    return element, mesh, mcfc.as_vector(parts), random_values(w[0] * mcfc.dx, mesh, seed)
