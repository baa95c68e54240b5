"""Gives each entry of `mcfc.syntax` its meaning."""

from __future__ import annotations

from mcfc import syntax
from mcfc.algorithms import evaluation, graph, printing
from mcfc.elements.classes import VectorElement
from mcfc.expr import (
    arithmetic,
    complex_parts,
    conditionals,
    differential,
    functions,
    indexing,
    restrictions,
    tensor_algebra,
)
from mcfc.expr.geometry import GeometricQuantity
from mcfc.forms.form import Form, Integral
from mcfc.operators import algebra


def install() -> None:
    syntax.arithmetic = arithmetic.operate
    syntax.product = arithmetic.Product
    syntax.absolute = functions.absolute
    syntax.real = complex_parts.real
    syntax.imag = complex_parts.imag
    syntax.comparisons = {"<": conditionals.lt, "<=": conditionals.le, ">": conditionals.gt, ">=": conditionals.ge}
    syntax.subscript = indexing.subscript
    syntax.as_tensor = indexing.as_tensor
    syntax.transpose = tensor_algebra.transpose
    syntax.restrict = restrictions.restrict
    syntax.partial_derivative = differential.Dx
    syntax.evaluate = evaluation.evaluate
    syntax.text = printing.text
    syntax.latex = printing.latex
    syntax.reduce = lambda expr: (graph.rebuild, (graph.flatten(expr),))
    syntax.quantities = {quantity.__name__: quantity for quantity in GeometricQuantity.__subclasses__()}
    syntax.coordinate_element = lambda cell, degree: VectorElement("Lagrange", cell, degree)
    syntax.integrate = lambda integrand, measure: Form([Integral(integrand, measure)])
    syntax.action = algebra.action
    syntax.replace = algebra.replace
