/* Entities in batches, and the launches that cover them. */

/* Batches below which a launch on a CPU is not worth spreading over its cores. */
#define FEW_BATCHES 16
/* Entries of element tensors and workspaces that one launch aims at, and the batches below which a GPU would idle. */
#define LAUNCH_ENTRIES (1 << 23)
#define FEWEST_BATCHES 64
/* The entities after which a node's data may have left a core's cache, and those by which a prefetch comes early. */
#define CACHED_ENTITIES 800
#define LEAD 12

typedef struct { int count, *slots, *counts; } Rows;

static int tensor_size(const Plan *plan, const Term *term)
{
  int size = 1;
  FOR(axis, term->kernel->axes) size *= dofs_of(plan, term->form->spaces[axis], term->kernel->integral, NULL, NULL);
  return size;
}

/* Return batches of some entities, in about their own order. Each has one placement, unless the kernel mixes those. */
static Rows packed(Plan *plan, const Term *term, const int *members, int count)
{
  const int width = term->kernel->cells, placements = term->kernel->integral->placement_count;
  const int kinds = term->kernel->mixes_placements ? 1 : placements * placements, most = count / width + kinds;
  Rows rows = {0, PASSING(int, (size_t)most * width), PASSING(int, most)};
  int *open = PASSING(int, kinds);
  FOR(k, count)
  {
    const Entity *entity = &term->entities[members[k]];
    int *row = &open[(entity->placements[0] * placements + entity->placements[1]) % kinds];
    if (!*row || rows.counts[*row - 1] == width) *row = ++rows.count;
    for (int lane = rows.counts[*row - 1]++; lane < width; ++lane) rows.slots[(size_t)(*row - 1) * width + lane] = members[k];
  }
  return rows;
}

/* Add a launch in which each part is the share of `groups` work-groups. Batches that are left over stay empty. */
static void add_launch(Plan *plan, Term *term, const Rows *parts, int count, int groups)
{
  const int width = term->kernel->cells;
  int steps = 0;
  FOR(p, count) steps = (parts[p].count + groups - 1) / groups > steps ? (parts[p].count + groups - 1) / groups : steps;
  term->launches[term->launch_count++] = (Launch){.first = term->batches, .groups = count * groups, .steps = steps};
  const int batches = term->batches + count * groups * steps;
  term->slots = memcpy(PASSING(int, (size_t)batches * width), term->slots, (size_t)term->batches * width * sizeof(int));
  term->counts = memcpy(PASSING(int, batches), term->counts, term->batches * sizeof(int));
  FOR(p, count)
  {
    memcpy(term->slots + (size_t)term->batches * width, parts[p].slots, (size_t)parts[p].count * width * sizeof(int));
    memcpy(term->counts + term->batches, parts[p].counts, parts[p].count * sizeof(int));
    term->batches += groups * steps;
  }
}

/* A row belongs to the first patch that touches it. An entity that touches another patch's waits for the next launch. */
static void in_patches(Plan *plan, Term *term, int *left, int count)
{
  const int space = term->form->spaces[0], few = FEW_BATCHES * term->kernel->cells, threads = plan->device.threads;
  const Integral *integral = term->kernel->integral;
  const int size = dofs_of(plan, space, integral, NULL, NULL);
  int *dofs = PASSING(int, size), *owners = PASSING(int, size_of(plan, space)), *safe = PASSING(int, count);
  Rows *parts = PASSING(Rows, threads);
  while (count > few && threads > 1)
  {
    const int patches = threads < 2 * count / few ? threads : 2 * count / few;
    for (long long k = count; k--;)
    {
      dofs_of(plan, space, integral, &term->entities[left[k]], dofs);
      FOR(i, size) owners[dofs[i]] = (int)(k * patches / count);
    }
    int waiting = 0, k = 0, beyond_first = 0;
    FOR(patch, patches)
    {
      int taken = 0;
      for (; k < count && (long long)k * patches / count == patch; ++k)
      {
        int is_safe = 1;
        dofs_of(plan, space, integral, &term->entities[left[k]], dofs);
        FOR(i, size) is_safe &= owners[dofs[i]] == patch;
        if (is_safe) safe[taken++] = left[k];
        else left[waiting++] = left[k];
      }
      parts[patch] = packed(plan, term, safe, taken);
      beyond_first += patch ? taken : 0;
    }
    add_launch(plan, term, parts, patches, 1);
    count = waiting;
    if (!beyond_first) break;
  }
  parts[0] = packed(plan, term, left, count);
  if (count) add_launch(plan, term, parts, 1, 1);
}

