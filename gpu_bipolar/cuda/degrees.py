"""What the degrees of a level ask of the kernels that move its nodes."""

import weakref
from typing import NamedTuple

from cpu_fallback.contracts.arrays import ArrayModule
from cpu_fallback.contracts.matrices import Level
from gpu_bipolar.cuda.launch import BLOCK_SLOTS, THREAD_DEGREE, Kernels

# Origin: guesses from the work that each thread gets; no GPU has been timed.
GIANT_DEGREE = 4096  # at the least; a giant also has a large share of its level's entries
_MOST_GIANTS = 1024


class Degrees(NamedTuple):
    giant: int  # a node of a higher degree is one
    top: int
    top_below_giants: int
    needs_warps: bool  # some degree is in the range of a warp


class DegreeSurvey:
    """Finds the `Degrees` of a level once, however many runs start from it."""

    def __init__(self, cupy: ArrayModule, kernels: Kernels) -> None:
        self._cupy = cupy
        self._kernels = kernels
        self._known: dict[int, Degrees] = {}  # by the identity of a live level's `ends`

    def of(self, level: Level) -> Degrees:
        giant = max(len(level.targets) // _MOST_GIANTS, GIANT_DEGREE)
        if 2 * level.size <= BLOCK_SLOTS:
            # Any row fits in shared memory, so a bound serves, and spares waiting for the device.
            return Degrees(giant, level.size, level.size, level.size > THREAD_DEGREE)
        identity = id(level.ends)
        if identity not in self._known:
            found = self._cupy.zeros(3, "int32")
            self._kernels.launch("survey_degrees", level.size, level[:2], level.size, giant, found)
            top, top_below_giants, needs_warps = found.get().tolist()
            self._known[identity] = Degrees(giant, top, top_below_giants, bool(needs_warps))
            weakref.finalize(level.ends, self._known.pop, identity)
        return self._known[identity]
