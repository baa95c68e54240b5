/* How the entries of element tensors reach the output: in a second pass, or first through the sums of each block. */

/* The entities whose integrals one sum of a functional takes. */
#define TOTALLED 256
#define ENDS_SUM 0x4000
#define NEGATES 0x8000
/* A block writes zeros where it has nothing for its rows. It owns none if they are this many times its tensors. */
#define MOST_ZEROS 6

static int is_matrix(const Term *term) { return term->form->arity == 2 && term->job == JOB_TENSOR; }

static int row_start(Plan *plan, const Term *term, int row)
{
  return is_matrix(term) ? pattern_of(plan, term->form)->row_starts[row] : row;
}

/* Write the place in the output of each entry of a slot's tensor, or -1; and the dofs of its rows and its columns. */
static void destinations_of(Plan *plan, const Term *term, long long slot, int *places, int *dofs)
{
  const Kernel *kernel = term->kernel;
  const Entity *entity = entity_at(term, slot);
  if (!kernel->axes)
  {
    places[0] = (int)(slot / TOTALLED);
    return;
  }
  const int rows = dofs_of(plan, term->form->spaces[0], kernel->integral, entity, dofs), *others = dofs + rows;
  if (kernel->axes == 1) memcpy(places, dofs, rows * sizeof(int));
  const int columns = kernel->axes == 2 ? dofs_of(plan, term->form->spaces[1], kernel->integral, entity, dofs + rows) : 0;
  const Pattern *pattern = is_matrix(term) ? pattern_of(plan, term->form) : NULL;
  FOR(i, rows)
    FOR(j, columns) places[i * columns + j] = pattern ? position_in(pattern, dofs[i], others[j]) : dofs[i] == others[j] ? dofs[i] : -1;
}

/* Each term has its place in the output as its key, and where it lies as its index. */
static Collection collection_of(Plan *plan, Keyed *terms, int count)
{
  sort_keyed(terms, count);
  int *targets = PASSING(int, count), *starts = PASSING(int, count + 1), *sources = PASSING(int, count), found = 0;
  FOR(k, count)
  {
    if (!k || terms[k].key != terms[k - 1].key) targets[found++] = (int)terms[k].key;
    starts[found] = (int)k + 1;
    sources[k] = terms[k].index;
  }
  const Array on_targets = on_device(plan, targets, found * sizeof(int)), on_starts = on_device(plan, starts, (found + 1) * sizeof(int));
  return (Collection){found, on_targets, on_starts, on_device(plan, sources, count * sizeof(int))};
}

/* Return the reals that the launch leaves for its second pass. */
static int plan_second_pass(Plan *plan, const Term *term, Launch *launch)
{
  const int width = term->kernel->cells, size = tensor_size(plan, term), batches = launch->groups * launch->steps;
  const int entries = checked_count((long long)batches * width * size, "entries of element tensors");
  Keyed *terms = PASSING(Keyed, entries);
  int *places = PASSING(int, size), *dofs = PASSING(int, 2 * size), count = 0;
  FOR(batch, batches)
    FOR(lane, term->counts[launch->first + batch])
    {
      destinations_of(plan, term, (launch->first + batch) * width + lane, places, dofs);
      FOR(k, size) if (places[k] >= 0) terms[count++] = (Keyed){places[k], (int)((batch * size + k) * width + lane)};
    }
  launch->collection = collection_of(plan, terms, count);
  return entries;
}

/* Return the first block that has a part of each row, or -1. If that leaves their rows scattered, no block owns any. */
static int *owners_of_rows(Plan *plan, Term *term)
{
  const Kernel *kernel = term->kernel;
  const int space = term->form->spaces[0], rows = size_of(plan, space);
  int *owners = PASSING(int, rows), *stretches = PASSING(int, term->batches), *entries = PASSING(int, term->batches);
  int *dofs = PASSING(int, tensor_size(plan, term)), is_compact = 1;
  FOR(row, rows) owners[row] = -1;
  for (long long slot = (long long)slot_count(term); slot--;)
  {
    const int count = dofs_of(plan, space, kernel->integral, entity_at(term, slot), dofs);
    FOR(i, count) owners[dofs[i]] = (int)(slot / kernel->cells);
  }
  FOR(row, rows)
  {
    if (owners[row] < 0) continue;
    const int length = row_start(plan, term, (int)row + 1) - row_start(plan, term, (int)row);
    term->written += length;
    entries[owners[row]] += length;
    stretches[owners[row]] += !row || owners[row - 1] != owners[row];
    is_compact &= entries[owners[row]] <= MOST_ZEROS * kernel->cells * tensor_size(plan, term);
    is_compact &= stretches[owners[row]] <= kernel->block[0] * kernel->block[1] / 4;
  }
  FOR(row, is_compact ? 0 : rows) owners[row] = -1;
  term->written *= is_compact;
  return owners;
}

/* A block's terms in order. A key is a place in the output, with FOREIGN if another block owns it; an index is a word. */
typedef struct { Keyed *terms; int count; } Stream;
#define FOREIGN (1ll << 32)

