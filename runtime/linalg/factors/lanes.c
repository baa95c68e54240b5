/* The factors of `panels.c` for many small real matrices, with one sample in each lane of a vector.

   Their panels are too short to fill vectors, and so every operation here is that of a scalar code. A work-group has
   one vector of samples. Lanes past the last sample repeat it. */

typedef real lanes __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real))));
#define WIDTH ((int)(VECTOR_BYTES / sizeof(real)))
#define EACH_LANE(l) UNROLLED for (int l = 0; l < WIDTH; ++l)
#define SAMPLE_OF(l) ((index_t)(GROUP * WIDTH + l < samples ? GROUP * WIDTH + l : samples - 1))
#define EACH_HALF(own) for (index_t own = 0; own <= half; own += half ? half : 1)
/* So many independent sums hide the latency of a multiply-add. */
#define TALL 4

/* A matrix in the order of the pivots, with the place of each entry among a sample's values, and in the panels. */
typedef struct { const int *starts, *columns, *sources; const index_t *places; } Rows;

/* column[places[i]] −= Σ a[i, k] pivots[k] b[k], where the columns of a and the entries of b lie `stride` apart. */
FUNCTION void update(lanes *column, const int *places, const lanes *a, const lanes *b, int stride, const lanes *pivots,
                     int height, int depth)
{
  lanes weights[PANEL];
  for (int k = 0; k < depth; ++k) weights[k] = pivots[k] * b[k * stride];
  int top = 0;
  for (; top + TALL <= height; top += TALL)
  {
    lanes sums[TALL] = {0};
    for (int k = 0; k < depth; ++k) UNROLLED for (int i = 0; i < TALL; ++i) sums[i] += a[top + i + k * stride] * weights[k];
    UNROLLED for (int i = 0; i < TALL; ++i) column[places[top + i]] -= sums[i];
  }
  for (; top < height; ++top)
  {
    lanes sum = {0};
    for (int k = 0; k < depth; ++k) sum += a[top + k * stride] * weights[k];
    column[places[top]] -= sum;
  }
}

/* Put the n rows of the matrices into the panels, and their diagonals into `pivots`. */
static void load(int n, lanes *factors, index_t half, lanes *pivots, const GIVEN *const values[WIDTH], Rows matrix)
{
  const int *starts = matrix.starts, *columns = matrix.columns, *sources = matrix.sources;
  for (int i = 0; i < n; ++i)
    for (int k = starts[i]; k < starts[i + 1]; ++k)
      if (columns[k] <= i || half)
      {
        lanes value = {0};
        if (sources[k] >= 0) EACH_LANE(l) value[l] = values[l][sources[k]];
        if (columns[k] == i) pivots[i] = value;
        factors[(columns[k] > i) * half + matrix.places[k]] = value;
      }
}

/* A row without a diagonal entry gets a small part of its Schur complement's, in two sweeps. */
static void regularise(int n, lanes *factors, index_t half, lanes *pivots, lanes *inverses, int *is_shifted, Rows matrix)
{
  const int *starts = matrix.starts, *columns = matrix.columns;
  const index_t *places = matrix.places;
  for (int sweep = 0; sweep < 2; ++sweep)
  {
    int has_zeros = 0;
    for (int i = 0; i < n; ++i) EACH_LANE(l) has_zeros |= pivots[i][l] == 0;
    if (!has_zeros) return;
    for (int i = 0; i < n; ++i) EACH_LANE(l) inverses[i][l] = pivots[i][l] == 0 ? 0 : 1 / pivots[i][l];
    for (int i = 0; i < n; ++i)
    {
      has_zeros = 0;
      EACH_LANE(l) has_zeros |= pivots[i][l] == 0;
      if (!has_zeros) continue;
      lanes estimate = {0}, *diagonal = 0;
      for (int k = starts[i]; k < starts[i + 1]; ++k)
        if (columns[k] == i) diagonal = factors + places[k];
        else estimate -= factors[places[k]] * inverses[columns[k]] * factors[half + places[k]];
      for (int l = 0; l < WIDTH; ++l)
        if (pivots[i][l] == 0) pivots[i][l] = estimate[l], (*diagonal)[l] = SHIFT * estimate[l], is_shifted[l] = 1;
    }
  }
}

/* Until now, `pivot` has held the size that its row gives it. */
FUNCTION void take_pivot(lanes *pivot, const lanes *found, int *is_singular)
{
  const lanes size = *pivot;
  int is_lost = 0;
  *pivot = *found;
  EACH_LANE(l) is_lost |= !(fabs((*found)[l]) > LOST_PIVOT * fabs(size[l]));
  for (int l = 0; is_lost && l < WIDTH; ++l)
    if (!(fabs((*found)[l]) > LOST_PIVOT * fabs(size[l])))
      (*pivot)[l] = STAND_IN_PIVOT * (fabs(size[l]) > 0 ? size[l] : 1), is_singular[l] = 1;
}

