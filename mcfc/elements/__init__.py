"""Finite elements, as descriptions: a family, a cell and a degree, and their combinations."""
