/* The geometric quantities that kernels take. Volumes and radii are those of straight simplices. */

static double distance(const Plan *plan, int cell, int a, int b)
{
  const int *vertices = vertices_of(plan, cell);
  double square = 0;
  FOR(d, GDIM) square += pow(plan->points[(size_t)GDIM * vertices[a] + d] - plan->points[(size_t)GDIM * vertices[b] + d], 2);
  return __builtin_sqrt(square);
}

/* Eliminate in the Gram matrix of a simplex's edges. The pivots give its measure, and the right side its radius. */
static double measure_of(const Plan *plan, int cell, const int *corners, int count, double *radius)
{
  const int *vertices = vertices_of(plan, cell), n = count - 1;
  const double *origin = plan->points + (size_t)GDIM * vertices[corners[0]];
  double edges[3][GDIM], gram[3][4] = {{0}}, measure = 1, square = 0;
  FOR(a, n) FOR(d, GDIM) edges[a][d] = plan->points[(size_t)GDIM * vertices[corners[a + 1]] + d] - origin[d];
  FOR(a, n) FOR(b, n) FOR(d, GDIM) gram[a][b] += edges[a][d] * edges[b][d];
  FOR(a, n) gram[a][n] = gram[a][a] / 2;
  FOR(a, n)
  {
    for (long long b = a + 1; b < n; ++b)
      for (long long c = n; c >= a; --c) gram[b][c] -= gram[b][a] / gram[a][a] * gram[a][c];
    measure *= __builtin_sqrt(gram[a][a]) / (double)(a + 1);
    square += gram[a][n] * gram[a][n] / gram[a][a];
  }
  *radius = __builtin_sqrt(square);
  return measure;
}

static double edge_length(const Plan *plan, int cell, const int *corners, int count, int is_longest)
{
  double found = is_longest ? 0 : INFINITY;
  FOR(e, EDGES)
  {
    int ends = 0;
    FOR(v, count) ends += corners[v] == edge_corners[2 * e] || corners[v] == edge_corners[2 * e + 1];
    if (ends == 2) found = (is_longest ? fmax : fmin)(found, distance(plan, cell, edge_corners[2 * e], edge_corners[2 * e + 1]));
  }
  return found;
}

static double quantity_of(const Plan *plan, const Argument *given, const Integral *integral, const Entity *entity)
{
  const int cell = entity->cells[given->side], *all = vertex_orders, *order = all + VERTICES * plan->turns[cell];
  const int *corners = integral->placements + integral->corners * entity->placements[given->side];
  double value = 0;
  switch (given->quantity)
  {
  case QUANTITY_CellVolume: return measure_of(plan, cell, all, VERTICES, &value);
  case QUANTITY_FacetArea: return measure_of(plan, cell, corners, integral->corners, &value);
  case QUANTITY_Circumradius: measure_of(plan, cell, all, VERTICES, &value); return value;
  case QUANTITY_MinCellEdgeLength: return edge_length(plan, cell, all, VERTICES, 0);
  case QUANTITY_MaxCellEdgeLength: return edge_length(plan, cell, all, VERTICES, 1);
  case QUANTITY_MinFacetEdgeLength: return edge_length(plan, cell, corners, integral->corners, 0);
  case QUANTITY_MaxFacetEdgeLength: return edge_length(plan, cell, corners, integral->corners, 1);
  case QUANTITY_CellDiameter:
    FOR(a, VERTICES) FOR(b, a) value = fmax(value, distance(plan, cell, (int)a, (int)b));
    return value;
  case QUANTITY_orientation:
    value = 1;
    FOR(a, VERTICES) FOR(b, a) value *= order[b] > order[a] ? -1 : 1;
    return value;
  default: /* how our coordinate `row` changes from the caller's vertex 0 to its vertex `column` + 1 */
    return (order[given->row + 1] == given->column + 1) - (order[given->row + 1] == 0);
  }
}
