"""The CPU kernels of gpu-bipolar, in plain NumPy and in C++.

Everything here is internal: import ``gpu_bipolar`` instead.
"""
