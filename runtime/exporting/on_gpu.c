/* The device is the current one of CUDA or HIP, whose functions GPU(name) gives. */

/* It starts a kernel, and is compiled beside that. */
typedef int (*Code)(int groups, void **arguments, void *stream);
typedef Code Program;
typedef struct { PUBLIC(stream) stream; int is_gpu, threads; } Device;

static void check(int error, const char *doing)
{
  if (error) fail(PUBLIC(DEVICE_ERROR), "%s has failed: %s", doing, GPU(GetErrorString)((GPU(Error_t))error));
}

static void device_open(Device *device) { device->is_gpu = device->threads = 1; }
static void device_close(Device *device) {}

static Array device_allocate(Device *device, size_t bytes)
{
  void *array;
  check(GPU(Malloc)(&array, bytes), "allocating an array");
  return array;
}

static void device_free(Array array) { (void)GPU(Free)(array); }

static void copy(Device *device, void *to, const void *from, size_t bytes)
{
  check(GPU(MemcpyAsync)(to, from, bytes, GPU(MemcpyDefault), device->stream), "a copy");
  check(GPU(StreamSynchronize)(device->stream), "waiting for the stream");
}

static void device_write(Device *device, Array to, const void *from, size_t bytes) { copy(device, to, from, bytes); }
static void device_read(Device *device, void *to, Array from, size_t bytes) { copy(device, to, from, bytes); }
static void device_zero(Device *device, Array array, size_t bytes) { check(GPU(MemsetAsync)(array, 0, bytes, device->stream), "zeroing"); }
static Program device_build(Device *device, const char *name, Code code) { return code; }

static void device_launch(Device *device, Program program, int groups, const int *block, Word *words, const char *are_numbers, int count)
{
  void *arguments[count];
  int numbers[count];
  for (int k = 0; k < count; ++k)
  {
    numbers[k] = (int)words[k].integer;
    arguments[k] = are_numbers[k] ? (void *)&numbers[k] : (void *)&words[k].array;
  }
  check(program(groups, arguments, device->stream), "a launch");
}
