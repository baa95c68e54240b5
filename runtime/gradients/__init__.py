"""Functionals, linear forms and solutions as functions of arrays, with their gradients, for any framework."""
