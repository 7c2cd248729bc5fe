"""Sweeps that pause in each sub-round, so that Python applies the moves.

NumPy always sweeps in this way. C++ and CUDA do so to keep to a largest size, and a shard does
so to hear the moves of the other shards.
"""

from operator import itemgetter

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Int32s, Integers, each_array
from cpu_fallback.contracts.backend import LabelKernels
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import (
    ACTIVE,
    INACTIVE,
    Moves,
    Proposals,
    SteppedSweeper,
    Sweep,
    SweepTally,
)
from cpu_fallback.rows import admitted

_ALL = slice(None)


class Stepper:
    """Applies the moves that a backend's sweeper proposes. Proposals are on the host."""

    def __init__(self, backend: LabelKernels, level: Level, sweeper: SteppedSweeper) -> None:
        self._backend = backend
        self._level = level
        self._sweeper = sweeper

    def run(self, moves: Moves, sweep: Sweep) -> SweepTally:
        """Run all sub-rounds of a sweep."""
        moved = 0
        gain = 0
        for turn in range(1 << sweep.round_bits):
            proposals = self.propose(moves, sweep, turn)
            if len(proposals.movers):
                tally = self.apply(moves, sweep, turn, proposals)
                moved += tally.moved
                gain += tally.gain
        return SweepTally(moved, gain)

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        """Choose the moves of one sub-round."""
        return each_array(self._backend.download, self._sweeper.propose(moves, sweep, turn))

    def apply(
        self, moves: Moves, sweep: Sweep, turn: int, proposals: Proposals, local: slice = _ALL
    ) -> SweepTally:
        """Make the moves that can be made. The `local` ones were proposed by this sweeper.

        The tally counts all moves, but only the gain of the local ones.
        """
        if not len(proposals.movers):
            return SweepTally(0, 0)
        if len(moves.parents):
            self._merge_singletons(moves, proposals)
            return SweepTally(len(proposals.movers), 0)
        upload = self._backend.upload
        local_movers = proposals.movers[local]
        if len(moves.room):
            fits = self._fitting(moves, proposals)
            if not fits[local].all():
                self._sweeper.withdraw(fits[local])
                moves.status[upload(local_movers[~fits[local]])] = ACTIVE
            proposals = each_array(itemgetter(fits), proposals)
            local_movers = local_movers[fits[local]]
        origins = moves.labels[upload(local_movers)]
        self._relocate(moves, upload(proposals.movers), upload(proposals.choices))
        gain = 0
        if sweep.reviewed:
            gain = self._sweeper.review(moves, sweep, turn, origins)
        return SweepTally(len(proposals.movers), gain)

    def _fitting(self, moves: Moves, proposals: Proposals) -> Bools:
        """Mark the moves for which their communities have room."""
        backend = self._backend
        sizes = backend.download(moves.sizes[backend.upload(proposals.movers)])
        room = backend.download(moves.room[backend.upload(proposals.choices)])
        return admitted(proposals.choices, sizes, room)

    def _merge_singletons(self, moves: Moves, proposals: Proposals) -> None:
        """Apply a refinement's moves. Joining a node that is leaving would break connectedness."""
        is_safe = ~np.isin(proposals.choices, proposals.movers)
        movers = self._backend.upload(proposals.movers[is_safe])
        choices = self._backend.upload(proposals.choices[is_safe])
        # A node that has been joined is no singleton, so it may not move any more.
        moves.status[choices[moves.status[choices] == ACTIVE]] = INACTIVE
        self._relocate(moves, movers, choices)

    def _relocate(self, moves: Moves, movers: Int32s, choices: Int32s) -> None:
        origins = moves.labels[movers]
        moves.labels[movers] = choices
        self._transfer(moves.totals, self._level.masses[movers], origins, choices)
        if len(moves.room):
            sizes = moves.sizes[movers].reshape(-1, 1)
            self._transfer(moves.room.reshape(-1, 1), sizes, choices, origins)

    def _transfer(
        self, totals: Integers, amounts: Integers, givers: Int32s, takers: Int32s
    ) -> None:
        """Move each row of amounts from one community's totals to another's."""
        if not isinstance(totals, np.ndarray):
            totals -= self._backend.sum_masses(amounts, givers, len(totals))
            totals += self._backend.sum_masses(amounts, takers, len(totals))
            return
        for column in range(amounts.shape[1]):
            np.subtract.at(totals[:, column], givers, amounts[:, column])
            np.add.at(totals[:, column], takers, amounts[:, column])
