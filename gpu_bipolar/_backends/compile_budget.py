"""Decide whether a job repays loading faster kernels, or compiling them.

The slower ones serve until they have cost as much as that would, so no series of jobs in one
process takes more than twice the time of the better choice.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import cpu_fallback
from gpu_bipolar._version import __version__

_A_CALL = 50_000  # entries that NumPy handles in the time of its smallest job
_NUMBA_INDEX = "moves.run_phases-*.nbi"


def _numba_is_compiled() -> bool:
    """Look where Numba would, since importing Numba to ask takes half a second.

    Kernels of an earlier release count too, so the first medium job after an upgrade compiles.
    """
    sources = Path(cpu_fallback.__file__).with_name("numba_kernels")
    folder = sources / "__pycache__"
    if os.environ.get("NUMBA_CACHE_DIR"):
        folder = Path(os.environ["NUMBA_CACHE_DIR"])
    elif not os.access(sources, os.W_OK):
        folder = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "numba")
    try:
        folder = folder.expanduser()
        return any(folder.glob(_NUMBA_INDEX)) or any(folder.glob(f"numba_kernels*/{_NUMBA_INDEX}"))
    except (OSError, RuntimeError):
        return False


def _cupy_mark() -> Path:
    """Give the file that says that a job of this release has filled CuPy's cache."""
    folder = os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")
    # Unlike Path's, this function does not fail for a user without a home.
    return Path(os.path.expanduser(folder), f"gpu-bipolar-{__version__}")  # noqa: PTH111


def _cupy_is_compiled() -> bool:
    return os.access(_cupy_mark(), os.F_OK)


def _mark_cupy() -> None:
    with suppress(OSError):
        _cupy_mark().touch()


@dataclass
class CompileBudget:
    """The work that this process has done without some kernels. Costs are in entries too."""

    loading: int
    compiling: int
    find_compiled: Callable[[], bool]
    mark_compiled: Callable[[], None] = lambda: None
    spent: int = 0
    is_loaded: bool = False

    @cached_property
    def is_compiled(self) -> bool:
        return self.find_compiled()

    def is_repaid(self, work: int) -> bool:
        """Tell whether so much work repays starting the kernels."""
        if self.is_loaded:
            return True
        if work < self.loading:
            return False  # This spares a small job the look at the disk.
        return self.is_compiled or work >= self.compiling

    def spend(self, work: int) -> bool:
        """Add a job's work, and tell whether the kernels should take it."""
        self.spent += work + _A_CALL
        return self.is_repaid(self.spent)

    def mark_loaded(self) -> None:
        if not self.is_loaded:
            self.is_loaded = True
            self.mark_compiled()


# Origin: for Numba, the entries that NumPy handles in the half second of loading and in the 20 s of
# compiling. For the GPU, those that Numba handles in an estimated 1 s and 8 s.
NUMBA_BUDGET = CompileBudget(200_000, 8_000_000, _numba_is_compiled)
GPU_BUDGET = CompileBudget(10_000_000, 80_000_000, _cupy_is_compiled, _mark_cupy)
