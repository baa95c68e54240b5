"""Step 5: loopy kernels as CUDA or OpenCL source."""