static Stream stream_of(Plan *plan, const Term *term, int block, const int *owners, int *visits)
{
  const Kernel *kernel = term->kernel;
  const int size = tensor_size(plan, term), rows = dofs_of(plan, term->form->spaces[0], kernel->integral, NULL, NULL);
  Keyed *terms = PASSING(Keyed, (size_t)(MOST_ZEROS + 1) * kernel->cells * size);
  int *places = PASSING(int, size), *dofs = PASSING(int, 2 * size), count = 0, kept = 0;
  FOR(lane, term->counts[block])
  {
    destinations_of(plan, term, (long long)block * kernel->cells + lane, places, dofs);
    FOR(k, size)
    {
      const int word = (kernel->places[k] + (int)lane) | (kernel->signs[k] < 0 ? NEGATES : 0);
      const long long foreign = owners[dofs[k / (size / rows)]] == block ? 0 : FOREIGN;
      if (places[k] >= 0 && kernel->signs[k]) terms[count++] = (Keyed){places[k] | foreign, word};
    }
    FOR(i, rows)
      if (owners[dofs[i]] == block && visits[dofs[i]]++ == 0)
        for (int place = row_start(plan, term, dofs[i]); place < row_start(plan, term, dofs[i] + 1); ++place)
          terms[count++] = (Keyed){place, INT_MAX};
  }
  sort_keyed(terms, count);
  FOR(k, count) /* a zero, which comes last, stays only where there is nothing else */
    if (terms[k].index != INT_MAX) terms[kept++] = terms[k];
    else if (!kept || terms[kept - 1].key != terms[k].key) terms[kept++] = (Keyed){terms[k].key, kernel->zero};
  return (Stream){terms, kept};
}

/* Tell whether a term's sum cannot follow that of the term before it in one thread. */
static int jumps(const Stream *stream, long long k)
{
  return k && stream->terms[k - 1].key < FOREIGN && stream->terms[k].key > stream->terms[k - 1].key + 1;
}

static int threads_needed(const Stream *stream, int share)
{
  long long at = 0;
  FOR(k, stream->count) at += 1 + (jumps(stream, k) ? (share - at % share) % share : 0);
  return (int)((at + share - 1) / share);
}

/* Lay out the words of a launch, as the kernels' `mcfc_add_up` explains. Return the number of its partial sums. */
static int plan_block_sums(Plan *plan, const Term *term, Launch *launch, const int *owners, int *visits)
{
  const int threads = term->kernel->block[0] * term->kernel->block[1];
  Stream *streams = PASSING(Stream, launch->groups);
  int share = 2, partials = 0;
  FOR(b, launch->groups)
  {
    streams[b] = stream_of(plan, term, launch->first + (int)b, owners, visits);
    while (threads_needed(&streams[b], share) > threads) share += 2;
  }
  FOR(b, launch->groups) /* a larger share can leave more idle */
    if (threads_needed(&streams[b], share) > threads) share += 2, b = -1;
  const size_t all = (size_t)launch->groups * threads;
  unsigned short *words = PASSING(unsigned short, all * share);
  int *places = PASSING(int, all);
  unsigned char *chains = PASSING(unsigned char, all);
  Keyed *foreign = PASSING(Keyed, all * share);
  FOR(k, all * share) words[k] = (unsigned short)term->kernel->zero;
  FOR(b, launch->groups)
  {
    const Keyed *terms = streams[b].terms;
    long long at = 0, start = 0, served = -1;
    FOR(k, streams[b].count)
    {
      if (jumps(&streams[b], k)) start = at += (share - at % share) % share;
      const int ends = k + 1 == streams[b].count || terms[k + 1].key != terms[k].key;
      const long long thread = at / share, step = at++ % share;
      words[((b * share + step) / 2 * threads + thread) * 2 + step % 2] = (unsigned short)(terms[k].index | (ends ? ENDS_SUM : 0));
      if (!ends) continue;
      if (thread > served)
      {
        places[b * threads + thread] = terms[k].key < FOREIGN ? (int)terms[k].key : ~partials;
        chains[b * threads + thread] = (unsigned char)(thread - start / share);
      }
      if (terms[k].key >= FOREIGN) foreign[partials] = (Keyed){terms[k].key - FOREIGN, partials}, ++partials;
      served = thread;
      start = at;
    }
  }
  launch->pairs = share / 2;
  launch->words = on_device(plan, words, all * share * sizeof *words);
  launch->places = on_device(plan, places, all * sizeof *places);
  launch->chains = on_device(plan, chains, all);
  launch->collection = collection_of(plan, foreign, partials);
  return partials;
}

static void plan_sums(Plan *plan, Term *term)
{
  const int strategy = term->kernel->strategy;
  if (strategy != STRATEGY_TWO_PASS && strategy != STRATEGY_BLOCKS) return;
  const int *owners = strategy == STRATEGY_BLOCKS ? owners_of_rows(plan, term) : NULL;
  int *visits = owners ? PASSING(int, size_of(plan, term->form->spaces[0])) : NULL, most = 0;
  FOR(k, term->launch_count)
  {
    const Block *before = plan->passing;
    Launch *launch = &term->launches[k];
    const int left = owners ? plan_block_sums(plan, term, launch, owners, visits) : plan_second_pass(plan, term, launch);
    most = left > most ? left : most;
    release(&plan->passing, before);
  }
  term->tensors = on_device(plan, NULL, most * sizeof(real));
  term->total_count = term->kernel->axes ? 0 : (int)(slot_count(term) / TOTALLED + 1);
  term->totals = on_device(plan, NULL, term->total_count * sizeof(real));
  if (!plan->has_collect) plan->collect = device_build(&plan->device, collect_names[plan->device.is_gpu], collect_codes[plan->device.is_gpu]);
  plan->has_collect = 1;
}
