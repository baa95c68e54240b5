/* Dofs come field by field, then node by node, and the copies of a node are adjacent. So do the columns of a row. */

static int field_start(const Plan *plan, int space, int field)
{
  long long start = 0;
  FOR(f, field) start += (long long)spaces[space].fields[f].copies * plan->node_counts[spaces[space].fields[f].basis];
  return checked_count(start, "dofs");
}

static int size_of(const Plan *plan, int space) { return field_start(plan, space, spaces[space].count); }

static int sides_of(const Integral *integral) { return 1 + (integral->kind == KIND_INTERIOR_FACET); }

/* Write the dofs of an entity, unless `dofs` is null, and return their number. */
static int dofs_of(const Plan *plan, int space, const Integral *integral, const Entity *entity, int *dofs)
{
  int count = 0;
  FOR(side, sides_of(integral))
    FOR(f, spaces[space].count)
    {
      const Field field = spaces[space].fields[f];
      const int size = bases[field.basis].size, start = field_start(plan, space, (int)f);
      FOR(k, dofs ? size * field.copies : 0)
        dofs[count + k] = start + field.copies * plan->nodes[field.basis][entity->cells[side] * size + k / field.copies] + (int)(k % field.copies);
      count += size * field.copies;
    }
  return count;
}

static int copies_before(int space, int field)
{
  int count = 0;
  FOR(f, field) count += spaces[space].fields[f].copies;
  return count;
}

/* Write the copies of a trial field that some rows store, and return their number. */
static int stored_copies(const Form *form, int field, int copy, int trial_field, int *copies)
{
  const int trial = form->spaces[1], width = copies_before(trial, spaces[trial].count);
  const int *stored = form->stored + width * (copies_before(form->spaces[0], field) + copy) + copies_before(trial, trial_field);
  int count = 0;
  FOR(c, spaces[trial].fields[trial_field].copies) if (stored[c]) copies[count++] = (int)c;
  return count;
}

typedef struct { int *starts, *nodes; } Graph;

/* Count for each node of a test field the cells of a trial field that it meets, or with `cells` list those. */
static void meet(Plan *plan, const Task *task, int pair, int basis, int *next, int *cells)
{
  FOR(k, task->count)
  {
    const Integral *integral = task->kernels[k].integral;
    const Block *before = plan->passing;
    const int count = list_entities(plan, integral, NULL);
    Entity *entities = PASSING(Entity, count);
    list_entities(plan, integral, entities);
    FOR(sides, 4)
      FOR(e, integral->meetings[pair] >> sides & 1 ? count : 0)
        FOR(i, bases[basis].size)
        {
          const int at = next[plan->nodes[basis][entities[e].cells[sides / 2] * bases[basis].size + i]]++;
          if (cells) cells[at] = entities[e].cells[sides % 2];
        }
    release(&plan->passing, before);
  }
}

/* Turn counts into starts. The array has one more entry. */
static int accumulate(int *counts, int length, const char *what)
{
  long long total = 0;
  FOR(k, length + 1)
  {
    const int own = counts[k];
    counts[k] = checked_count(total, what);
    total += own;
  }
  return counts[length];
}

static Graph graph_of(Plan *plan, const Form *form, int f, int g)
{
  const int test = spaces[form->spaces[0]].fields[f].basis, trial = spaces[form->spaces[1]].fields[g].basis;
  const int rows = plan->node_counts[test], pair = f * spaces[form->spaces[1]].count + g;
  const Task *task = &form->tasks[plan->device.is_gpu][JOB_TENSOR];
  int *starts = PASSING(int, rows + 1), *next = PASSING(int, rows), *firsts = PASSING(int, plan->cell_count + 1);
  meet(plan, task, pair, test, starts, NULL);
  int *cells = PASSING(int, accumulate(starts, rows, "meetings of nodes and cells"));
  memcpy(next, starts, rows * sizeof(int));
  meet(plan, task, pair, test, next, cells);
  FOR(c, plan->cell_count + 1) firsts[c] = (int)c * bases[trial].size;
  const int words = plan->node_counts[trial] / (64 * 64 * 64) + 1;
  unsigned long *marks = PASSING(unsigned long, words * (1 + 64 + 64 * 64));
  Graph graph = {PASSING(int, rows + 1), NULL};
  join(0, 1, rows, graph.starts, 0, starts, starts, cells, firsts, plan->nodes[trial], marks, words);
  graph.nodes = PASSING(int, accumulate(graph.starts, rows, "matrix entries"));
  join(0, 1, rows, graph.nodes, 1, graph.starts, starts, cells, firsts, plan->nodes[trial], marks, words);
  return graph;
}

/* Add to `filled` the lengths of the rows, and with `columns` write those from there on. */
static void fill_rows(Plan *plan, const Form *form, const Graph *graphs, int *filled, int *columns)
{
  const Space *test = &spaces[form->spaces[0]], *trial = &spaces[form->spaces[1]];
  FOR(f, test->count)
  {
    const int nodes = plan->node_counts[test->fields[f].basis], copies = test->fields[f].copies;
    int *places = PASSING(int, nodes), *own = filled + field_start(plan, form->spaces[0], (int)f);
    FOR(c, copies)
      FOR(g, trial->count)
      {
        const Graph graph = graphs[f * trial->count + g];
        int *shifts = PASSING(int, trial->fields[g].copies);
        const int count = stored_copies(form, (int)f, (int)c, (int)g, shifts);
        FOR(k, count) shifts[k] += field_start(plan, form->spaces[1], (int)g);
        FOR(node, nodes) places[node] = own[copies * node + c];
        FOR(node, nodes) own[copies * node + c] += count * (graph.starts[node + 1] - graph.starts[node]);
        if (columns) expand(0, 1, nodes, columns, places, graph.starts, graph.nodes, trial->fields[g].copies, shifts, count);
      }
  }
}

static const Pattern *pattern_of(Plan *plan, const Form *form)
{
  Pattern *kept = &plan->patterns[form - forms];
  if (kept->row_starts) return kept;
  const int tests = spaces[form->spaces[0]].count, trials = spaces[form->spaces[1]].count, rows = size_of(plan, form->spaces[0]);
  Graph *graphs = PASSING(Graph, tests * trials);
  FOR(pair, tests * trials) graphs[pair] = graph_of(plan, form, (int)pair / trials, (int)pair % trials);
  Pattern pattern = {.row_starts = LASTING(int, rows + 1)};
  fill_rows(plan, form, graphs, pattern.row_starts, NULL);
  FOR(row, rows) pattern.longest = pattern.row_starts[row] > pattern.longest ? pattern.row_starts[row] : pattern.longest;
  pattern.entries = accumulate(pattern.row_starts, rows, "matrix entries");
  pattern.columns = LASTING(int, pattern.entries + 1);
  fill_rows(plan, form, graphs, memcpy(PASSING(int, rows), pattern.row_starts, rows * sizeof(int)), pattern.columns);
  pattern.on_device = on_device(plan, pattern.row_starts, (rows + 1) * sizeof(int));
  *kept = pattern;
  return kept;
}

/* Return where a matrix stores an entry, or -1. */
static int position_in(const Pattern *pattern, int row, int column)
{
  const int *own = pattern->columns + pattern->row_starts[row];
  const int *found = bsearch(&column, own, pattern->row_starts[row + 1] - pattern->row_starts[row], sizeof(int), by_number);
  return found ? (int)(found - pattern->columns) : -1;
}
