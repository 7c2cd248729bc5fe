"""The calls that sweep one level."""

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Integers
from cpu_fallback.contracts.backend import LabelKernels
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import (
    BatchOutcome,
    Moves,
    Proposals,
    Sweep,
    SweepBatch,
    SweepTally,
)
from cpu_fallback.cpp_kernels.library import Kernels, int32s
from cpu_fallback.numpy_kernels.moves import NumpySweeper

# A call visits about so many entries at most, since Python must see Ctrl-C and report progress.
# Origin: about a tenth of a second on one core.
_ENTRIES_PER_BATCH = 1 << 24

_ONE_SWEEP = SweepBatch(0, 1, 0)
_NO_COPY = np.empty(0, np.int32)


class CppSweeper(NumpySweeper):
    """With a largest size, Python applies the moves, as it does for NumPy."""

    def __init__(
        self, backend: LabelKernels, kernels: Kernels, level: Level, survey: tuple[int, ...]
    ) -> None:
        self._backend = backend
        self._kernels = kernels
        self._level = level
        self._surveyed_level = level, survey

    def _run(self, moves: Moves, sweep: Sweep, batch: SweepBatch, before: Int32s) -> BatchOutcome:
        last = np.empty(2, np.int64)
        sweeps = self._kernels.call(
            "run_sweeps", self._surveyed_level, moves, sweep, batch, before, last
        )
        return BatchOutcome(sweeps, SweepTally(*last.tolist()), before)

    def run(self, moves: Moves, sweep: Sweep) -> SweepTally:
        if len(moves.room):
            return super().run(moves, sweep)
        return self._run(moves, sweep, _ONE_SWEEP, _NO_COPY).last

    def run_batch(self, moves: Moves, sweep: Sweep, batch: SweepBatch) -> BatchOutcome:
        if len(moves.room):
            return super().run_batch(moves, sweep, batch)
        affordable = _ENTRIES_PER_BATCH // (self._level.size + len(self._level.targets)) + 1
        batch = batch._replace(most=min(batch.most, affordable))
        return self._run(moves, sweep, batch, np.empty_like(moves.labels))

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        blocks = -(-self._level.size >> sweep.round_bits)
        movers, choices = np.empty((2, blocks), np.int32)
        gains = np.empty(blocks)
        sub_round = self._surveyed_level, moves, sweep, turn
        count = self._kernels.call("propose_moves", sub_round, movers, choices, gains)
        order = np.argsort(movers[:count])
        self._movers = movers[order]
        self._expected = gains[order]
        return Proposals(movers[order], choices[order])

    def review(self, moves: Moves, sweep: Sweep, turn: int, origins: Integers) -> int:
        found = self._movers, int32s(origins), self._expected
        return self._kernels.call("review_moves", self._surveyed_level, moves, sweep, found)
