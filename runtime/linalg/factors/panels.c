/* A = L D Uᵀ with the pivots on the diagonal, in panels of columns that have the same rows. `analysis.py` has the layout.

   L and U are the two halves of the factors, and a symmetric matrix has only one. A panel takes the updates of earlier
   ones, and is then factorised. Its diagonal ends up holding 1 / D. GIVEN is the type of the caller's reals. */

typedef real vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real))));
#define WIDTH ((int)(VECTOR_BYTES / sizeof(real)))
#define PARTS (1 + IS_COMPLEX)
/* A tile of sums fills three quarters of the registers. */
#define TALL 3
#define WIDE (VECTOR_BYTES / 8)
#define TILE_ROWS (TALL * WIDTH / PARTS)
#define TILE_COLUMNS (WIDE / PARTS)
#define SMALLER(a, b) ((a) < (b) ? (a) : (b))
int sched_yield(void);

/* sums[j][i] = Σ a[i + k stride] b[k][j], over reals. It reads past the last row that counts. */
FUNCTION __attribute__((always_inline)) void multiply_tile(vector sums[WIDE][TALL], const real *a, index_t stride,
                                                           const real *b, int depth, int tall, int wide)
{
  vector own[WIDE][TALL];
  UNROLLED for (int j = 0; j < wide; ++j) UNROLLED for (int i = 0; i < tall; ++i) own[j][i] = (vector){0};
  for (int k = 0; k < depth; ++k, a += stride, b += WIDE)
    UNROLLED for (int j = 0; j < wide; ++j)
      UNROLLED for (int i = 0; i < tall; ++i) own[j][i] += ((const vector *)a)[i] * b[j];
  UNROLLED for (int j = 0; j < wide; ++j) UNROLLED for (int i = 0; i < tall; ++i) sums[j][i] = own[j][i];
}

FUNCTION scalar entry_of(vector sums[WIDE][TALL], int i, int j)
{
#if IS_COMPLEX
  const real *by_real = (real *)sums[2 * j] + 2 * i, *by_imaginary = (real *)sums[2 * j + 1] + 2 * i;
  return made_of(by_real[0] - by_imaginary[1], by_real[1] + by_imaginary[0]);
#else
  return ((real *)sums[j])[i];
#endif
}

/* target[places[i], places[j]] −= Σ a[i, k] pivots[k] b[j, k], for i from about j on. Rows above that get garbage. */
static void update(scalar *target, int target_height, const int *places, const scalar *a, const scalar *b, int stride,
                   const scalar *pivots, int height, int width, int depth)
{
  scalar packed[PANEL * (PANEL + TILE_COLUMNS)];
  for (int first = 0; first < width; first += TILE_COLUMNS)
    for (int k = 0; k < depth; ++k)
      for (int j = 0; j < TILE_COLUMNS; ++j)
        packed[first * depth + k * TILE_COLUMNS + j] = times(pivots[k], b[first + j + (index_t)k * stride]);
  for (int top = 0; top < height; top += TILE_ROWS)
  {
    const int rows = SMALLER(TILE_ROWS, height - top), *at = places + top;
    const int is_run = at[rows - 1] - at[0] == rows - 1;
    for (int left = 0; left < width && left < top + rows; left += TILE_COLUMNS)
    {
      vector sums[WIDE][TALL];
      const real *own = (const real *)(a + top), *others = (const real *)(packed + left * depth);
      const int columns = SMALLER(TILE_COLUMNS, width - left);
      if (columns * PARTS <= WIDE / 2) multiply_tile(sums, own, (index_t)PARTS * stride, others, depth, TALL, WIDE / 2);
      else if (rows * PARTS <= WIDTH) multiply_tile(sums, own, (index_t)PARTS * stride, others, depth, 1, WIDE);
      else multiply_tile(sums, own, (index_t)PARTS * stride, others, depth, TALL, WIDE);
      for (int j = 0; j < columns; ++j)
      {
        scalar *RESTRICT column = target + (index_t)places[left + j] * target_height;
        if (is_run) for (int i = 0; i < rows; ++i) column[at[0] + i] = minus(column[at[0] + i], entry_of(sums, i, j));
        else for (int i = 0; i < rows; ++i) column[at[i]] = minus(column[at[i]], entry_of(sums, i, j));
      }
    }
  }
}

/* Columns up to this many are factorised one by one. More are cut in two. */
#define NARROW 8

