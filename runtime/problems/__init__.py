"""From equations in forms to solutions: linear and nonlinear problems, batches of them, and eigenvalues."""
