/* The caller's mesh, with its cells along a curve that keeps neighbours together, and each simplex's vertices sorted. */

#define MOST_CORNERS 4

static const int *vertices_of(const Plan *plan, int cell) { return plan->nodes[0] + (size_t)cell * bases[0].size; }

static void check_indices(const int *indices, long long count, int limit, const char *what)
{
  FOR(k, count)
    if (indices[k] < 0 || indices[k] >= limit)
      fail(PUBLIC(BAD_INPUT), "entry %lld of %s is %d, which is not from 0 to %d", k, what, indices[k], limit - 1);
}

/* Morton's curve, through the middles of the cells. */
static void order_cells(Plan *plan, const int *cells)
{
  double low[GDIM], extent = 0;
  FOR(d, GDIM)
  {
    low[d] = plan->points[d];
    FOR(p, plan->point_count) low[d] = fmin(low[d], plan->points[GDIM * p + d]);
    FOR(p, plan->point_count) extent = fmax(extent, plan->points[GDIM * p + d] - low[d]);
  }
  const int bits = 20;
  Keyed *keys = PASSING(Keyed, plan->cell_count);
  FOR(c, plan->cell_count)
  {
    keys[c].index = (int)c;
    FOR(d, GDIM)
    {
      double middle = 0;
      FOR(v, VERTICES) middle += (plan->points[(size_t)GDIM * cells[c * bases[0].size + v] + d] - low[d]) / VERTICES;
      const long long place = extent > 0 ? (long long)(middle / extent * ((1 << bits) - 1)) : 0;
      FOR(bit, bits) keys[c].key |= (place >> bit & 1) << (GDIM * bit + d);
    }
  }
  sort_keyed(keys, plan->cell_count);
  FOR(c, plan->cell_count) plan->order[c] = keys[c].index;
}

/* Return the row of `vertex_orders` that sorts a simplex. */
static int turn_of(const int *vertices, int cell)
{
  FOR(a, VERTICES)
    FOR(b, a)
      if (vertices[a] == vertices[b]) fail(PUBLIC(BAD_INPUT), "cell %d has the vertex %d twice", cell, vertices[a]);
  for (int turn = 0; IS_SIMPLEX; ++turn)
  {
    int rises = 1;
    FOR(v, VERTICES - 1) rises &= vertices[vertex_orders[VERTICES * turn + v]] < vertices[vertex_orders[VERTICES * turn + v + 1]];
    if (rises) return turn;
  }
  return 0;
}

static void take_dof_map(Plan *plan, int b, const int *given)
{
  const Basis *basis = &bases[b];
  const long long count = checked_count((long long)plan->cell_count * basis->size, "nodes of cells");
  if (!given && basis->numbering == NUMBERING_GIVEN) fail(PUBLIC(BAD_INPUT), "the dof map of %s is null", basis->name);
  if (given) check_indices(given, count, b ? INT_MAX : plan->point_count, b ? basis->name : "the cells");
  int *nodes = plan->nodes[b] = LASTING(int, count), most = b ? 0 : plan->point_count - 1;
  FOR(c, plan->cell_count)
  {
    if (plan->turns[c] && !basis->permutations)
      fail(PUBLIC(BAD_INPUT), "%s needs each cell's vertices in rising order, unlike cell %d", basis->name, plan->order[c]);
    FOR(i, basis->size)
    {
      const int own = plan->turns[c] ? basis->permutations[plan->turns[c] * basis->size + i] : (int)i;
      const int at = plan->order[c] * basis->size + own;
      const int node = given ? given[at] : basis->numbering == NUMBERING_BY_CELL ? at : own;
      nodes[c * basis->size + i] = node;
      most = node > most ? node : most;
    }
  }
  plan->node_counts[b] = most + 1;
}

/* A facet's key is its vertices, sorted, after -1 for each that it lacks. */
typedef struct { int key[MOST_CORNERS], cell, local; } Side;

