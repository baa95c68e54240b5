"""Reference cells, quadrature rules, bases and the layout of elements."""
