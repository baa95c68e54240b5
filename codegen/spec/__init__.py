"""What the compiler is asked for, and how the kernels that it makes are called."""
