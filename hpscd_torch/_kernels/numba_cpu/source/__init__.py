"""The kernels, as Numba compiles them. Only a process that finds no cached code imports this."""