static void in_chunks(Plan *plan, Term *term, const int *members, int count)
{
  const Kernel *kernel = term->kernel;
  const Rows all = packed(plan, term, members, count);
  size_t entries = kernel->strategy == STRATEGY_ATOMICS ? 1 : (size_t)tensor_size(plan, term) * kernel->cells;
  FOR(k, kernel->argument_count) entries += kernel->arguments[k].role == ROLE_SCRATCH ? kernel->arguments[k].bytes / sizeof(real) : 0;
  const int most = LAUNCH_ENTRIES / entries > FEWEST_BATCHES ? (int)(LAUNCH_ENTRIES / entries) : FEWEST_BATCHES;
  for (int first = 0; first < all.count; first += most)
  {
    const Rows part = {all.count - first < most ? all.count - first : most, all.slots + (size_t)first * kernel->cells, all.counts + first};
    const int busy = (part.count + FEW_BATCHES - 1) / FEW_BATCHES, threads = plan->device.threads;
    add_launch(plan, term, &part, 1, !kernel->has_lanes ? part.count : busy < threads ? busy : threads);
  }
}

/* The slots last only as long as the call that builds the term. */
static void make_batches(Plan *plan, Term *term)
{
  int *members = PASSING(int, term->entity_count);
  FOR(e, term->entity_count) members[e] = (int)e;
  term->slots = term->counts = members;
  const int placements = term->kernel->integral->placement_count;
  term->launches = PASSING(Launch, term->entity_count + placements * placements);
  if (term->kernel->strategy == STRATEGY_PATCHES) in_patches(plan, term, members, term->entity_count);
  else in_chunks(plan, term, members, term->entity_count);
  term->launches = memcpy(LASTING(Launch, term->launch_count), term->launches, term->launch_count * sizeof(Launch));
}

static const Entity *entity_at(const Term *term, long long slot) { return &term->entities[term->slots[slot]]; }

static size_t slot_count(const Term *term) { return (size_t)term->batches * term->kernel->cells; }

/* Return [batch][function][entity] numbers: start + stride * node. */
static int *interleaved(Plan *plan, const Term *term, int basis, int side, int stride, int start)
{
  const int width = term->kernel->cells, size = bases[basis].size;
  int *result = PASSING(int, slot_count(term) * size);
  FOR(slot, slot_count(term))
  {
    const int *nodes = plan->nodes[basis] + (size_t)entity_at(term, slot)->cells[side] * size;
    FOR(i, size) result[(slot / width * size + i) * width + slot % width] = start + stride * nodes[i];
  }
  return result;
}

/* Return for each slot a node to prefetch: each as late as the slots allow before a use that would miss the cache. */
static int *upcoming(Plan *plan, const Term *term, int basis, int side)
{
  const int size = bases[basis].size;
  int *result = PASSING(int, slot_count(term));
  long long *last_uses = PASSING(long long, plan->node_counts[basis]);
  Keyed *misses = PASSING(Keyed, slot_count(term) * size);
  long long count = 0, free_slot = (long long)slot_count(term);
  FOR(slot, slot_count(term))
    FOR(i, size)
    {
      const int node = plan->nodes[basis][entity_at(term, slot)->cells[side] * size + i];
      if (last_uses[node] <= slot) misses[count++] = (Keyed){slot - LEAD, node};
      last_uses[node] = slot + CACHED_ENTITIES;
    }
  while (count--)
    for (const long long wanted = misses[count].key < free_slot ? misses[count].key : free_slot - 1; free_slot > wanted && free_slot > 0;)
      result[--free_slot] = misses[count].index;
  return result;
}
