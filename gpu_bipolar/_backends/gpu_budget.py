"""Decide whether a job repays starting the GPU, or compiling its kernels.

The CPU serves until it has cost as much as that would, so no series of jobs in one process takes
more than twice the time of the better choice.
"""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gpu_bipolar._version import __version__


def _cupy_mark() -> Path:
    """Return the file that says that a job of this release has filled CuPy's cache."""
    folder = os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")
    # Unlike Path's, this function does not fail for a user without a home.
    return Path(os.path.expanduser(folder), f"gpu-bipolar-{__version__}")  # noqa: PTH111


@dataclass
class GpuBudget:
    """The work that this process has done without the GPU, in entries per CPU thread."""

    # Origin: beside an H100, each thread handled 8 to 12 M entries per second. Starting the GPU
    # took 0.8 s, and compiling its kernels 7 s more.
    loading: int = 8_000_000
    compiling: int = 60_000_000
    spent: int = 0
    is_loaded: bool = False

    @cached_property
    def is_compiled(self) -> bool:
        return os.access(_cupy_mark(), os.F_OK)

    def is_repaid(self, work: int) -> bool:
        """Return whether so much work repays starting the GPU."""
        if self.is_loaded:
            return True
        if work < self.loading:
            return False  # This spares a small job the look at the disk.
        return self.is_compiled or work >= self.compiling

    def spend(self, work: int) -> bool:
        """Add a job's work, and return whether the GPU should take it."""
        self.spent += work
        return self.is_repaid(self.spent)

    def mark_loaded(self) -> None:
        if not self.is_loaded:
            self.is_loaded = True
            with suppress(OSError):
                _cupy_mark().touch()


GPU_BUDGET = GpuBudget()
