"""The fused back end for the CPU: Numba kernels that keep a whole fit in cache."""
