/* The operations of host.py. EACH(i, n) spreads the indices below n over all work-items. */

/* Kahan's summation: `lost` keeps what rounding has dropped from `sum`, so that many terms keep their digits. */
#define ADD(sum, lost, term) \
  { \
    const real corrected = (term) - lost, next = sum + corrected; \
    lost = next - next == 0 ? (next - sum) - corrected : 0; \
    sum = next; \
  }

/* So few terms lose no digit that matters when they are added plainly, which is faster. */
#define FEW 64

/* `work` adds to a and b. Each work-item leaves its two sums. */
#define REDUCE(n, work) \
  real first = 0, first_lost = 0, second = 0, second_lost = 0, a = 0, b = 0; \
  int taken = 0; \
  EACH(i, n) \
  { \
    work; \
    if (++taken == FEW) { ADD(first, first_lost, a) ADD(second, second_lost, b) a = b = 0; taken = 0; } \
  } \
  sums[2 * ITEM] = first + a; \
  sums[2 * ITEM + 1] = second + b;

KERNEL fill(int n, GLOBAL real *y, real value) { EACH(i, n) y[i] = value; }

KERNEL fill_at(int n, GLOBAL real *y, GLOBAL const int *at, real value) { EACH(i, n) y[at[i]] = value; }

KERNEL combine(int n, GLOBAL real *y, real a, GLOBAL const real *x, real b)
{
  if (b == 0) EACH(i, n) y[i] = a * x[i];
  else EACH(i, n) y[i] = a * x[i] + b * y[i];
}

KERNEL multiply(int n, GLOBAL real *y, GLOBAL const real *d, GLOBAL const real *x, real b)
{
  if (b == 0) EACH(i, n) y[i] = d[i] * x[i];
  else EACH(i, n) y[i] = d[i] * x[i] + b * y[i];
}

KERNEL invert(int n, GLOBAL real *y, GLOBAL const real *x) { EACH(i, n) y[i] = x[i] == 0 ? 0 : 1 / x[i]; }

KERNEL root(int n, GLOBAL real *y, GLOBAL const real *x) { EACH(i, n) y[i] = sqrt(fabs(x[i])); }

KERNEL keep_larger(int n, GLOBAL real *y, real a, GLOBAL const real *x)
{
  EACH(i, n)
  {
    const real own = fabs(y[i]), other = fabs(a * x[i]);
    y[i] = other > own || other != other ? other : own;
  }
}

KERNEL replace_zeros(int n, GLOBAL real *y, GLOBAL const real *x) { EACH(i, n) y[i] = y[i] == 0 ? x[i] : y[i]; }

KERNEL drop_small(int n, GLOBAL real *y, GLOBAL const real *w, real limit)
{
  EACH(i, n) y[i] = fabs(y[i] * w[i]) <= limit ? 0 : y[i];
}

KERNEL scramble(int n, GLOBAL real *y, int start, int stride, real mean, real spread, int seed)
{
  EACH(i, n)
  {
    const index_t at = start + stride * i;
    unsigned int bits = (unsigned int)at + 0x9e3779b9u * (unsigned int)(seed + 1);
    bits = (bits ^ (bits >> 16)) * 0x85ebca6bu;
    bits = (bits ^ (bits >> 13)) * 0xc2b2ae35u;
    y[at] = mean + spread * ((real)(int)(bits >> 8) / (1 << 23) - 1);
  }
}

KERNEL move(int n, GLOBAL real *y, GLOBAL const int *to, GLOBAL const real *x, GLOBAL const int *source, int has_to,
            int has_source)
{
  EACH(i, n) y[has_to ? to[i] : i] = x[has_source ? source[i] : i];
}

KERNEL total(int n, GLOBAL real *sums, GLOBAL const real *x) { REDUCE(n, a += x[i]) }

KERNEL dot_product(int n, GLOBAL real *sums, GLOBAL const real *x, GLOBAL const real *y) { REDUCE(n, a += x[i] * y[i]) }

KERNEL weighted_dot(int n, GLOBAL real *sums, GLOBAL const real *x, GLOBAL const real *y, GLOBAL const real *w)
{
  REDUCE(n, a += (x[i] * w[i]) * (y[i] * w[i]))
}

KERNEL largest(int n, GLOBAL real *sums, GLOBAL const real *x, int start, int stride)
{
  real most = 0;
  EACH(i, n)
  {
    const real size = fabs(x[start + stride * i]);
    most = size > most || size != size ? size : most;
  }
  sums[2 * ITEM] = most;
  sums[2 * ITEM + 1] = 0;
}

