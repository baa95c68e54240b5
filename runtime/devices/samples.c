/* Operations on many samples. Arrays hold one sample after another; index arrays serve them all. */

KERNEL repeat(COUNT, GLOBAL real *y, GLOBAL const real *x, int size) { EACH(i, n) y[i] = x[i % size]; }

KERNEL fill_each_at(COUNT, GLOBAL real *y, int size, GLOBAL const int *at, int count, real value)
{
  EACH(i, n) y[i / count * size + at[i % count]] = value;
}

KERNEL collect_each(COUNT, GLOBAL real *y, int size, GLOBAL const int *targets, int count, GLOBAL const int *starts,
                    GLOBAL const int *sources, GLOBAL const real *x, int x_size)
{
  EACH(item, n)
  {
    const index_t sample = item / count, i = item % count;
    real sum = y[sample * size + targets[i]], lost = 0;
    for (int k = starts[i]; k < starts[i + 1]; ++k) ADD(sum, lost, x[sample * x_size + sources[k]])
    y[sample * size + targets[i]] = sum;
  }
}

/* Every work-item of the group gets the sum. */
#define SUM_OVER_GROUP(value) { real unused = 0; IN_BLOCK(PLUS, value, unused) }
#define MINE(i, n) for (int i = THREAD; i < (n); i += BLOCK)

/* A group for each sample. */
KERNEL add_totals(COUNT, GLOBAL real *y, GLOBAL const real *x)
{
  WORKSPACE
  real sum = 0, lost = 0;
  MINE(i, n) ADD(sum, lost, x[GROUP * (index_t)n + i])
  SUM_OVER_GROUP(sum)
  if (THREAD == 0) y[GROUP] += sum;
}

#define ROW_TIMES(result, x, i) \
  real result = 0; \
  for (int k = starts[i]; k < starts[i + 1]; ++k) result += values[k] * x[columns[k]];

KERNEL product_each(COUNT, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns,
                    GLOBAL const real *values, int entries, GLOBAL const real *x, int x_size)
{
  values += GROUP * (index_t)entries;
  x += GROUP * (index_t)x_size;
  MINE(i, n) { ROW_TIMES(sum, x, i) y[GROUP * (index_t)n + i] = sum; }
}

/* A group solves a sample's system from x = 0, with Jacobi's scaling, until its own scaled residual has fallen by its
   tolerance. `work` has six vectors for each sample. `reached` gets the true reduction, which alone is to be trusted. */
#define START_SOLVE \
  WORKSPACE \
  const index_t mine = GROUP * (index_t)n; \
  values += GROUP * (index_t)entries; \
  x += mine; \
  b += mine; \
  GLOBAL real *scaling = work + 6 * mine, *r = scaling + n, *p = r + n, *q = p + n; \
  real first = 0; \
  MINE(i, n) \
  { \
    scaling[i] = 1 / values[diagonal[i]]; \
    x[i] = 0; \
    p[i] = scaling[i] * b[i]; \
    first += p[i] * p[i]; \
  } \
  SUM_OVER_GROUP(first) \
  const real aim = first * tolerances[GROUP] * tolerances[GROUP]; \
  real left = first;
#define END_SOLVE \
  GLOBAL_BARRIER; \
  left = 0; \
  MINE(i, n) { ROW_TIMES(sum, x, i) const real z = scaling[i] * (b[i] - sum); left += z * z; } \
  SUM_OVER_GROUP(left) \
  if (THREAD == 0) reached[GROUP] = first == 0 ? 0 : sqrt(left / first);

KERNEL cg_each(COUNT, GLOBAL real *x, GLOBAL real *reached, GLOBAL const int *starts, GLOBAL const int *columns,
               GLOBAL const int *diagonal, GLOBAL const real *values, int entries, GLOBAL const real *b,
               GLOBAL const real *tolerances, int most, GLOBAL real *work)
{
  START_SOLVE
  real energy = 0;
  MINE(i, n) { r[i] = b[i]; energy += r[i] * p[i]; }
  SUM_OVER_GROUP(energy)
  for (int step = 0; step < most && left > aim; ++step)
  {
    GLOBAL_BARRIER;
    real curvature = 0, next = 0;
    MINE(i, n) { ROW_TIMES(sum, p, i) q[i] = sum; curvature += p[i] * sum; }
    SUM_OVER_GROUP(curvature)
    const real length = energy / curvature;
    left = 0;
    MINE(i, n)
    {
      x[i] += length * p[i];
      r[i] -= length * q[i];
      const real z = scaling[i] * r[i];
      next += z * r[i];
      left += z * z;
    }
    SUM_OVER_GROUP(next)
    SUM_OVER_GROUP(left)
    GLOBAL_BARRIER;
    const real memory = next / energy;
    MINE(i, n) p[i] = scaling[i] * r[i] + memory * p[i];
    energy = next;
  }
  END_SOLVE
}

/* The same by BiCGStab on the scaled rows, for matrices that are not symmetric. */
KERNEL bicgstab_each(COUNT, GLOBAL real *x, GLOBAL real *reached, GLOBAL const int *starts, GLOBAL const int *columns,
                     GLOBAL const int *diagonal, GLOBAL const real *values, int entries, GLOBAL const real *b,
                     GLOBAL const real *tolerances, int most, GLOBAL real *work)
{
  START_SOLVE
  GLOBAL real *shadow = q + n, *t = shadow + n;
  real rho = first;
  MINE(i, n) r[i] = shadow[i] = p[i];
  for (int step = 0; step < most && left > aim; ++step)
  {
    GLOBAL_BARRIER;
    real along = 0, cross = 0, square = 0, next = 0;
    MINE(i, n) { ROW_TIMES(sum, p, i) q[i] = scaling[i] * sum; along += shadow[i] * q[i]; }
    SUM_OVER_GROUP(along)
    const real alpha = rho / along;
    MINE(i, n) r[i] -= alpha * q[i];
    GLOBAL_BARRIER;
    MINE(i, n) { ROW_TIMES(sum, r, i) t[i] = scaling[i] * sum; cross += t[i] * r[i]; square += t[i] * t[i]; }
    SUM_OVER_GROUP(cross)
    SUM_OVER_GROUP(square)
    GLOBAL_BARRIER;
    const real omega = square > 0 ? cross / square : 0;
    left = 0;
    MINE(i, n)
    {
      x[i] += alpha * p[i] + omega * r[i];
      r[i] -= omega * t[i];
      next += shadow[i] * r[i];
      left += r[i] * r[i];
    }
    SUM_OVER_GROUP(next)
    SUM_OVER_GROUP(left)
    const real beta = next / rho * alpha / omega;
    MINE(i, n) p[i] = r[i] + beta * (p[i] - omega * q[i]);
    rho = next;
  }
  END_SOLVE
}
