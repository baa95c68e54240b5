/* The structure of sparse matrices. A group is a list of nodes that meet, as in a cell. */

#define EACH_MEMBER(row, node) \
  for (int g = row_starts[row]; g < row_starts[row + 1]; ++g) \
    for (int k = group_starts[row_groups[g]], end = group_starts[row_groups[g] + 1], node; \
         k < end && (node = members[k], 1); ++k)

/* `join` finds for each row the distinct members of its groups, in rising order. It writes their number into
   `result`, or, if it has `starts`, the members themselves. */
#if BLOCK == 1

/* A core has a bit for each node, a bit for each word of those, and one for each word of these. */
#define EACH_BIT(bit, words, word) \
  for (unsigned long left = words[word], bit; left && (bit = 64 * word + __builtin_ctzl(left), 1); \
       words[word] = left &= left - 1)

KERNEL join(COUNT, GLOBAL int *result, int has_starts, GLOBAL const int *starts, GLOBAL const int *row_starts,
            GLOBAL const int *row_groups, GLOBAL const int *group_starts, GLOBAL const int *members,
            GLOBAL unsigned long *marks, int coarse_words)
{
  GLOBAL unsigned long *coarse = marks + ITEM * coarse_words * (1 + 64 + 64 * 64);
  GLOBAL unsigned long *middle = coarse + coarse_words, *fine = middle + 64 * coarse_words;
  for (int k = 0; k < coarse_words * (1 + 64 + 64 * 64); ++k) coarse[k] = 0;
  EACH(row, n)
  {
    EACH_MEMBER(row, node)
    {
      fine[node >> 6] |= 1ul << (node & 63);
      middle[node >> 12] |= 1ul << (node >> 6 & 63);
      coarse[node >> 18] |= 1ul << (node >> 12 & 63);
    }
    int count = 0;
    for (int top = 0; top < coarse_words; ++top)
      EACH_BIT(block, coarse, top)
        EACH_BIT(word, middle, block)
        {
          if (has_starts) EACH_BIT(node, fine, word) result[starts[row] + count++] = node;
          count += __builtin_popcountl(fine[word]);
          fine[word] = 0;
        }
    if (!has_starts) result[row] = count;
  }
}

#else

/* A thread has no room for marks, so it looks for the next larger member each time. */
KERNEL join(COUNT, GLOBAL int *result, int has_starts, GLOBAL const int *starts, GLOBAL const int *row_starts,
            GLOBAL const int *row_groups, GLOBAL const int *group_starts, GLOBAL const int *members,
            GLOBAL const int *marks, int coarse_words)
{
  const int none = 0x7fffffff;
  EACH(row, n)
  {
    int count = 0;
    for (int last = -1;; ++count)
    {
      int next = none;
      EACH_MEMBER(row, node) next = node > last && node < next ? node : next;
      if (next == none) break;
      if (has_starts) result[starts[row] + count] = next;
      last = next;
    }
    if (!has_starts) result[row] = count;
  }
}

#endif

/* From the nodes of each row of a graph to dofs: stride × node + each of the `shifts`, written from places[row] on. */
KERNEL expand(COUNT, GLOBAL int *columns, GLOBAL const int *places, GLOBAL const int *starts, GLOBAL const int *nodes,
              int stride, GLOBAL const int *shifts, int count)
{
  EACH(row, n)
  {
    index_t at = places[row];
    for (int k = starts[row]; k < starts[row + 1]; ++k)
      for (int c = 0; c < count; ++c) columns[at++] = stride * nodes[k] + shifts[c];
  }
}

/* So many columns are sought at once. In a row up to this length, counting the smaller ones beats bisection, since it
   runs on vectors and never waits for a load. */
#define SOUGHT 16
#define COUNTED_ROW 160

/* offsets[batch][i][j][lane] is where column [batch][j][lane] lies in row [batch][i][lane] of a CSR pattern. */
KERNEL locate(COUNT, GLOBAL unsigned char *offsets, int bytes, int height, int width, int lanes, GLOBAL const int *rows,
              GLOBAL const int *wanted, GLOBAL const int *starts, GLOBAL const int *all_columns)
{
  EACH(item, n)
  {
    const index_t lane = (int)item % lanes, batch = (int)item / lanes;
    for (int first = 0; first < width; first += SOUGHT)
    {
      const int count = width - first < SOUGHT ? width - first : SOUGHT;
      int sought[SOUGHT];
      for (int j = 0; j < SOUGHT; ++j) sought[j] = wanted[(batch * width + first + (j < count ? j : 0)) * lanes + lane];
      for (index_t row = batch * height; row < (batch + 1) * height; ++row)
      {
        const int start = starts[rows[row * lanes + lane]], length = starts[rows[row * lanes + lane] + 1] - start;
        GLOBAL const int *columns = all_columns + start;
        int low[SOUGHT];
        for (int j = 0; j < SOUGHT; ++j) low[j] = 0;
        if (length <= COUNTED_ROW)
        {
          ROLLED for (int k = 1; k < length; ++k)
            UNROLLED for (int j = 0; j < SOUGHT; ++j) low[j] += columns[k] <= sought[j];
        }
        else
          for (int left = length; left > 1; left -= left / 2)
            UNROLLED for (int j = 0; j < SOUGHT; ++j) low[j] += columns[low[j] + left / 2] <= sought[j] ? left / 2 : 0;
        for (int j = 0; j < count; ++j)
        {
          const index_t at = (row * width + first + j) * lanes + lane;
          if (bytes == 1) offsets[at] = low[j];
          else if (bytes == 2) ((GLOBAL unsigned short *)offsets)[at] = low[j];
          else ((GLOBAL int *)offsets)[at] = length && columns[low[j]] == sought[j] ? low[j] : -1;
        }
      }
    }
  }
}

/* The entities after which a node's data may have left a core's cache, and those by which a prefetch comes early. */
#define CACHED 800
#define LEAD 12

/* Each of n slots gets a node to prefetch: as late as the slots allow before a use that would miss the cache. A slot
   has one of `cells`, and a cell `size` of `nodes`. `last_uses` holds zeros, and `misses` has room for every use. */
KERNEL plan_prefetches(COUNT, GLOBAL int *result, GLOBAL const int *cells, GLOBAL const int *nodes, int size,
                       GLOBAL int *last_uses, GLOBAL int *misses)
{
  if (ITEM) return;
  int count = 0;
  for (int slot = 0; slot < n; ++slot)
    for (int i = 0; i < size; ++i)
    {
      const int node = nodes[(index_t)cells[slot] * size + i];
      misses[count] = slot * size + i;
      count += last_uses[node] <= slot;
      last_uses[node] = slot + CACHED;
    }
  for (int free_slot = n; free_slot > 0 && count--;)
  {
    const int slot = misses[count] / size, node = nodes[(index_t)cells[slot] * size + misses[count] % size];
    do result[--free_slot] = node;
    while (free_slot > 0 && free_slot > slot - LEAD);
  }
}
