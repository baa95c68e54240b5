/* Vectors hold one sample after another, n entries each. A sample has `parts` work-groups. */
#define SAMPLE (GROUP / parts)
#define PART (GROUP % parts)
#define BASE ((index_t)SAMPLE * n)
#define IS_FIRST (PART == 0 && THREAD == 0)
#define IN_SAMPLE(k, count) SHARE(k, count, PART * BLOCK + THREAD, parts * BLOCK)

/* FOR_ENTRIES does some work for each index i of the group. The work may add to a[lane], b[lane] and c[lane], and keep
   the largest in most[lane]. A core has several lanes, which its compiler makes one vector of. */
#if BLOCK == 1
#define LANES 8
#define FOR_ENTRIES(count, work) \
  { \
    index_t first = BASE + (index_t)(count) * PART / parts; \
    const index_t end = BASE + (index_t)(count) * (PART + 1) / parts; \
    for (; first + LANES <= end; first += LANES) \
      ROLLED for (int lane = 0; lane < LANES; ++lane) { const index_t i = first + lane; work; } \
    ROLLED for (index_t i = first; i < end; ++i) { const int lane = 0; work; } \
  }
#else
#define LANES 1
#define FOR_ENTRIES(count, work) IN_SAMPLE(k, count) { const int lane = 0; const index_t i = BASE + k; work; }
#endif

/* Each group leaves four numbers: three sums, and a largest magnitude. WIDE has the digits that a core's long sums need. */
#define SUMS 4
#define START_SUMS WIDE a[LANES] = {0}, b[LANES] = {0}, c[LANES] = {0}; real most[LANES] = {0};
#define LEAVE_SUMS \
  { \
    for (int lane = 1; lane < LANES; ++lane) \
    { a[0] += a[lane]; b[0] += b[lane]; c[0] += c[lane]; most[0] = LARGER(most[0], most[lane]); } \
    real one = a[0], two = b[0], three = c[0], four = most[0]; \
    IN_BLOCK(PLUS, one, PLUS, two) \
    IN_BLOCK(PLUS, three, LARGER, four) \
    GLOBAL real *own = sums + SUMS * GROUP; \
    if (THREAD == 0) { own[0] = one; own[1] = two; own[2] = three; own[3] = four; } \
  }
/* A kernel adds up what an earlier one has left, so the host need not wait. */
#define TOTALS(left, at, one, two) \
  real one = 0, two = 0; \
  for (int g = SAMPLE * parts + THREAD; g < (SAMPLE + 1) * parts; g += BLOCK) \
  { one += left[SUMS * g + at]; two += left[SUMS * g + at + 1]; } \
  IN_BLOCK(PLUS, one, PLUS, two)
