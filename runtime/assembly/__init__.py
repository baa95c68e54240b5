"""From kernels and meshes to numbers, vectors, matrices and operators."""