/* Factorise some columns of a panel, which starts at its diagonal. Return how many pivots had to be replaced. */
static int factorise_columns(scalar *lower, index_t half, int stride, int height, int width, scalar *pivots,
                             const int *counting)
{
  if (width > NARROW)
  {
    const int first = (width / 2 + NARROW - 1) / NARROW * NARROW;
    const int replaced = factorise_columns(lower, half, stride, height, first, pivots, counting);
    scalar *rest = lower + first + (index_t)first * stride;
    for (index_t own = 0; own <= half; own += half ? half : 1)
      update(rest + own, stride, counting, lower + own + first, lower + half - own + first, stride, pivots,
             height - first, width - first, first);
    return replaced + factorise_columns(rest, half, stride, height - first, width - first, pivots + first, counting);
  }
  int replaced = 0;
  for (int j = 0; j < width; ++j)
  {
    for (index_t own = 0; own <= half; own += half ? half : 1)
      for (int k = 0; k < j; ++k)
      {
        const scalar factor = times(pivots[k], lower[half - own + j + (index_t)k * stride]);
        scalar *RESTRICT column = lower + own + (index_t)j * stride;
        const scalar *RESTRICT earlier = lower + own + (index_t)k * stride;
        for (int i = j; i < height; ++i) column[i] = minus(column[i], times(factor, earlier[i]));
      }
    /* Until now, the pivot's place has held the size that its row gives it. */
    const scalar pivot = lower[j + (index_t)j * stride];
    const int is_lost = !(size_of(pivot) > LOST_PIVOT * size_of(pivots[j]));
    pivots[j] = is_lost ? scaled(STAND_IN_PIVOT, size_of(pivots[j]) > 0 ? pivots[j] : made_of(1, 0)) : pivot;
    replaced += is_lost;
    const scalar factor = inverse(pivots[j]);
    for (index_t own = 0; own <= half; own += half ? half : 1)
    {
      scalar *column = lower + own + (index_t)j * stride;
      for (int i = j + 1; i < height; ++i) column[i] = times(factor, column[i]);
      column[j] = factor;
    }
  }
  return replaced;
}

/* The factors of a sample take `entries` scalars, and its upper half starts at `half`, or is the lower if that is 0. */
KERNEL clear(COUNT, int parts, scalar *factors, const index_t *sizes)
{
  SHARE(k, sizes[0], GROUP % parts, parts) factors[GROUP / parts * sizes[0] + k] = ZERO;
}

/* Put the n rows of the matrix into the panels. `sources` has the place of each of an entry's reals, or -1. */
KERNEL load(COUNT, int parts, scalar *factors, const index_t *sizes, scalar *pivots, const GIVEN *values, int stride,
            const int *starts, const int *columns, const int *sources, const index_t *places)
{
  const index_t sample = GROUP / parts, half = sizes[1];
  factors += sample * sizes[0], pivots += sample * n, values += sample * stride;
  SHARE(i, n, GROUP % parts, parts)
  {
    pivots[i] = ZERO;
    for (index_t k = starts[i]; k < starts[i + 1]; ++k)
    {
      const int *from = sources + PARTS * k;
      const scalar value = made_of(from[0] < 0 ? 0 : values[from[0]], from[PARTS - 1] < 0 ? 0 : values[from[PARTS - 1]]);
      if (columns[k] == i) pivots[i] = value;
      if (columns[k] <= i) factors[places[k]] = value;
      else if (half) factors[half + places[k]] = value;
    }
  }
}

/* A row without a diagonal entry, as of a pressure, gets a small part of its Schur complement's. Then any order of the
   pivots serves. The second sweep is for rows that only meet such rows. */
KERNEL regularise(COUNT, scalar *factors, const index_t *sizes, scalar *pivots, scalar *estimates, int *findings,
                  const int *starts, const int *columns, const index_t *places)
{
  factors += GROUP * sizes[0], pivots += GROUP * (index_t)n, estimates += GROUP * (index_t)n;
  findings[2 * GROUP] = findings[2 * GROUP + 1] = 0;
  for (int sweep = 0; sweep < 2; ++sweep)
  {
    for (int i = 0; i < n; ++i)
    {
      estimates[i] = pivots[i];
      if (size_of(pivots[i]) != 0) continue;
      index_t diagonal = -1;
      for (index_t k = starts[i]; k < starts[i + 1]; ++k)
        if (columns[k] == i) diagonal = places[k];
        else if (size_of(pivots[columns[k]]) != 0)
        {
          const scalar ratio = times(factors[places[k]], inverse(pivots[columns[k]]));
          estimates[i] = minus(estimates[i], times(ratio, factors[sizes[1] + places[k]]));
        }
      factors[diagonal] = scaled(SHIFT, estimates[i]);
      findings[2 * GROUP + 1] = 1;
    }
    for (int i = 0; i < n; ++i) pivots[i] = estimates[i];
    if (!findings[2 * GROUP + 1]) break;
  }
}

