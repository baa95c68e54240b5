"""Measures, integrals, forms and the operators on them."""