/* All of it is one kernel, so that the factors are still in the cache. n counts the panels. */
KERNEL factorise(COUNT, int samples, lanes *factors, const index_t *sizes, lanes *pivots, lanes *work, int *is_singular,
                 int *is_shifted, const GIVEN *values, int value_stride, const int *starts, const int *columns,
                 const int *sources, const index_t *entry_places, const int *firsts, const index_t *row_starts,
                 const int *rows, const index_t *offsets, const int *update_starts, const int *updates,
                 const int *counting)
{
  const index_t half = sizes[1], count = firsts[n];
  const Rows matrix = {starts, columns, sources, entry_places};
  const GIVEN *own_values[WIDTH];
  EACH_LANE(l) own_values[l] = values + SAMPLE_OF(l) * value_stride;
  factors += GROUP * sizes[0], pivots += GROUP * count, work += GROUP * count;
  for (index_t k = 0; k < sizes[0]; ++k) factors[k] = (lanes){0};
  load(count, factors, half, pivots, own_values, matrix);
  regularise(count, factors, half, pivots, work, is_shifted + GROUP * WIDTH, matrix);
  int *place_of = (int *)work, *places = place_of + count;
  for (int p = 0; p < n; ++p)
  {
    const int height = row_starts[p + 1] - row_starts[p];
    lanes *panel = factors + offsets[p], *own_pivots = pivots + firsts[p];
    for (int i = 0; i < height; ++i) place_of[rows[row_starts[p] + i]] = i;
    for (int u = update_starts[p]; u < update_starts[p + 1]; ++u)
    {
      const int q = updates[2 * u], top = updates[2 * u + 1], stride = row_starts[q + 1] - row_starts[q];
      const int *own_rows = rows + row_starts[q] + top, below = stride - top;
      const lanes *source = factors + offsets[q] + top;
      for (int i = 0; i < below; ++i) places[i] = place_of[own_rows[i]];
      for (int j = 0; j < below && own_rows[j] < firsts[p + 1]; ++j)
        EACH_HALF(own)
          update(panel + own + places[j] * height, places + j, source + own + j, source + half - own + j, stride,
                 pivots + firsts[q], below - j, firsts[q + 1] - firsts[q]);
    }
    for (int j = 0; j < firsts[p + 1] - firsts[p]; ++j)
    {
      lanes *diagonal = panel + j + j * height;
      if (j) EACH_HALF(own) update(diagonal + own, counting, panel + own + j, panel + half - own + j, height, own_pivots, height - j, j);
      take_pivot(own_pivots + j, diagonal, is_singular + GROUP * WIDTH);
      const lanes factor = 1 / own_pivots[j];
      EACH_HALF(own)
      {
        for (int i = 1; i < height - j; ++i) diagonal[own + i] *= factor;
        diagonal[own] = factor;
      }
    }
  }
}

KERNEL substitute(COUNT, int samples, GIVEN *x, const GIVEN *b, int size, const int *order, lanes *y, const lanes *factors,
                  const index_t *sizes, int is_transposed, const int *firsts, const index_t *row_starts,
                  const int *all_rows, const index_t *offsets)
{
  const int count = firsts[n];
  const lanes *lower = factors + GROUP * sizes[0] + is_transposed * sizes[1];
  const lanes *upper = factors + GROUP * sizes[0] + !is_transposed * sizes[1];
  y += GROUP * (index_t)count;
  for (int j = 0; j < count; ++j) EACH_LANE(l) y[j][l] = b[SAMPLE_OF(l) * size + order[j]];
  for (int p = 0; p < n; ++p)
  {
    const int *rows = all_rows + row_starts[p], height = row_starts[p + 1] - row_starts[p];
    for (int j = 0; j < firsts[p + 1] - firsts[p]; ++j)
    {
      const lanes *column = lower + offsets[p] + j * height, known = y[rows[j]];
      for (int i = j + 1; i < height; ++i) y[rows[i]] -= column[i] * known;
      y[rows[j]] = column[j] * known;
    }
  }
  for (int p = n - 1; p >= 0; --p)
  {
    const int *rows = all_rows + row_starts[p], height = row_starts[p + 1] - row_starts[p];
    for (int j = firsts[p + 1] - firsts[p] - 1; j >= 0; --j)
    {
      const lanes *column = upper + offsets[p] + j * height;
      lanes rest = y[rows[j]];
      for (int i = height - 1; i > j; --i) rest -= column[i] * y[rows[i]];
      y[rows[j]] = rest;
    }
  }
  for (int j = 0; j < size; ++j) EACH_LANE(l) x[SAMPLE_OF(l) * size + order[j]] = j < count ? y[j][l] : 0;
}
