/* The symbolic phase of a factorisation, on the graph of a symmetric pattern without its diagonal.
   A node stands for `weights[node]` unknowns that have the same neighbours. */

/* Approximate minimum degree, on the quotient graph of Amestoy, Davis and Duff. An eliminated node becomes an element:
   the clique of its neighbours. Each variable lists its elements, and then its variables. */
typedef struct
{
  int nodes, *lists, *start, *length, *elements, *weight, *degree, *head, *next, *previous, *mark, *outside, *joined;
  index_t used, room;
} Quotient;
enum { ELEMENT = -1, GONE = -2 };

FUNCTION void enlist(Quotient *q, int v)
{
  q->previous[v] = -1;
  q->next[v] = q->head[q->degree[v]];
  if (q->next[v] >= 0) q->previous[q->next[v]] = v;
  q->head[q->degree[v]] = v;
}

FUNCTION void delist(Quotient *q, int v)
{
  if (q->next[v] >= 0) q->previous[q->next[v]] = q->previous[v];
  if (q->previous[v] >= 0) q->next[q->previous[v]] = q->next[v];
  else q->head[q->degree[v]] = q->next[v];
}

/* Close the gaps between the lists. The first entry of each makes way for a tag, by which the sweep knows it. */
FUNCTION void compact(Quotient *q)
{
  for (int v = 0; v < q->nodes; ++v)
    if (q->elements[v] != GONE && q->length[v])
    {
      const int first = q->lists[q->start[v]];
      q->lists[q->start[v]] = -1 - v;
      q->start[v] = first;
    }
  index_t to = 0;
  for (index_t from = 0; from < q->used;)
  {
    const int v = -1 - q->lists[from++];
    if (v < 0) continue;
    q->lists[to] = q->start[v];
    q->start[v] = to++;
    for (int k = 1; k < q->length[v]; ++k) q->lists[to++] = q->lists[from++];
  }
  q->used = to;
}

/* Make the pivot an element, which absorbs its own. Its variables get the mark. Return their weight. */
FUNCTION int form_element(Quotient *q, int pivot, int mark)
{
  if (q->used + q->nodes > q->room) compact(q);
  const index_t first = q->used;
  int weight = 0;
  q->mark[pivot] = mark;
  for (int k = 0; k < q->length[pivot]; ++k)
  {
    const int *own = q->lists + q->start[pivot] + k, is_element = k < q->elements[pivot];
    if (is_element && q->elements[*own] == GONE) continue;
    const int *members = is_element ? q->lists + q->start[*own] : own, count = is_element ? q->length[*own] : 1;
    for (int m = 0; m < count; ++m)
    {
      const int v = members[m];
      if (q->elements[v] < 0 || q->mark[v] == mark) continue;
      q->mark[v] = mark;
      q->lists[q->used++] = v;
      weight += q->weight[v];
      delist(q, v);
    }
    if (is_element) q->elements[*own] = GONE;
  }
  q->start[pivot] = first;
  q->length[pivot] = q->used - first;
  q->elements[pivot] = ELEMENT;
  return weight;
}

/* Drop from a variable's list what the new element covers, and add that. Return the weight of its other neighbours. */
FUNCTION int prune(Quotient *q, int v, int pivot, int mark, unsigned *hash)
{
  int *list = q->lists + q->start[v], kept = 0, elements = 0;
  index_t degree = 0;
  for (int k = 0; k < q->length[v]; ++k)
  {
    const int other = list[k], is_element = k < q->elements[v];
    if (is_element && q->elements[other] == ELEMENT && !q->outside[other]) q->elements[other] = GONE;
    if (is_element ? q->elements[other] == GONE : q->elements[other] < 0 || q->mark[other] == mark) continue;
    degree += is_element ? q->outside[other] : q->weight[other];
    *hash += other;
    list[kept++] = other;
    elements += is_element;
  }
  list[kept] = list[elements];
  list[elements] = pivot;
  q->elements[v] = elements + 1;
  q->length[v] = kept + 1;
  return degree < q->degree[v] ? degree : q->degree[v];
}

FUNCTION void join(Quotient *q, int v, int into)
{
  const int after = q->joined[into];
  q->joined[into] = q->joined[v];
  q->joined[v] = after;
  q->weight[into] += q->weight[v];
  q->elements[v] = GONE;
}

