/* Prints the element matrices of laplace.ufl's form on two triangles, using only the exported files and OpenCL. */
#define CL_TARGET_OPENCL_VERSION 120
#include <CL/cl.h>
#include <stdio.h>
#include <stdlib.h>

#include "laplace.h"

#define BATCH LAPLACE_A_CELLS_BATCH
#define CHECK(call) do { call; if (status) { fprintf(stderr, "line %d: error %d\n", __LINE__, status); exit(1); } } while (0)

static cl_int status;
static cl_context context;
static cl_kernel kernel;

static cl_mem pass(int position, void *data, size_t bytes)
{
  cl_mem buffer;
  CHECK(buffer = clCreateBuffer(context, CL_MEM_COPY_HOST_PTR, bytes, data, &status));
  CHECK(status = clSetKernelArg(kernel, position, sizeof buffer, &buffer));
  return buffer;
}

int main(void)
{
  static char text[1 << 20];
  static int nodes[3][BATCH];
  static double tensors[LAPLACE_A_CELLS_ENTRIES][BATCH];
  double coordinates[] = {0, 0, 2, 0, 0, 1, 3, 2}, kappa[] = {1, 2, 3, 4};
  int cells[2][3] = {{0, 1, 2}, {1, 2, 3}}, count = 2, first = 0;
  const size_t block[] = {LAPLACE_A_CELLS_BLOCK_X, LAPLACE_A_CELLS_BLOCK_Y};
  const char *source = text;
  cl_platform_id platform;
  cl_device_id device;
  cl_command_queue queue;
  cl_program program;

  for (int lane = 0; lane < BATCH; ++lane)
    for (int i = 0; i < 3; ++i) nodes[i][lane] = cells[lane < count ? lane : 0][i];
  if (!fread(text, 1, sizeof text - 1, fopen(LAPLACE_A_CELLS_FILE, "r"))) return 1;
  CHECK(status = clGetPlatformIDs(1, &platform, NULL));
  CHECK(status = clGetDeviceIDs(platform, CL_DEVICE_TYPE_ALL, 1, &device, NULL));
  CHECK(context = clCreateContext(NULL, 1, &device, NULL, NULL, &status));
  CHECK(queue = clCreateCommandQueue(context, device, 0, &status));
  CHECK(program = clCreateProgramWithSource(context, 1, &source, NULL, &status));
  CHECK(status = clBuildProgram(program, 1, &device, "", NULL, NULL));
  CHECK(kernel = clCreateKernel(program, LAPLACE_A_CELLS_NAME, &status));

  cl_mem output = pass(LAPLACE_A_CELLS_ARG_output, tensors, sizeof tensors);
  pass(LAPLACE_A_CELLS_ARG_counts, &count, sizeof count);
  pass(LAPLACE_A_CELLS_ARG_coordinates, coordinates, sizeof coordinates);
  pass(LAPLACE_A_CELLS_ARG_w0_kappa, kappa, sizeof kappa);
  pass(LAPLACE_A_CELLS_ARG_nodes, nodes, sizeof nodes);
  CHECK(status = clSetKernelArg(kernel, LAPLACE_A_CELLS_ARG_first, sizeof first, &first));
  CHECK(status = clEnqueueNDRangeKernel(queue, kernel, 2, NULL, block, block, 0, NULL, NULL));
  CHECK(status = clEnqueueReadBuffer(queue, output, CL_TRUE, 0, sizeof tensors, tensors, 0, NULL, NULL));
  for (int cell = 0; cell < count; ++cell)
    for (int entry = 0; entry < LAPLACE_A_CELLS_ENTRIES; ++entry) printf("%.17g\n", tensors[entry][cell]);
  return 0;
}
