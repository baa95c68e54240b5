/* Each work-group leaves a pair of numbers in `sums`. Their order of addition depends on the sizes alone. */

/* Kahan's summation: `lost` keeps what rounding has dropped from `sum`, so that many terms keep their digits. */
#define ADD(sum, lost, term) \
  { \
    const real corrected = (term) - lost, next = sum + corrected; \
    lost = next - next == 0 ? (next - sum) - corrected : 0; \
    sum = next; \
  }

/* So few terms lose no digit that matters when they are added plainly, which is faster. */
#define FEW 64

#define PLUS(a, b) ((a) + (b))
/* NaN wins. */
#define LARGER(a, b) ((a) > (b) || (a) != (a) ? (a) : (b))

/* IN_BLOCK joins a and b over the threads of a block, and gives all of them the results. It needs a WORKSPACE. */
#if BLOCK == 1
#define WORKSPACE
#define IN_BLOCK(join, a, b)
#else
/* The block is a square: a thread joins each column, and then all join the first row. That takes only three barriers. */
#define SIDE 16
#define WORKSPACE SHARED real firsts[BLOCK]; SHARED real seconds[BLOCK];
#define JOIN_ENTRIES(join, a, b, start, stride, stop) \
  for (int m = (start) + (stride); m < (stop); m += (stride)) { a = join(a, firsts[m]); b = join(b, seconds[m]); }
#define IN_BLOCK(join, a, b) \
  BARRIER; \
  firsts[THREAD] = a; \
  seconds[THREAD] = b; \
  BARRIER; \
  if (THREAD < SIDE) \
  { \
    JOIN_ENTRIES(join, a, b, THREAD, SIDE, BLOCK) \
    firsts[THREAD] = a; \
    seconds[THREAD] = b; \
  } \
  BARRIER; \
  a = firsts[0]; \
  b = seconds[0]; \
  JOIN_ENTRIES(join, a, b, 0, 1, SIDE)
#endif

#define LEAVE(join, a, b) \
  IN_BLOCK(join, a, b) \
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

KERNEL total(int n, GLOBAL real *sums, GLOBAL const real *x) { WORKSPACE REDUCE(n, a += x[i]) }

KERNEL dot_product(int n, GLOBAL real *sums, GLOBAL const real *x, GLOBAL const real *y)
{
  WORKSPACE REDUCE(n, a += x[i] * y[i])
}

KERNEL weighted_dot(int n, GLOBAL real *sums, GLOBAL const real *x, GLOBAL const real *y, GLOBAL const real *w)
{
  WORKSPACE REDUCE(n, a += (x[i] * w[i]) * (y[i] * w[i]))
}

KERNEL sign_counts(int n, GLOBAL real *sums, GLOBAL const real *x)
{
  WORKSPACE REDUCE(n, a += x[i] > 0; b += x[i] < 0)
}

KERNEL largest(int n, GLOBAL real *sums, GLOBAL const real *x, int start, int stride)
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