/* The groups of a sample take tasks in turn: first whole subtrees, then single panels, which wait for what they need.
   `progress` has zeros for each sample: the tasks taken, and then a flag for each of the n panels. */
KERNEL factorise(COUNT, int parts, scalar *factors, const index_t *sizes, scalar *pivots, int *findings, int *progress,
                 int *work, const int *tasks, int task_count, const int *firsts, const index_t *row_starts,
                 const int *rows, const index_t *offsets, const int *update_starts, const int *updates,
                 const int *counting)
{
  const index_t sample = GROUP / parts, half = sizes[1];
  factors += sample * sizes[0], pivots += sample * firsts[n], progress += sample * (n + 1);
  int *place_of = work + GROUP * 2 * (index_t)firsts[n], *places = place_of + firsts[n], *is_done = progress + 1;
  for (int task; (task = __atomic_fetch_add(progress, 1, __ATOMIC_RELAXED)) < task_count;)
    for (int p = tasks[2 * task]; p < tasks[2 * task + 1]; ++p)
    {
      const int height = row_starts[p + 1] - row_starts[p];
      for (int i = 0; i < height; ++i) place_of[rows[row_starts[p] + i]] = i;
      for (index_t u = update_starts[p]; u < update_starts[p + 1]; ++u)
      {
        const int q = updates[2 * u], top = updates[2 * u + 1], stride = row_starts[q + 1] - row_starts[q];
        const int *own_rows = rows + row_starts[q] + top;
        int width = 0;
        for (int i = 0; i < stride - top; ++i) places[i] = place_of[own_rows[i]], width += own_rows[i] < firsts[p + 1];
        while (!__atomic_load_n(is_done + q, __ATOMIC_ACQUIRE)) sched_yield();
        const scalar *source = factors + offsets[q] + top;
        for (index_t own = 0; own <= half; own += half ? half : 1)
          update(factors + own + offsets[p], height, places, source + own, source + half - own, stride,
                 pivots + firsts[q], stride - top, width, firsts[q + 1] - firsts[q]);
      }
      const int width = firsts[p + 1] - firsts[p];
      const int replaced = factorise_columns(factors + offsets[p], half, height, height, width, pivots + firsts[p], counting);
      if (replaced) __atomic_fetch_add(findings + 2 * sample, replaced, __ATOMIC_RELAXED);
      __atomic_store_n(is_done + p, 1, __ATOMIC_RELEASE);
    }
}

/* y = D⁻¹ L⁻¹ y for the columns of a panel. `dense` is room for its rows. */
FUNCTION void forward(scalar *RESTRICT y, const scalar *RESTRICT panel, const int *rows, int height, int width,
                      scalar *RESTRICT dense)
{
  scalar *own = y + rows[0];
  for (int j = 0; j < width; ++j)
    for (int i = j + 1; i < width; ++i) own[i] = minus(own[i], times(panel[i + (index_t)j * height], own[j]));
  /* Four columns at a time read and write the rows below a quarter as often. */
  const int below = height - width, reals = PARTS * below;
  for (int i = 0; i < reals; i += WIDTH) *(vector *)((real *)dense + i) = (vector){0};
  int j = 0;
#if !IS_COMPLEX
  for (; j + 4 <= width; j += 4)
    for (int i = 0; i < below; i += WIDTH)
    {
      const real *at = panel + width + i + (index_t)j * height;
      *(vector *)(dense + i) += *(vector *)at * own[j] + *(vector *)(at + height) * own[j + 1] +
                                *(vector *)(at + 2 * height) * own[j + 2] + *(vector *)(at + 3 * height) * own[j + 3];
    }
  for (; j < width; ++j)
    for (int i = 0; i < below; i += WIDTH) *(vector *)(dense + i) += *(vector *)(panel + width + i + (index_t)j * height) * own[j];
#endif
  for (; j < width; ++j)
    for (int i = 0; i < below; ++i) dense[i] = plus(dense[i], times(panel[width + i + (index_t)j * height], own[j]));
  for (int i = 0; i < below; ++i) y[rows[width + i]] = minus(y[rows[width + i]], dense[i]);
  for (j = 0; j < width; ++j) own[j] = times(own[j], panel[j + (index_t)j * height]);
}

