/* A plan, its memory, and its errors. */

typedef struct { int cells[2], placements[2], region; } Entity;
typedef struct { int cells[2], local[2], tag; } Facet;
typedef struct { int count; Array targets, starts, sources; } Collection;

typedef struct
{
  /* Work-group g takes `steps` batches from first + g * steps on. */
  int first, groups, steps, pairs;
  Array words, places, chains;
  Collection collection;
} Launch;

/* A kernel on the mesh. `slots` has `kernel->cells` entities for each batch, of which the first `counts` count. */
typedef struct
{
  const Form *form;
  const Kernel *kernel;
  int job, entity_count, batches, launch_count, *slots, *counts;
  Entity *entities;
  Launch *launches;
  Program program;
  Word *words;
  /* Element tensors or partial sums; the sums of a functional; and the constants, with a copy of what they hold. */
  Array tensors, totals, constants;
  real *sent;
  int total_count;
  /* The entries of the output that its blocks write, whatever those held. */
  long long written;
} Term;

typedef struct { int entries, longest, *row_starts, *columns; Array on_device; } Pattern;
typedef struct Block { struct Block *next; Array array; int is_array; double aligned[]; } Block;

struct PUBLIC(plan)
{
  Device device;
  Program collect;
  int has_collect;
  /* What lasts as long as the plan, and what only as long as a call. */
  Block *lasting, *passing;
  int point_count, cell_count, facet_count, tagged_count;
  double *points;
  Array coordinates;
  /* For each of our cells: the caller's, its tag, and the order of its vertices. */
  int *order, *tags, *turns;
  /* The caller's tagged facets, each as sorted vertices and a tag. */
  int *tagged;
  Facet *facets;
  int *nodes[BASES], node_counts[BASES];
  Pattern patterns[FORMS];
  Term *terms[FORMS][JOBS];
};
typedef struct PUBLIC(plan) Plan;

static void *held(Block **list, size_t count, size_t size)
{
  Block *block = calloc(1, sizeof(Block) + count * size);
  if (!block) fail(PUBLIC(OUT_OF_MEMORY), "there is no memory for %zu bytes", count * size);
  block->next = *list;
  *list = block;
  return block->aligned;
}

/* Both give zeros. */
#define LASTING(type, count) ((type *)held(&plan->lasting, count, sizeof(type)))
#define PASSING(type, count) ((type *)held(&plan->passing, count, sizeof(type)))
#define FOR(i, count) for (long long i = 0; i < (long long)(count); ++i)

/* Free what has been added to a list since it was `until`. */
static void release(Block **list, const Block *until)
{
  while (*list != until)
  {
    Block *block = *list;
    *list = block->next;
    if (block->is_array) device_free(block->array);
    free(block);
  }
}

/* Return an array of the device, with a copy of some values, or else with zeros. */
static Array on_device(Plan *plan, const void *values, size_t bytes)
{
  held(&plan->lasting, 0, 0);
  Block *block = plan->lasting;
  block->array = device_allocate(&plan->device, bytes + 1);
  block->is_array = 1;
  if (values) device_write(&plan->device, block->array, values, bytes);
  else device_zero(&plan->device, block->array, bytes);
  return block->array;
}

static int checked_count(long long count, const char *what)
{
  if (count > INT_MAX) fail(PUBLIC(TOO_LARGE), "%lld %s are more than 32 bits can count", count, what);
  return (int)count;
}

typedef struct { long long key; int index; } Keyed;

static int by_key(const void *first, const void *second)
{
  const Keyed *a = first, *b = second;
  return a->key != b->key ? (a->key > b->key) - (a->key < b->key) : a->index - b->index;
}

static void sort_keyed(Keyed *list, size_t count) { qsort(list, count, sizeof(Keyed), by_key); }
