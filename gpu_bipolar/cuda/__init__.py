"""The CUDA backend. Internal: choose it with ``backend="cuda"``."""
