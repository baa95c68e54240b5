"""Steps 3 and 4: stages as a plain loopy kernel, and the schedules that fit a kernel to a device."""
