"""Compiling Triton kernels with no GPU, and running NVIDIA's PTX with all its threads."""