/* y = U⁻ᵀ y for the columns of a panel. */
FUNCTION void backward(scalar *RESTRICT y, const scalar *RESTRICT panel, const int *rows, int height, int width,
                       scalar *RESTRICT dense)
{
  scalar *own = y + rows[0];
  const int below = height - width;
  for (int i = 0; i < below; ++i) dense[i] = y[rows[width + i]];
  for (int j = 0; j < width; ++j)
  {
    const scalar *column = panel + width + (index_t)j * height;
    scalar sum = ZERO;
    int i = 0;
#if !IS_COMPLEX
    if (below >= WIDTH)
    {
      vector sums = {0};
      for (; i + WIDTH <= below; i += WIDTH) sums += *(vector *)(column + i) * *(vector *)(dense + i);
      real halves[WIDTH / 2];
      UNROLLED for (int k = 0; k < WIDTH / 2; ++k) halves[k] = sums[k] + sums[k + WIDTH / 2];
      UNROLLED for (int k = 0; k < WIDTH / 2; k += 2) sum += halves[k] + halves[k + 1];
    }
#endif
    for (; i < below; ++i) sum = plus(sum, times(column[i], dense[i]));
    own[j] = minus(own[j], sum);
  }
  for (int i = width - 1; i > 0; --i)
    for (int j = 0; j < i; ++j) own[j] = minus(own[j], times(panel[i + (index_t)j * height], own[i]));
}

/* A processor foresees no reads that go forward within panels and backward between them. So for each panel that is
   used, as many entries are asked for, from a page before it. */
#define PAGE ((index_t)(4096 / sizeof(scalar)))
FUNCTION __attribute__((always_inline)) void fetch_before(const scalar *factors, index_t start, index_t end)
{
  for (index_t k = start - PAGE; k < SMALLER(end - PAGE, start); k += 64 / sizeof(scalar)) __builtin_prefetch(factors + k);
}

/* A solve has three phases. Each of a sample's `parts` goes forward through its own subtrees, in a vector of its own.
   One then adds those up and goes through the panels above them, and back. The parts go back through their subtrees.
   List `part` of the panels starts at list_starts[part], and the last list has those above. */
enum { FORWARD = 1, ABOVE = 2, BACKWARD = 4 };

KERNEL substitute(COUNT, int parts, int phases, GIVEN *x, const GIVEN *b, int size, const int *order, scalar *work,
                  const scalar *factors, const index_t *sizes, int is_transposed, const int *list_starts,
                  const int *lists, const int *firsts, const index_t *row_starts, const int *rows, const index_t *offsets)
{
  const index_t sample = phases == ABOVE ? GROUP : GROUP / parts, room = 2 * (index_t)n + 2 * WIDTH;
  const int part = phases == ABOVE ? 0 : GROUP % parts;
  const scalar *lower = factors + sample * sizes[0] + is_transposed * sizes[1];
  const scalar *upper = factors + sample * sizes[0] + !is_transposed * sizes[1];
  scalar *y = work + (sample * parts + part) * room, *dense = y + n;
  x += sample * size * PARTS, b += sample * size * PARTS;
#define RISING(list) for (int at = list_starts[list], p; at < list_starts[list + 1] && (p = lists[at], 1); ++at)
#define FALLING(list) for (int at = list_starts[list + 1], p; at > list_starts[list] && (p = lists[at - 1], 1); --at)
#define COLUMNS for (index_t j = firsts[p]; j < firsts[p + 1]; ++j)
#define PANEL_OF(half) y, half + offsets[p], rows + row_starts[p], row_starts[p + 1] - row_starts[p], firsts[p + 1] - firsts[p], dense
#define GIVEN_ENTRY made_of(b[PARTS * (index_t)order[j]], b[PARTS * (index_t)order[j] + PARTS - 1])
#define GIVE_ENTRY x[PARTS * (index_t)order[j] + PARTS - 1] = IM(y[j]), x[PARTS * (index_t)order[j]] = RE(y[j])
  if (phases & FORWARD)
  {
    RISING(part) COLUMNS y[j] = GIVEN_ENTRY;
    RISING(parts) COLUMNS y[j] = part ? ZERO : GIVEN_ENTRY;
    RISING(part) forward(PANEL_OF(lower));
  }
  if (phases & ABOVE)
  {
    for (int other = 1; other < parts; ++other) RISING(parts) COLUMNS y[j] = plus(y[j], y[other * room + j]);
    RISING(parts) forward(PANEL_OF(lower));
    FALLING(parts) { backward(PANEL_OF(upper)); COLUMNS GIVE_ENTRY; }
    for (int other = 1; other < parts; ++other) RISING(parts) COLUMNS y[other * room + j] = y[j];
    for (index_t j = n; j < size; ++j) x[PARTS * (index_t)order[j]] = x[PARTS * (index_t)order[j] + PARTS - 1] = 0;
  }
  if (phases & BACKWARD) FALLING(part) { fetch_before(upper, offsets[p], offsets[p + 1]); backward(PANEL_OF(upper)); COLUMNS GIVE_ENTRY; }
}
