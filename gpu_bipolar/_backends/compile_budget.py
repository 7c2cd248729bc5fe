"""Decide whether a job repays loading faster kernels, or compiling them.

The slower ones serve until they have cost as much as that would, so no series of jobs takes more
than twice the time of the better choice.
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
_INDEX = "moves.run_phases-*.nbi"
_DEFERRED = "gpu-bipolar-deferred"
_MARK = f"gpu-bipolar-{__version__}"


def _numba_record() -> Path | None:
    """Give the file that adds up the work done without the kernels; None if they are on disk.

    It looks where Numba would, since importing Numba to ask takes half a second.
    """
    source = Path(cpu_fallback.__file__).with_name("numba_kernels") / "moves.py"
    folder = source.with_name("__pycache__")
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        folder = Path(chosen)
    elif not os.access(source.parent, os.W_OK):
        folder = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "numba")
    with suppress(OSError, RuntimeError):
        folder = folder.expanduser()
        indexes = [*folder.glob(_INDEX), *folder.glob(f"numba_kernels*/{_INDEX}")]
        if any(index.stat().st_mtime >= source.stat().st_mtime for index in indexes):
            return None
    return folder / _DEFERRED


def _cupy_folder() -> Path:
    return Path(os.path.expanduser(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")))  # noqa: PTH111


def _cupy_record() -> Path | None:
    """Do likewise for CuPy, whose cache has a mark once a job has filled it."""
    if os.access(_cupy_folder() / _MARK, os.F_OK):
        return None
    return _cupy_folder() / _DEFERRED


def _mark_cupy() -> None:
    with suppress(OSError):
        (_cupy_folder() / _MARK).touch()


def _add_to_record(record: Path, work: int) -> int:
    """Add to the work of all processes, as a byte for each call's worth, and give its total."""
    try:
        record.parent.mkdir(parents=True, exist_ok=True)
        with record.open("ab") as stream:
            stream.write(bytes(work // _A_CALL))
            return stream.tell() * _A_CALL
    except OSError:
        return 0


@dataclass
class CompileBudget:
    """The work that this process has done without some kernels. Costs are in entries too."""

    loading: int
    compiling: int
    find_record: Callable[[], Path | None]
    mark: Callable[[], None] = lambda: None
    spent: int = 0
    is_loaded: bool = False

    @cached_property
    def record(self) -> Path | None:
        return self.find_record()

    def is_repaid(self, work: int) -> bool:
        """Tell whether one job alone would repay the kernels."""
        return self.is_loaded or work >= (self.loading if self.record is None else self.compiling)

    def spend(self, work: int) -> bool:
        """Add a job's work, and tell whether the kernels should take it."""
        self.spent += work + _A_CALL
        if self.is_loaded or self.spent < self.loading:
            return self.is_loaded
        if self.record is None or self.spent >= self.compiling:
            return True
        return _add_to_record(self.record, work + _A_CALL) >= self.compiling

    def mark_loaded(self) -> None:
        if not self.is_loaded:
            self.is_loaded = True
            self.mark()


# Origin: for Numba, the entries that NumPy handles in the half second of loading and in the 20 s of
# compiling. For the GPU, those that Numba handles in an estimated 1 s and 8 s.
NUMBA_BUDGET = CompileBudget(200_000, 8_000_000, _numba_record)
GPU_BUDGET = CompileBudget(10_000_000, 80_000_000, _cupy_record, _mark_cupy)
