"""The Numba backend: the same kernels, compiled and shared among threads."""
