"""Step 1: an integrand as Σ test table × trial table × factor, on the reference cell."""
