"""Step 5: loopy kernels as C, CUDA, HIP or OpenCL source."""
