/* The program's own arrays and stream: in host memory, or with OpenCL if the libraries were made for that. */
#include <string.h>

typedef poisson_dg_array array;

#ifdef CL_VERSION_1_0
static cl_context context;

static cl_command_queue stream(void)
{
  static cl_command_queue queue;
  cl_platform_id platform;
  cl_device_id device;
  if (queue || clGetPlatformIDs(1, &platform, NULL) || clGetDeviceIDs(platform, CL_DEVICE_TYPE_ALL, 1, &device, NULL))
    return queue;
  context = clCreateContext(NULL, 1, &device, NULL, NULL, NULL);
  return queue = clCreateCommandQueue(context, device, 0, NULL);
}

static array uploaded(const double *values, int size)
{
  stream();
  return clCreateBuffer(context, values ? CL_MEM_COPY_HOST_PTR : 0, size * sizeof(double), (void *)values, NULL);
}

static double *downloaded(array values, int size)
{
  double *copy = malloc(size * sizeof(double));
  clEnqueueReadBuffer(stream(), values, CL_TRUE, 0, size * sizeof(double), copy, 0, NULL, NULL);
  return copy;
}
#else
static void *stream(void) { return NULL; }

static array uploaded(const double *values, int size)
{
  double *copy = malloc(size * sizeof(double));
  return values ? memcpy(copy, values, size * sizeof(double)) : copy;
}

static double *downloaded(array values, int size) { return uploaded(values, size); }
#endif
