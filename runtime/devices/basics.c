/* Macros for all libraries. */

/* A CPU does not prefetch well for several short rows at once, so we ask for the rows that follow. */
#if BLOCK == 1 && (defined __x86_64__ || defined __aarch64__)
#define AHEAD(pointer) __builtin_prefetch((const char *)(unsigned long)(pointer) + 4096)
#else
#define AHEAD(pointer)
#endif

/* Kahan's summation: `lost` keeps what rounding has dropped from `sum`, so that many terms keep their digits. */
#define ADD(sum, lost, term) \
  { \
    const real corrected = (term) - lost, next = sum + corrected; \
    lost = next - next == 0 ? (next - sum) - corrected : 0; \
    sum = next; \
  }

/* So few terms lose no digit that matters when they are added plainly, which is faster. */
#define FEW 64

#define PLUS(a, b) ((a) + (b))
/* NaN wins. */
#define LARGER(a, b) ((a) > (b) || (a) != (a) ? (a) : (b))

/* IN_BLOCK joins a and b over the threads of a block, and gives all of them the results. It needs a WORKSPACE. */
#if BLOCK == 1
#define WORKSPACE
#define IN_BLOCK(join_a, a, join_b, b)
#else
/* The block is a square: a thread joins each column, and then all join the first row. That takes only three barriers. */
#define SIDE 16
#define WORKSPACE SHARED real firsts[BLOCK]; SHARED real seconds[BLOCK];
#define JOIN_ENTRIES(join_a, a, join_b, b, start, stride, stop) \
  for (int m = (start) + (stride); m < (stop); m += (stride)) \
  { a = join_a(a, firsts[m]); b = join_b(b, seconds[m]); }
#define IN_BLOCK(join_a, a, join_b, b) \
  BARRIER; \
  firsts[THREAD] = a; \
  seconds[THREAD] = b; \
  BARRIER; \
  if (THREAD < SIDE) \
  { \
    JOIN_ENTRIES(join_a, a, join_b, b, THREAD, SIDE, BLOCK) \
    firsts[THREAD] = a; \
    seconds[THREAD] = b; \
  } \
  BARRIER; \
  a = firsts[0]; \
  b = seconds[0]; \
  JOIN_ENTRIES(join_a, a, join_b, b, 0, 1, SIDE)
#endif