KERNEL sign_counts(int n, GLOBAL real *sums, GLOBAL const real *x) { REDUCE(n, a += x[i] > 0; b += x[i] < 0) }

KERNEL cg_update(int n, GLOBAL real *sums, GLOBAL real *x, GLOBAL real *r, real alpha, GLOBAL const real *p,
                 GLOBAL const real *q, GLOBAL const real *d, GLOBAL const real *w)
{
  REDUCE(n, x[i] += alpha * p[i]; const real s = r[i] - alpha * q[i]; r[i] = s;
         a += (s * w[i]) * (s * w[i]); b += s * (s * d[i]))
}

KERNEL sum_pairs(int n, GLOBAL real *sums, GLOBAL const real *x) { REDUCE(n, a += x[2 * i]; b += x[2 * i + 1]) }

KERNEL product(int n, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns, GLOBAL const real *values,
               GLOBAL const real *x, GLOBAL const int *rows, int has_rows)
{
  EACH(item, n)
  {
    const index_t i = has_rows ? rows[item] : item;
    index_t k = starts[i];
    const index_t end = starts[i + 1];
    real a = 0, b = 0;
    if (end - k > 16 * FEW) /* the row of a Real dof */
    {
      real lost = 0;
      for (; k < end; ++k) ADD(a, lost, values[k] * x[columns[k]])
    }
    for (; k + 1 < end; k += 2) { a += values[k] * x[columns[k]]; b += values[k + 1] * x[columns[k + 1]]; }
    y[i] = a + b + (k < end ? values[k] * x[columns[k]] : 0);
  }
}

/* A CPU does not prefetch well for several short rows at once, so we ask for the rows that follow. */
#if defined __OPENCL_VERSION__ && (defined __x86_64__ || defined __aarch64__)
#define AHEAD(pointer) __builtin_prefetch((const char *)(unsigned long)(pointer) + 4096)
#else
#define AHEAD(pointer)
#endif

/* For a matrix of dense squares, `columns` has only the first column of each square. */
#define PRODUCT_OF_BLOCKS(size) \
  EACH(node, n) \
  { \
    const int start = starts[size * node], length = starts[size * node + 1] - start; \
    real sums[size] = {0}; \
    for (index_t k = 0, square = start / (size * size); k < length; k += size, ++square) \
    { \
      AHEAD(values + size * size * square); \
      GLOBAL const real *z = x + columns[square]; \
      for (int r = 0; r < size; ++r) \
      { \
        GLOBAL const real *row = values + start + r * length + k; \
        const real two = row[0] * z[0] + row[1] * z[1]; \
        sums[r] += size > 2 ? two + row[2] * z[2] : two; \
      } \
    } \
    for (int r = 0; r < size; ++r) y[size * node + r] = sums[r]; \
  }

KERNEL product_of_blocks2(int n, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns,
                          GLOBAL const real *values, GLOBAL const real *x) { PRODUCT_OF_BLOCKS(2) }

KERNEL product_of_blocks3(int n, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns,
                          GLOBAL const real *values, GLOBAL const real *x) { PRODUCT_OF_BLOCKS(3) }

/* The second pass of two-pass assembly: each target adds its own entries of the element tensors, in a fixed order. */
KERNEL collect(int n, GLOBAL real *y, GLOBAL const int *targets, GLOBAL const int *starts, GLOBAL const int *sources,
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

/* offsets[batch][i][j][lane] is where column [batch][j][lane] lies in row [batch][i][lane] of a CSR pattern. */
KERNEL locate(int n, GLOBAL unsigned char *offsets, int bytes, int height, int width, int lanes, GLOBAL const int *rows,
              GLOBAL const int *wanted, GLOBAL const int *starts, GLOBAL const int *columns)
{
  EACH(item, n)
  {
    const index_t lane = (int)item % lanes, row = (int)item / lanes, batch = (int)row / height;
    const int start = starts[rows[item]], length = starts[rows[item] + 1] - start;
    for (int j = 0; j < width; ++j)
    {
      const int column = wanted[(batch * width + j) * lanes + lane];
      int low = 0;
      for (int left = length; left > 1; left -= left / 2)
        low += columns[start + low + left / 2] <= column ? left / 2 : 0;
      const index_t at = (row * width + j) * lanes + lane;
      if (bytes == 1) offsets[at] = low;
      else if (bytes == 2) ((GLOBAL unsigned short *)offsets)[at] = low;
      else ((GLOBAL int *)offsets)[at] = length && columns[start + low] == column ? low : -1;
    }
  }
}
