/* The device is the host's cores. */

typedef Entry Code, Program;
typedef struct { PUBLIC(stream) stream; int is_gpu, threads; } Device;

#define CACHE_LINE 64
/* Bytes from which zeroing gains by several cores. */
#define SHARED_BYTES (1 << 16)

static void device_open(Device *device)
{
  const char *named = getenv("OMP_NUM_THREADS");
  device->threads = (int)sysconf(_SC_NPROCESSORS_ONLN);
#ifdef CPU_COUNT
  cpu_set_t allowed;
  if (!sched_getaffinity(0, sizeof allowed, &allowed)) device->threads = CPU_COUNT(&allowed);
#endif
  if (named && atoi(named) > 0 && atoi(named) < device->threads) device->threads = atoi(named);
  static int has_handler;
  if (!__atomic_exchange_n(&has_handler, 1, __ATOMIC_SEQ_CST)) pthread_atfork(NULL, NULL, mcfc_forget_threads);
}

static void device_close(Device *device) {}

static Array device_allocate(Device *device, size_t bytes)
{
  void *array;
  if (posix_memalign(&array, CACHE_LINE, bytes)) fail(PUBLIC(OUT_OF_MEMORY), "there is no memory for %zu bytes", bytes);
  return array;
}

static void device_free(Array array) { free(array); }
static void device_write(Device *device, Array to, const void *from, size_t bytes) { memcpy(to, from, bytes); }
static void device_read(Device *device, void *to, Array from, size_t bytes) { memcpy(to, from, bytes); }

static void zero_part(int group, int groups, const void *arguments)
{
  const Word *words = arguments;
  const size_t start = words[1].integer * group / groups, stop = words[1].integer * (group + 1) / groups;
  memset((char *)words[0].array + start, 0, stop - start);
}

static void device_zero(Device *device, Array array, size_t bytes)
{
  const Word words[] = {{array}, {.integer = (long long)bytes}};
  mcfc_launch(zero_part, bytes < SHARED_BYTES ? 1 : device->threads, device->threads, words);
}

static Program device_build(Device *device, const char *name, Code code) { return code; }

static void device_launch(Device *device, Program program, int groups, const int *block, Word *words, const char *are_numbers, int count)
{
  mcfc_launch(program, groups, device->threads, words);
}