/* Join the variables of a bucket that have the same list. */
FUNCTION void join_twins(Quotient *q, int first, int *stamps, int *stamp)
{
  for (int v = first; v >= 0 && q->next[v] >= 0; v = q->next[v])
  {
    if (q->elements[v] == GONE) continue;
    ++*stamp;
    for (int k = 0; k < q->length[v]; ++k) stamps[q->lists[q->start[v] + k]] = *stamp;
    for (int twin = q->next[v]; twin >= 0; twin = q->next[twin])
    {
      int same = q->elements[twin] == q->elements[v] && q->length[twin] == q->length[v];
      for (int k = 0; same && k < q->length[v]; ++k) same = stamps[q->lists[q->start[twin] + k]] == *stamp;
      if (same) join(q, twin, v);
    }
  }
}

/* `lists` starts with the graph's neighbours, and has room to spare. `work` has 12 n zeros, and `head` total + 1. */
KERNEL minimum_degree(COUNT, int *order, const int *starts, int *lists, int room, const int *weights, int total,
                      int *work, int *head)
{
  Quotient graph = {n, lists, work, work + n, work + 2 * n, work + 3 * n, work + 4 * n, head, work + 5 * n,
                    work + 6 * n, work + 7 * n, work + 8 * n, work + 9 * n, starts[n], room}, *q = &graph;
  int *buckets = work + 10 * n, *stamps = work + 11 * n, stamp = 0, least = 0, done = 0;
  for (int d = 0; d <= total; ++d) head[d] = -1;
  for (int v = 0; v < n; ++v)
  {
    q->start[v] = starts[v];
    q->length[v] = starts[v + 1] - starts[v];
    q->weight[v] = weights[v];
    q->joined[v] = v;
    buckets[v] = -1;
    for (int k = starts[v]; k < starts[v + 1]; ++k) q->degree[v] += weights[lists[k]];
    enlist(q, v);
  }
  for (int mark = 1; done < n; ++mark)
  {
    while (head[least] < 0) ++least;
    const int pivot = head[least];
    delist(q, pivot);
    int weight = form_element(q, pivot, mark);
    const int *members = lists + q->start[pivot], count = q->length[pivot];
    /* For each element beside the new one, the weight of its variables that lie outside that. */
    for (int m = 0; m < count; ++m)
      for (int k = 0; k < q->elements[members[m]]; ++k)
      {
        const int element = lists[q->start[members[m]] + k];
        if (q->mark[element] != mark) q->outside[element] = q->degree[element];
        q->mark[element] = mark;
        q->outside[element] -= q->weight[members[m]];
      }
    for (int m = 0; m < count; ++m)
    {
      const int v = members[m];
      unsigned hash = 0;
      q->degree[v] = prune(q, v, pivot, mark, &hash);
      if (q->length[v] == 1) /* it has no other neighbours, and so goes with the pivot */
      {
        weight -= q->weight[v];
        join(q, v, pivot);
        continue;
      }
      q->previous[v] = hash % n;
      q->next[v] = buckets[hash % n];
      buckets[hash % n] = v;
    }
    for (int m = 0; m < count; ++m)
      if (q->elements[members[m]] != GONE)
      {
        join_twins(q, buckets[q->previous[members[m]]], stamps, &stamp);
        buckets[q->previous[members[m]]] = -1;
      }
    total -= q->weight[pivot];
    q->degree[pivot] = weight;
    for (int m = 0; m < count; ++m)
    {
      const int v = members[m];
      if (q->elements[v] == GONE) continue;
      q->degree[v] = (q->degree[v] + weight < total ? q->degree[v] + weight : total) - q->weight[v];
      least = q->degree[v] < least ? q->degree[v] : least;
      enlist(q, v);
    }
    int v = pivot;
    do order[done++] = v;
    while ((v = q->joined[v]) != pivot);
  }
}

/* Change an order to an equal one in which each subtree of the elimination tree is a range, and give the parents in that.
   `work` has 6 n numbers. */
KERNEL postorder(COUNT, int *order, int *parents, const int *starts, const int *neighbours, int *work)
{
  int *place = work, *parent = work + n, *root = work + 2 * n, *size = work + 3 * n, *end = work + 4 * n;
  int *old = work + 5 * n;
  for (int j = 0; j < n; ++j) place[old[j] = order[j]] = j;
  for (int j = 0; j < n; ++j)
  {
    parent[j] = root[j] = -1;
    size[j] = 1;
    for (int k = starts[old[j]]; k < starts[old[j] + 1]; ++k)
      for (int i = place[neighbours[k]], above; i >= 0 && i < j; i = above)
      {
        above = root[i];
        root[i] = j;
        if (above < 0) parent[i] = j, size[j] += size[i];
      }
  }
  /* A parent hands out the range before it from the end, so its latest child stays next to it. */
  for (int j = n - 1, top = n; j >= 0; --j)
  {
    int *limit = parent[j] < 0 ? &top : end + parent[j];
    place[j] = end[j] = *limit - 1;
    *limit -= size[j];
    order[place[j]] = old[j];
    parents[place[j]] = parent[j] < 0 ? -1 : place[parent[j]];
  }
}

