"""Decide whether a job repays loading Numba's kernels, or compiling them.

NumPy serves until it has cost as much as that would, so no series of jobs takes more than twice
the time of the better choice.
"""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import cpu_fallback

# Each is the work, in entries, that NumPy does in the time that the thing takes.
_A_CALL, _LOADING, _COMPILING = 50_000, 200_000, 8_000_000
_INDEX = "moves.run_phases-*.nbi"


@cache
def _record() -> Path | None:
    """Give the file that adds up the work done without the kernels; None if they are on disk.

    It looks where Numba would, since importing Numba to ask takes half a second.
    """
    source = Path(cpu_fallback.__file__).with_name("numba_kernels") / "moves.py"
    folder = source.with_name("__pycache__")
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folder = Path(chosen)
    elif not os.access(source.parent, os.W_OK):
        folder = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "numba")
    with suppress(OSError, RuntimeError):
        folder = folder.expanduser()
        indexes = [*folder.glob(_INDEX), *folder.glob(f"numba_kernels*/{_INDEX}")]
        if any(index.stat().st_mtime >= source.stat().st_mtime for index in indexes):
            return None
        folder.mkdir(parents=True, exist_ok=True)
    return folder / "gpu-bipolar-deferred"


def _deferred(record: Path, work: int) -> int:
    """Add to the work of all processes, as a byte for each call's worth, and give its total."""
    try:
        with record.open("ab") as stream:
            stream.write(bytes(work // _A_CALL))
            return stream.tell() * _A_CALL
    except OSError:
        return 0


class Ledger:
    """The work that this process has given to NumPy."""

    def __init__(self) -> None:
        self.spent = 0
        self.settled = False  # once loaded, the compiled kernels are the faster at every size

    def favours_numba(self, work: int) -> bool:
        self.spent += work + _A_CALL
        if self.settled or self.spent >= _COMPILING:
            return True
        if self.spent < _LOADING:
            return False
        return (record := _record()) is None or _deferred(record, work + _A_CALL) >= _COMPILING


LEDGER = Ledger()
