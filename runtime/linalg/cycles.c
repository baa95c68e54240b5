/* The passes of `cycles.py`. q holds A x, and is left as zeros for the next product to add to. */

KERNEL start_smoothing(COUNT, GLOBAL real *x, GLOBAL real *d, GLOBAL const real *b, GLOBAL const real *scaling,
                       real weight)
{
  EACH(i, n)
  {
    const real step = weight * (scaling[i] * b[i]);
    d[i] = step;
    x[i] = step;
  }
}

KERNEL smooth(COUNT, GLOBAL real *x, GLOBAL real *d, GLOBAL real *q, GLOBAL const real *b, GLOBAL const real *scaling,
              real memory, real weight)
{
  EACH(i, n)
  {
    const real step = memory * d[i] + weight * (scaling[i] * (b[i] - q[i]));
    d[i] = step;
    x[i] += step;
    q[i] = 0;
  }
}

/* `width` copies from the `first` on, of each of n nodes. */
#define TRANSFER(width, first) \
  EACH(node, n) \
  { \
    real sums[width] = {0}; \
    for (int k = starts[node]; k < starts[node + 1]; ++k) \
      UNROLLED for (int c = 0; c < width; ++c) sums[c] += values[k] * x[copies * columns[k] + first + c]; \
    UNROLLED for (int c = 0; c < width; ++c) \
    { \
      const index_t at = copies * node + first + c; \
      y[at] = adds ? y[at] + sums[c] : sums[c]; \
    } \
  }

KERNEL transfer(COUNT, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns, GLOBAL const real *values,
                GLOBAL const real *x, int copies, int adds)
{
  int done = 0;
  for (; done + 3 <= copies; done += 3) TRANSFER(3, done)
  for (; done < copies; ++done) TRANSFER(1, done)
}
