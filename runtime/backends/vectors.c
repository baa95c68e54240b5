/* The operations of host.py. EACH(i, n) spreads the indices below n over all work-items. */

#define REDUCE(n, work) \
  real first = 0, second = 0, a = 0, b = 0; \
  int taken = 0; \
  EACH(i, n) \
  { \
    work; \
    if (++taken == 256) { first += a; second += b; a = b = 0; taken = 0; } /* in blocks, for accuracy */ \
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

KERNEL invert(int n, GLOBAL real *y) { EACH(i, n) y[i] = y[i] == 0 ? 1 : 1 / y[i]; }

KERNEL move(int n, GLOBAL real *y, GLOBAL const int *to, GLOBAL const real *x, GLOBAL const int *source, int has_to,
            int has_source)
{
  EACH(i, n) y[has_to ? to[i] : i] = x[has_source ? source[i] : i];
}

KERNEL total(int n, GLOBAL real *sums, GLOBAL const real *x) { REDUCE(n, a += x[i]) }

KERNEL dot_product(int n, GLOBAL real *sums, GLOBAL const real *x, GLOBAL const real *y) { REDUCE(n, a += x[i] * y[i]) }

KERNEL sign_counts(int n, GLOBAL real *sums, GLOBAL const real *x) { REDUCE(n, a += x[i] > 0; b += x[i] < 0) }

KERNEL cg_update(int n, GLOBAL real *sums, GLOBAL real *x, GLOBAL real *r, real alpha, GLOBAL const real *p,
                 GLOBAL const real *q, GLOBAL const real *d)
{
  REDUCE(n, x[i] += alpha * p[i]; const real s = r[i] - alpha * q[i]; r[i] = s; a += s * s; b += s * s * d[i])
}

KERNEL sum_pairs(int n, GLOBAL real *sums, GLOBAL const real *x) { REDUCE(n, a += x[2 * i]; b += x[2 * i + 1]) }

KERNEL product(int n, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns, GLOBAL const real *values,
               GLOBAL const real *x, GLOBAL const int *rows, int has_rows)
{
  EACH(item, n)
  {
    const index_t i = has_rows ? rows[item] : item;
    real a = 0, b = 0;
    index_t k = starts[i];
    const index_t end = starts[i + 1];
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
    real sum = y[targets[i]];
    for (int k = starts[i]; k < starts[i + 1]; ++k) sum += x[sources[k]];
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
