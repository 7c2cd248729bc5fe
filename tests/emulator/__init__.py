"""Runs the unchanged CUDA sources on the CPU, behind a strict stand-in for CuPy.

It checks logic, barriers, atomics and bounds. It shows nothing about speed or about the memory
ordering of a real GPU, and blocks run one after another.
"""
