/* Sums over ranges of entries, such as the rows of a CSR matrix. */

/* A work-item for each row, which suits a CPU. */
KERNEL product(COUNT, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns, GLOBAL const real *values,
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

/* For a matrix of dense squares, `columns` has only the node of each square. */
#define PRODUCT_OF_BLOCKS(size) \
  EACH(node, n) \
  { \
    const int start = starts[size * node], length = starts[size * node + 1] - start; \
    real sums[size] = {0}; \
    for (index_t k = 0, square = start / (size * size); k < length; k += size, ++square) \
    { \
      AHEAD(values + size * size * square); \
      GLOBAL const real *z = x + size * columns[square]; \
      for (int r = 0; r < size; ++r) \
      { \
        GLOBAL const real *row = values + start + r * length + k; \
        const real two = row[0] * z[0] + row[1] * z[1]; \
        sums[r] += size > 2 ? two + row[2] * z[2] : two; \
      } \
    } \
    for (int r = 0; r < size; ++r) y[size * node + r] = sums[r]; \
  }

KERNEL product_of_blocks2(COUNT, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns,
                          GLOBAL const real *values, GLOBAL const real *x) { PRODUCT_OF_BLOCKS(2) }

KERNEL product_of_blocks3(COUNT, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns,
                          GLOBAL const real *values, GLOBAL const real *x) { PRODUCT_OF_BLOCKS(3) }

#if BLOCK > 1
/* Terms that a block holds in shared memory while it adds up rows. With these, all blocks that can be resident fit. */
#define STAGED 2048
/* On a GPU, a block takes consecutive ranges. All its threads read their terms side by side into shared memory, however
   long the ranges are, and then `width` threads add up each. `term` has the index k; `finish` has i and its sum. */
#define SUM_RANGES(n, starts, width, term, finish) \
  SHARED real terms[STAGED]; \
  const int ranges = BLOCK / width, member = THREAD % width; \
  const index_t first = (index_t)GROUP * ranges, own = first + THREAD / width; \
  const index_t low = starts[first], high = starts[first + ranges < n ? first + ranges : n]; \
  const index_t begin = own < n ? starts[own] : high, end = own < n ? starts[own + 1] : high; \
  real sum = 0, lost = 0; \
  for (index_t base = low - low % 32; base < high; base += STAGED) /* a warp starts at the start of a sector */ \
  { \
    const index_t stop = base + STAGED < high ? base + STAGED : high; \
    for (index_t k = base + THREAD; k < stop; k += BLOCK) \
      if (k >= low) terms[k - base] = term; \
    BARRIER; \
    real part = 0; \
    for (index_t k = (begin > base ? begin : base) + member; k < end && k < stop; k += width) part += terms[k - base]; \
    ADD(sum, lost, part) \
    BARRIER; \
  } \
  terms[THREAD + THREAD / width] = sum; /* with a gap, so that the reads below meet in no bank */ \
  BARRIER; \
  const index_t i = first + THREAD; \
  if (THREAD < ranges && i < n) \
  { \
    sum = 0; \
    for (int m = 0; m < width; ++m) sum += terms[THREAD * (width + 1) + m]; \
    finish; \
  }

KERNEL product_in_blocks(COUNT, int width, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns,
                         GLOBAL const real *values, GLOBAL const real *x)
{
  SUM_RANGES(n, starts, width, values[k] * x[columns[k]], y[i] = sum)
}

KERNEL collect_in_blocks(COUNT, int width, GLOBAL real *y, GLOBAL const int *targets, GLOBAL const int *starts,
                         GLOBAL const int *sources, GLOBAL const real *x)
{
  SUM_RANGES(n, starts, width, x[sources[k]], y[targets[i]] += sum)
}
#endif
