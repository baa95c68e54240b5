"""Meshes that are spread over MPI ranks. Only a call that is given a communicator imports mpi4py."""
