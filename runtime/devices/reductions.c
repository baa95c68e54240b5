/* Each work-group leaves a pair of numbers in `sums`. Their order of addition depends on the sizes alone. */

#define LEAVE(join, a, b) \
  IN_BLOCK(join, a, join, b) \
  if (THREAD == 0) { sums[2 * GROUP] = a; sums[2 * GROUP + 1] = b; }

/* `work` adds to a and b. */
#define REDUCE(n, work) \
  real first = 0, first_lost = 0, second = 0, second_lost = 0, a = 0, b = 0; \
  int taken = 0; \
  EACH(i, n) \
  { \
    work; \
    if (++taken == FEW) { ADD(first, first_lost, a) ADD(second, second_lost, b) a = b = 0; taken = 0; } \
  } \
  a += first; \
  b += second; \
  LEAVE(PLUS, a, b)

KERNEL total(COUNT, GLOBAL real *sums, GLOBAL const real *x) { WORKSPACE REDUCE(n, a += x[i]) }

KERNEL dot_product(COUNT, GLOBAL real *sums, GLOBAL const real *x, GLOBAL const real *y)
{
  WORKSPACE REDUCE(n, a += x[i] * y[i])
}

KERNEL weighted_dot(COUNT, GLOBAL real *sums, GLOBAL const real *x, GLOBAL const real *y, GLOBAL const real *w)
{
  WORKSPACE REDUCE(n, a += (x[i] * w[i]) * (y[i] * w[i]))
}

KERNEL sign_counts(COUNT, GLOBAL real *sums, GLOBAL const real *x)
{
  WORKSPACE REDUCE(n, a += x[i] > 0; b += x[i] < 0)
}

KERNEL largest(COUNT, GLOBAL real *sums, GLOBAL const real *x, int start, int stride)
{
  WORKSPACE
  real most = 0, unused = 0;
  EACH(i, n)
  {
    const real size = fabs(x[start + stride * i]);
    most = LARGER(size, most);
  }
  LEAVE(LARGER, most, unused)
}