static int by_number(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

static int by_vertices(const void *first, const void *second)
{
  const int *a = first, *b = second;
  FOR(v, MOST_CORNERS) if (a[v] != b[v]) return a[v] < b[v] ? -1 : 1;
  return 0;
}

static void take_tagged_facets(Plan *plan, const PUBLIC(mesh) *mesh)
{
  if (mesh->facet_count && !(mesh->facets && mesh->facet_tags)) fail(PUBLIC(BAD_INPUT), "facets or facet_tags is null");
  plan->tagged_count = mesh->facet_count;
  plan->tagged = LASTING(int, (size_t)(MOST_CORNERS + 1) * mesh->facet_count);
  FOR(f, mesh->facet_count)
  {
    int *own = plan->tagged + (MOST_CORNERS + 1) * f;
    FOR(v, MOST_CORNERS) own[v] = v < FACET_VERTICES ? mesh->facets[FACET_VERTICES * f + v] : -1;
    qsort(own, MOST_CORNERS, sizeof(int), by_number);
    own[MOST_CORNERS] = mesh->facet_tags[f];
  }
  qsort(plan->tagged, mesh->facet_count, (MOST_CORNERS + 1) * sizeof(int), by_vertices);
}

static void take_mesh(Plan *plan, const PUBLIC(mesh) *mesh)
{
  if (!mesh || !mesh->points || !mesh->cells || mesh->point_count < 1 || mesh->cell_count < 1 || mesh->facet_count < 0)
    fail(PUBLIC(BAD_INPUT), "the mesh needs points and cells");
  plan->point_count = mesh->point_count;
  plan->cell_count = mesh->cell_count;
  const int count = checked_count((long long)GDIM * mesh->point_count, "coordinates");
  plan->points = LASTING(double, count);
  real *rounded = PASSING(real, count);
  FOR(k, count)
  {
    rounded[k] = (real)(plan->points[k] = mesh->points[k]);
    if (!isfinite(rounded[k])) fail(PUBLIC(BAD_INPUT), "point %lld is not finite", k / GDIM);
  }
  plan->coordinates = on_device(plan, rounded, count * sizeof(real));
  check_indices(mesh->cells, (long long)mesh->cell_count * bases[0].size, mesh->point_count, "the cells");
  plan->order = LASTING(int, mesh->cell_count);
  plan->tags = LASTING(int, mesh->cell_count);
  plan->turns = LASTING(int, mesh->cell_count);
  order_cells(plan, mesh->cells);
  FOR(c, plan->cell_count)
  {
    plan->tags[c] = mesh->cell_tags ? mesh->cell_tags[plan->order[c]] : 0;
    plan->turns[c] = turn_of(mesh->cells + (size_t)plan->order[c] * bases[0].size, plan->order[c]);
  }
  FOR(b, BASES) take_dof_map(plan, (int)b, b ? mesh->dof_maps[b - 1] : mesh->cells);
  take_tagged_facets(plan, mesh);
}

/* The '+' cell has the larger tag, or else the lower index. A boundary facet has -1 for its second cell. */
static Facet facet_between(const Plan *plan, const Side *a, const Side *b)
{
  if (!b) return (Facet){{a->cell, -1}, {a->local, 0}, 0};
  const int *tags = plan->tags, *order = plan->order;
  const int swaps = tags[a->cell] == tags[b->cell] ? order[a->cell] > order[b->cell] : tags[a->cell] < tags[b->cell];
  return swaps ? (Facet){{b->cell, a->cell}, {b->local, a->local}, 0} : (Facet){{a->cell, b->cell}, {a->local, b->local}, 0};
}

/* List the facets, in the order of their later cell. */
static void find_facets(Plan *plan)
{
  const int count = checked_count((long long)plan->cell_count * FACETS, "sides of cells");
  Side *sides = PASSING(Side, count);
  FOR(s, count)
  {
    sides[s] = (Side){{0}, (int)(s / FACETS), (int)(s % FACETS)};
    const int *corners = facet_corners + MOST_CORNERS * sides[s].local;
    FOR(v, MOST_CORNERS) sides[s].key[v] = corners[v] < 0 ? -1 : vertices_of(plan, sides[s].cell)[corners[v]];
    qsort(sides[s].key, MOST_CORNERS, sizeof(int), by_number);
  }
  qsort(sides, count, sizeof(Side), by_vertices);
  const size_t tagged_bytes = (MOST_CORNERS + 1) * sizeof(int);
  FOR(f, plan->tagged_count)
  {
    const int *own = plan->tagged + (MOST_CORNERS + 1) * f;
    if (!bsearch(own, sides, count, sizeof(Side), by_vertices))
      fail(PUBLIC(BAD_INPUT), "a facet with the tag %d and the vertex %d is of no cell", own[MOST_CORNERS], own[MOST_CORNERS - 1]);
    if (f && !by_vertices(own, own - MOST_CORNERS - 1) && own[MOST_CORNERS] != own[-1])
      fail(PUBLIC(BAD_INPUT), "a facet has the two tags %d and %d", own[-1], own[MOST_CORNERS]);
  }
  Facet *found = PASSING(Facet, count);
  Keyed *keys = PASSING(Keyed, count);
  int facets = 0;
  for (int s = 0, uses; s < count; s += uses, ++facets)
  {
    for (uses = 1; s + uses < count && !by_vertices(&sides[s], &sides[s + uses]);) ++uses;
    if (uses > 2) fail(PUBLIC(BAD_INPUT), "%d cells meet at a facet of cell %d", uses, plan->order[sides[s].cell]);
    Facet *facet = &found[facets];
    *facet = facet_between(plan, &sides[s], uses > 1 ? &sides[s + 1] : NULL);
    const int *tagged = bsearch(sides[s].key, plan->tagged, plan->tagged_count, tagged_bytes, by_vertices);
    facet->tag = tagged ? tagged[MOST_CORNERS] : 0;
    keys[facets] = (Keyed){facet->cells[facet->cells[1] > facet->cells[0]], facets};
  }
  sort_keyed(keys, facets);
  Facet *ordered = LASTING(Facet, facets);
  FOR(f, facets) ordered[f] = found[keys[f].index];
  plan->facet_count = facets;
  plan->facets = ordered;
}

static int placement_of(const Integral *integral, const int *corners)
{
  FOR(k, integral->placement_count)
    if (!memcmp(corners, integral->placements + k * integral->corners, integral->corners * sizeof(int))) return (int)k;
  fail(PUBLIC(BAD_INPUT), "two cells share the vertices of a facet, but not its edges");
}

/* Find how an entity with some corners in its first cell lies in its cells. Both sides take the vertices in one order. */
static void place_entity(const Plan *plan, const Integral *integral, Entity *entity, const int *given)
{
  int corners[VERTICES], others[VERTICES] = {0}, count = 0;
  memcpy(corners, given, integral->corners * sizeof(int));
  const int *order = vertex_orders + VERTICES * plan->turns[entity->cells[0]];
  if (integral->follows_user_order)
    FOR(user, VERTICES)
      FOR(v, integral->corners) if (order[given[v]] == user) corners[count++] = given[v];
  entity->placements[0] = placement_of(integral, corners);
  if (integral->kind != KIND_INTERIOR_FACET) return;
  FOR(v, integral->corners)
    while (vertices_of(plan, entity->cells[1])[others[v]] != vertices_of(plan, entity->cells[0])[corners[v]]) ++others[v];
  entity->placements[1] = placement_of(integral, others);
}

static int is_in(const Region *region, int tag)
{
  FOR(k, region->count) if (region->tags[k] == tag) return 1;
  return region->count < 0;
}

/* List an integral's entities, once for each region that holds them. With null, only count them. */
static int list_entities(Plan *plan, const Integral *integral, Entity *entities)
{
  const int is_cell = integral->kind == KIND_CELL;
  if (!is_cell && !plan->facets) find_facets(plan);
  long long count = 0;
  FOR(e, is_cell ? plan->cell_count : plan->facet_count)
  {
    const Facet own = is_cell ? (Facet){{(int)e, -1}, {0, 0}, plan->tags[e]} : plan->facets[e];
    const int *corners = is_cell ? vertex_orders : facet_corners + MOST_CORNERS * own.local[0];
    int corner_count = 0;
    FOR(v, is_cell ? VERTICES : MOST_CORNERS) corner_count += corners[v] >= 0;
    if ((own.cells[1] >= 0) != (integral->kind == KIND_INTERIOR_FACET) || corner_count != integral->corners) continue;
    FOR(r, integral->region_count)
    {
      if (!is_in(&integral->regions[r], own.tag)) continue;
      if (entities)
      {
        entities[count] = (Entity){{own.cells[0], own.cells[1]}, {0, 0}, (int)r};
        place_entity(plan, integral, &entities[count], corners);
      }
      ++count;
    }
  }
  return checked_count(count, "entities");
}