/* A supernode may store zeros, since wider ones run faster: any number up to FREE_ZEROS, or this part of its entries. */
#define FREE_ZEROS 24
#define ZERO_SHARE 0.06

/* Find the supernodes, for nodes in postorder. Supernode s has the nodes from firsts[s] on, and lists those of its rows
   from row_starts[s] on, unsorted and with some of its own. counts[0] gets their number, or -1 if `rows` is too short.
   `work` has 3 n numbers. */
KERNEL supernodes(COUNT, int *counts, int *firsts, int *row_starts, int *rows, int room, const int *order,
                  const int *places, const int *parents, const int *starts, const int *neighbours, const int *weights,
                  int *work)
{
  int *mark = work, *child = work + n, *sibling = work + 2 * n, s = -1, used = 0;
  double width = 0, height = 0, zeros = 0;
  for (int j = 0; j < n; ++j) mark[j] = child[j] = -1;
  for (int j = 0; j < n; ++j)
  {
    if ((index_t)used + 2 * n > room) { counts[0] = -1; return; }
    const int goes_on = j > 0 && parents[j - 1] == j, before = used, own = weights[order[j]];
    if (!goes_on)
    {
      if (j > 0 && parents[j - 1] >= 0) sibling[s] = child[parents[j - 1]], child[parents[j - 1]] = s;
      firsts[++s] = j, row_starts[s] = used, width = height = zeros = 0;
    }
    double added = 0;
#define TAKE(node) if ((node) > j && mark[node] != s) mark[node] = s, added += weights[order[node]], rows[used++] = node
    for (int k = starts[order[j]]; k < starts[order[j] + 1]; ++k) TAKE(places[neighbours[k]]);
    for (int c = child[j]; c >= 0; c = sibling[c])
      for (int k = row_starts[c]; k < row_starts[c + 1]; ++k) TAKE(rows[k]);
    height += added - goes_on * own;
    zeros += added * width;
    if (added && zeros > FREE_ZEROS && zeros > ZERO_SHARE * (width + own) * (height + (width + own) / 2))
    {
      firsts[++s] = j, row_starts[s] = before, width = zeros = 0;
      for (int k = before; k < used; ++k) mark[rows[k]] = s;
      for (int k = row_starts[s - 1]; k < before; ++k) TAKE(rows[k]);
    }
    width += own;
  }
  firsts[s + 1] = n, row_starts[s + 1] = used, counts[0] = s + 1;
}

/* A panel has the columns from firsts[p] on, and the rising rows from row_starts[p] on, its own first.
   For each panel, list the earlier ones that update it, each with the first of its rows that lies in the panel.
   Without `fills`, only count them. */
KERNEL list_updates(COUNT, int *next, int *updates, int fills, const int *firsts, const index_t *row_starts,
                    const int *rows, const int *panel_of)
{
  for (int p = 0; p < n; ++p)
    for (int k = firsts[p + 1] - firsts[p], last = p; k < row_starts[p + 1] - row_starts[p]; ++k)
      if (panel_of[rows[row_starts[p] + k]] != last)
      {
        const int at = next[last = panel_of[rows[row_starts[p] + k]]]++;
        if (fills) updates[2 * (index_t)at] = p, updates[2 * (index_t)at + 1] = k;
      }
}

/* For the n rows of a CSR matrix, where each entry or its mirror image lies in the panels. */
KERNEL place_entries(COUNT, index_t *places, const int *starts, const int *columns, const int *firsts,
                     const index_t *row_starts, const int *rows, const index_t *offsets, const int *panel_of)
{
  EACH(i, n)
    for (int k = starts[i]; k < starts[i + 1]; ++k)
    {
      const int column = columns[k] < i ? columns[k] : i, row = columns[k] < i ? i : columns[k], p = panel_of[column];
      const int *own = rows + row_starts[p], height = row_starts[p + 1] - row_starts[p];
      int low = 0;
      for (int left = height; left > 1; left -= left / 2) low += own[low + left / 2] <= row ? left / 2 : 0;
      places[k] = offsets[p] + (index_t)(column - firsts[p]) * height + low;
    }
}
