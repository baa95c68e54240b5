/* The passes of assembly, for many samples. Arrays hold one sample after another; index arrays serve them all. */

KERNEL repeat(COUNT, GLOBAL real *y, GLOBAL const real *x, int size) { EACH(i, n) y[i] += x[(int)i % size]; }

KERNEL collect_each(COUNT, GLOBAL real *y, int size, GLOBAL const int *targets, int count, GLOBAL const int *starts,
                    GLOBAL const int *sources, GLOBAL const real *x, int x_size)
{
  EACH(item, n)
  {
    const index_t sample = (int)item / count, i = (int)item % count;
    real sum = y[sample * size + targets[i]], lost = 0;
    for (int k = starts[i]; k < starts[i + 1]; ++k) ADD(sum, lost, x[sample * x_size + sources[k]])
    y[sample * size + targets[i]] = sum;
  }
}

/* A group for each sample. */
KERNEL add_totals(COUNT, GLOBAL real *y, GLOBAL const real *x)
{
  WORKSPACE
  real sum = 0, lost = 0;
  for (int i = THREAD; i < n; i += BLOCK) ADD(sum, lost, x[GROUP * (index_t)n + i])
  IN_BLOCK(PLUS, sum, PLUS, lost)
  if (THREAD == 0) y[GROUP] += sum;
}
