/* The device is that of the caller's queue. Kernels are built from their sources when they are first needed. */

typedef const char *Code;
typedef cl_kernel Program;
typedef struct { PUBLIC(stream) stream; int is_gpu, threads, built; cl_context context; cl_device_id id; cl_kernel *kernels; } Device;

static void check(cl_int error, const char *doing)
{
  if (error) fail(PUBLIC(DEVICE_ERROR), "%s has failed with OpenCL's error %d", doing, error);
}

static void device_open(Device *device)
{
  cl_device_type type;
  cl_uint units;
  cl_command_queue_properties properties;
  check(clGetCommandQueueInfo(device->stream, CL_QUEUE_CONTEXT, sizeof(cl_context), &device->context, NULL), "asking the queue");
  check(clGetCommandQueueInfo(device->stream, CL_QUEUE_DEVICE, sizeof(cl_device_id), &device->id, NULL), "asking the queue");
  check(clGetCommandQueueInfo(device->stream, CL_QUEUE_PROPERTIES, sizeof properties, &properties, NULL), "asking the queue");
  if (properties & CL_QUEUE_OUT_OF_ORDER_EXEC_MODE_ENABLE) fail(PUBLIC(BAD_INPUT), "the queue must run its work in order");
  check(clGetDeviceInfo(device->id, CL_DEVICE_TYPE, sizeof type, &type, NULL), "asking the device");
  check(clGetDeviceInfo(device->id, CL_DEVICE_MAX_COMPUTE_UNITS, sizeof units, &units, NULL), "asking the device");
  device->is_gpu = !(type & CL_DEVICE_TYPE_CPU) || (type & CL_DEVICE_TYPE_GPU);
  device->threads = (int)units;
}

static void device_close(Device *device)
{
  while (device->built) clReleaseKernel(device->kernels[--device->built]);
  free(device->kernels);
}

static Array device_allocate(Device *device, size_t bytes)
{
  cl_int error;
  const cl_mem array = clCreateBuffer(device->context, CL_MEM_READ_WRITE, bytes, NULL, &error);
  check(error, "allocating an array");
  return array;
}

static void device_free(Array array) { clReleaseMemObject(array); }

static void device_write(Device *device, Array to, const void *from, size_t bytes)
{
  if (bytes) check(clEnqueueWriteBuffer(device->stream, to, CL_TRUE, 0, bytes, from, 0, NULL, NULL), "a copy");
}

static void device_read(Device *device, void *to, Array from, size_t bytes)
{
  check(clEnqueueReadBuffer(device->stream, from, CL_TRUE, 0, bytes, to, 0, NULL, NULL), "a copy");
}

static Program device_build(Device *device, const char *name, Code code)
{
  cl_kernel *kernels = realloc(device->kernels, (device->built + 1) * sizeof(cl_kernel));
  if (!kernels) fail(PUBLIC(OUT_OF_MEMORY), "there is no memory for a kernel");
  device->kernels = kernels;
  cl_int error;
  const cl_program program = clCreateProgramWithSource(device->context, 1, &code, NULL, &error);
  check(error, "making a program");
  char log[1 << 14] = "";
  if ((error = clBuildProgram(program, 1, &device->id, "-w", NULL, NULL)))
    clGetProgramBuildInfo(program, device->id, CL_PROGRAM_BUILD_LOG, sizeof log, log, NULL);
  else kernels[device->built] = clCreateKernel(program, name, &error);
  clReleaseProgram(program);
  if (error) fail(PUBLIC(DEVICE_ERROR), "%s cannot be built (error %d): %.800s", name, error, log);
  return kernels[device->built++];
}

static void device_launch(Device *device, Program program, int groups, const int *block, Word *words, const char *are_numbers, int count)
{
  for (int k = 0; k < count; ++k)
  {
    const int number = (int)words[k].integer;
    const void *value = are_numbers[k] ? (const void *)&number : (const void *)&words[k].array;
    check(clSetKernelArg(program, k, are_numbers[k] ? sizeof(int) : sizeof(cl_mem), value), "passing an array");
  }
  const size_t local[2] = {block[0], block[1]}, global[2] = {(size_t)groups * block[0], block[1]};
  check(clEnqueueNDRangeKernel(device->stream, program, 2, NULL, global, local, 0, NULL, NULL), "a launch");
}

static void device_zero(Device *device, Array array, size_t bytes)
{
  const real zero = 0;
  if (bytes) check(clEnqueueFillBuffer(device->stream, array, &zero, sizeof zero, 0, bytes, 0, NULL, NULL), "zeroing");
}
