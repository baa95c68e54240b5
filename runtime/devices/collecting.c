/* The second pass of two-pass assembly: each target adds its own entries of the element tensors, in a fixed order. */
KERNEL collect(COUNT, GLOBAL real *y, GLOBAL const int *targets, GLOBAL const int *starts, GLOBAL const int *sources,
               GLOBAL const real *x)
{
  EACH(i, n)
  {
    real sum = y[targets[i]], lost = 0;
    if (starts[i + 1] - starts[i] <= FEW)
      for (int k = starts[i]; k < starts[i + 1]; ++k) sum += x[sources[k]];
    else
      for (int k = starts[i]; k < starts[i + 1]; ++k) ADD(sum, lost, x[sources[k]])
    y[targets[i]] = sum;
  }
}
