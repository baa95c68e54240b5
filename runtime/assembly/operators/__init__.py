"""Linear maps on a device: matrices, and operators that never form one."""
