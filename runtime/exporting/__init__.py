"""Libraries that assemble without Python. Their set-up is the C of this folder, and their kernels the runtime's."""
