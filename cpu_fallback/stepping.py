"""Sweeps that pause in each sub-round: to keep to a largest size, or to hear other shards."""

from operator import itemgetter
from typing import cast

import numpy as np

from cpu_fallback.arrays import Bools, Int32s, Integers
from cpu_fallback.numpy_kernels.moves import relocate
from cpu_fallback.protocol import Backend, SteppedSweeper, Sweeper
from cpu_fallback.rows import offsets_of, run_starts
from cpu_fallback.structures import AWAKE, Level, Moves, Proposals, Sweep, each_array


def admitted(hosts: Integers, sizes: Integers, room: Integers) -> Bools:
    """Let each host take its guests in order, until one does not fit. All arrays are by guest."""
    order = np.argsort(hosts, kind="stable")
    running, firsts = offsets_of(sizes[order]), run_starts(hosts[order])
    taken = np.empty(len(hosts), np.int64)
    taken[order] = running[1:] - np.repeat(running[firsts], np.diff(firsts, append=len(hosts)))
    return taken <= room


class Stepper(Sweeper):
    """A backend's sweeper, with the moves applied from outside. Proposals are on the host."""

    keeps_sizes = True

    def __init__(self, backend: Backend, level: Level, sweeper: Sweeper) -> None:
        self._backend, self._level, self._sweeper = backend, level, cast(SteppedSweeper, sweeper)

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        own = self._sweeper.propose(moves, sweep, turn)
        return each_array(self._backend.download, own)

    def _relocate(self, moves: Moves, movers: Int32s, choices: Int32s) -> None:
        masses, totals, sum_masses = self._level.masses, moves.totals, self._backend.sum_masses
        if len(moves.room):
            sizes = moves.sizes[movers].reshape(-1, 1)
            moves.room[:] += sum_masses(sizes, moves.labels[movers], len(totals)).ravel()
            moves.room[:] -= sum_masses(sizes, choices, len(totals)).ravel()
        if isinstance(totals, np.ndarray):  # in place
            relocate(masses, moves, movers, choices)
            return
        totals -= sum_masses(masses[movers], moves.labels[movers], len(totals))
        totals += sum_masses(masses[movers], choices, len(totals))
        moves.labels[movers] = choices

    def apply(
        self, moves: Moves, sweep: Sweep, turn: int, wishes: Proposals, own: slice
    ) -> tuple[int, int]:
        """Make the moves that can be made, of which a slice was proposed here.

        Give their number, and the gain of that slice.
        """
        upload, download = self._backend.upload, self._backend.download
        if not (moved := len(wishes.movers)):
            return 0, 0
        if len(moves.parents):  # joining a node that is leaving would break connectedness
            safe = ~np.isin(wishes.choices, wishes.movers)
            movers, choices = (upload(ends[safe]) for ends in wishes)
            moves.status[choices[moves.status[choices] == AWAKE]] = 0
            self._relocate(moves, movers, choices)
            return moved, 0
        reviewing = wishes.movers[own]
        if len(moves.room):
            sizes = download(moves.sizes[upload(wishes.movers)])
            kept = admitted(wishes.choices, sizes, download(moves.room[upload(wishes.choices)]))
            if not kept[own].all():
                self._sweeper.withdraw(kept[own])
                moves.status[upload(reviewing[~kept[own]])] = AWAKE
            wishes, reviewing = each_array(itemgetter(kept), wishes), reviewing[kept[own]]
        origins = moves.labels[upload(reviewing)]
        self._relocate(moves, *each_array(upload, wishes))
        gain = self._sweeper.review(moves, sweep, turn, origins) if sweep.reviewed else 0
        return len(wishes.movers), gain

    def run(self, moves: Moves, sweep: Sweep) -> tuple[int, int]:
        if not len(moves.room):
            return self._sweeper.run(moves, sweep)
        moved = gain = 0
        for turn in range(1 << sweep.round_bits):
            tallies = self.apply(moves, sweep, turn, self.propose(moves, sweep, turn), slice(None))
            moved, gain = moved + tallies[0], gain + tallies[1]
        return moved, gain
