/* A block adds up its element tensors, in a fixed order. Their entries are sorted by destination, and each thread has
   an equal share of that list, as words of 16 bits: a place in shared memory, and two flags. A thread's sums go to
   consecutive places, from places[·] on in the output, or from ~places[·] on in the partial sums. Its first sum may
   have started in the chains[·] threads before it. */
#define MCFC_PLACE 0x3fff
#define MCFC_ENDS_SUM 0x4000
#define MCFC_NEGATES 0x8000u
#define mcfc_add_up(zero, threads, depth, signs, block, thread, tensors, output, partials, words, pairs, places, chains, adds) \
  { \
    const index_t mcfc_own = (index_t)(block) * (threads) + (thread); \
    MCFC_GLOBAL const int *mcfc_words = words + (index_t)(block) * (threads) * pairs + (thread); \
    const int mcfc_place = places[mcfc_own], mcfc_chain = chains[mcfc_own]; \
    int mcfc_held[depth], mcfc_count = 0; \
    MCFC_LOAD_WORDS(zero, threads, depth, pairs) \
    if ((thread) == 0) tensors[zero] = 0; \
    MCFC_BARRIER; \
    MCFC_GLOBAL real *mcfc_target = mcfc_place < 0 ? partials + ~mcfc_place : output + mcfc_place; \
    real mcfc_sum = 0, mcfc_first = 0; \
    if (adds) MCFC_FOLLOW_WORDS(zero, threads, depth, signs, tensors, pairs, mcfc_place >= 0) \
    else MCFC_FOLLOW_WORDS(zero, threads, depth, signs, tensors, pairs, 0) \
    tensors[zero + 1 + (thread)] = mcfc_sum; \
    if (adds && mcfc_count && mcfc_place >= 0) mcfc_first += *mcfc_target; \
    MCFC_BARRIER; \
    MCFC_ROLLED for (int mcfc_k = 0; mcfc_k < mcfc_chain; ++mcfc_k) mcfc_first += tensors[zero + (thread) - mcfc_k]; \
    if (mcfc_count) *mcfc_target = mcfc_first; \
  }
/* These loads are in flight together, and while the words before them are followed. */
#define MCFC_LOAD_WORDS(zero, threads, depth, left) \
  MCFC_UNROLLED for (int mcfc_k = 0; mcfc_k < depth; ++mcfc_k) \
    mcfc_held[mcfc_k] = mcfc_k < (left) ? mcfc_words[mcfc_k * (threads)] : (zero) * 0x10001;
#define MCFC_FOLLOW_WORDS(zero, threads, depth, signs, tensors, pairs, adds) \
  MCFC_ROLLED for (int mcfc_left = pairs; mcfc_left > 0; mcfc_left -= depth) \
  { \
    int mcfc_flags[2 * depth]; \
    real mcfc_terms[2 * depth]; \
    MCFC_UNROLLED for (int mcfc_k = 0; mcfc_k < 2 * depth; ++mcfc_k) \
    { \
      mcfc_flags[mcfc_k] = mcfc_held[mcfc_k / 2]; \
      mcfc_terms[mcfc_k] = tensors[mcfc_held[mcfc_k / 2] >> mcfc_k % 2 * 16 & MCFC_PLACE]; \
    } \
    mcfc_words += depth * (threads); \
    if (mcfc_left > depth) MCFC_LOAD_WORDS(zero, threads, depth, mcfc_left - depth) \
    MCFC_UNROLLED for (int mcfc_k = 0; mcfc_k < 2 * depth; ++mcfc_k) \
    { \
      const int mcfc_ends = (mcfc_flags[mcfc_k] & MCFC_ENDS_SUM << mcfc_k % 2 * 16) != 0; \
      const int mcfc_negates = signs && mcfc_flags[mcfc_k] & MCFC_NEGATES << mcfc_k % 2 * 16; \
      mcfc_sum += mcfc_negates ? -mcfc_terms[mcfc_k] : mcfc_terms[mcfc_k]; \
      if (mcfc_ends & (mcfc_count != 0)) mcfc_target[mcfc_count] = adds ? mcfc_target[mcfc_count] + mcfc_sum : mcfc_sum; \
      mcfc_first = mcfc_count ? mcfc_first : mcfc_sum; \
      mcfc_count += mcfc_ends; \
      mcfc_sum = mcfc_ends ? 0 : mcfc_sum; \
    } \
  }
