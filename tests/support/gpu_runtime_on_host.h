/* What an exported library needs of the runtimes of CUDA and HIP, on the host. Kernels run through cuda_host.h. */
#include <stdlib.h>
#include <string.h>

#define RUNTIME(gpu) \
  typedef struct gpu##Stream *gpu##Stream_t; \
  typedef int gpu##Error_t; \
  enum { gpu##MemcpyDefault }; \
  static int gpu##Malloc(void **array, size_t bytes) { return !(*array = malloc(bytes)) || !memset(*array, 0xff, bytes); } \
  static int gpu##Free(void *array) { free(array); return 0; } \
  static int gpu##MemcpyAsync(void *to, const void *from, size_t bytes, int, gpu##Stream_t) { return !memcpy(to, from, bytes); } \
  static int gpu##MemsetAsync(void *to, int value, size_t bytes, gpu##Stream_t) { return !memset(to, value, bytes); } \
  static int gpu##StreamSynchronize(gpu##Stream_t) { return 0; } \
  static const char *gpu##GetErrorString(int) { return "some threads miss a barrier"; }
RUNTIME(cuda)
RUNTIME(hip)

#ifdef __cplusplus
#define HAS_BARRIERS 1
#define FLUSHES 0
#include "cuda_host.h"
#define MCFC_LAUNCH(kernel, groups, width, height, arguments, stream) \
  [&] { \
    current = arguments, body = [] { invoke(kernel, current); }, gridDim.x = groups; \
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) \
      if (!run_block(width, width * height)) return 1; \
    return 0; \
  }()
#endif
