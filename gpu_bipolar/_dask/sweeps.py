"""Sweeps over shards. Workers pass their moves to each other, and the client hears the outcome."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cpu_fallback.contracts.arrays import Bytes, Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import (
    ACTIVE,
    INACTIVE,
    PINNED,
    Moves,
    Proposals,
    Sweep,
    Sweeper,
    SweepTally,
)
from cpu_fallback.stepping import Stepper
from gpu_bipolar._common.foreign import DaskFuture
from gpu_bipolar._common.machine import return_freed_memory
from gpu_bipolar._dask.actors import ShardActors
from gpu_bipolar._dask.shards import Shard, as_level
from gpu_bipolar._dask.worker import WorkerConfig

# Nodes that a shard activates elsewhere: a sorted list, a bit for each node, or None for none.
Woken: TypeAlias = Int32s | Bytes | None


class Outcome(NamedTuple):
    """What a sweep did to the nodes of one shard."""

    moved: int  # in all shards
    gain: int
    labels: Int32s
    status: Bytes


def _woken_among(woken: Int32s | Bytes, rows: slice) -> Integers:
    """List the woken nodes of one shard."""
    if woken.dtype != np.uint8:
        first, last = np.searchsorted(woken, [rows.start, rows.stop])
        return woken[first:last].astype(np.int32)
    bits = np.unpackbits(woken.view(np.uint8)[rows.start >> 3 : (rows.stop + 7) >> 3])
    bits = bits[rows.start & 7 :]
    return rows.start + np.flatnonzero(bits[: rows.stop - rows.start])


class Replica:
    """The actor of one shard: its rows, and what its moves need to know of all nodes.

    Another shard's node counts as inactive here, so that this shard learns which ones it activates.
    """

    def __init__(
        self,
        parts: Sequence[Shard],
        config: WorkerConfig,
        uniform: Int64s | None,
        shard: int,
        rows: slice,
    ) -> None:
        self._backend = config.open()
        self._shard = shard
        self._rows = rows
        self._level = as_level(parts[0], self._backend, uniform)
        self._tally = SweepTally(0, 0)

    def adopt(self, arrays: Sequence[Any], communities: int) -> None:
        """Take the client's masses, and then the arrays of its `Moves` but for the totals."""
        backend = self._backend
        masses, *state = arrays
        labels, status, parents, sizes, room = (backend.upload(array.copy()) for array in state)
        level = self._level._replace(masses=backend.upload(masses))
        totals = backend.sum_masses(level.masses, labels, communities)
        self._moves = Moves(labels, totals, status, parents, sizes, room)
        self._sweeper = backend.sweeper(level)
        self._stepper = Stepper(backend, level, self._sweeper)

    def _wake(self, by_shard: Sequence[Woken]) -> None:
        status = self._moves.status
        for woken in by_shard:
            if woken is not None:
                nodes = self._backend.upload(_woken_among(woken, self._rows))
                status[nodes[status[nodes] != PINNED]] = ACTIVE

    def propose(self, woken: Sequence[Woken], sweep: Sweep, turn: int) -> Proposals:
        """Activate what the last sub-round reached, and choose this shard's next moves."""
        self._wake(woken)
        # The other shards' rows are not here, so their nodes must not choose.
        self._moves.status[: self._rows.start] = INACTIVE
        self._moves.status[self._rows.stop :] = INACTIVE
        return self._stepper.propose(self._moves, sweep, turn)

    def apply(self, proposals: Sequence[Proposals], sweep: Sweep, turn: int) -> Woken:
        """Make all shards' moves. Return the others' nodes to activate, in the smaller form."""
        first = sum(len(earlier.movers) for earlier in proposals[: self._shard])
        local = slice(first, first + len(proposals[self._shard].movers))
        joined = Proposals(*map(np.concatenate, zip(*proposals, strict=True)))
        moved, gain = self._stepper.apply(self._moves, sweep, turn, joined, local)
        self._tally = SweepTally(self._tally.moved + moved, self._tally.gain + gain)
        if not (moved and sweep.reviewed) or len(self._moves.parents):
            return None
        is_woken = self._backend.download(self._moves.status == ACTIVE)
        is_woken[self._rows] = False
        if 32 * np.count_nonzero(is_woken) < len(is_woken):
            return np.flatnonzero(is_woken).astype(np.int32)
        return np.packbits(is_woken)

    def finish(self, woken: Sequence[Woken]) -> Outcome:
        """End a sweep."""
        self._wake(woken)
        labels = self._backend.download(self._moves.labels[self._rows]).copy()
        status = self._backend.download(self._moves.status[self._rows]).copy()
        outcome = Outcome(self._tally.moved, self._tally.gain, labels, status)
        self._tally = SweepTally(0, 0)
        return outcome

    def sweep_alone(self, _: Sequence[None], sweep: Sweep) -> Outcome:
        """Run a whole sweep, as the only shard."""
        self._tally = self._sweeper.run(self._moves, sweep)
        return self.finish([])


class ShardedSweeper(Sweeper):
    """It keeps labels and statuses up to date between sweeps. Only workers have totals."""

    def __init__(self, level: Level, shard_rows: Sequence[slice], actors: ShardActors) -> None:
        self._masses = level.masses
        self._shard_rows = shard_rows
        self._actors = actors
        self._adopted: Moves | None = None  # the state that the workers hold

    def _sub_round(self, woken: list[DaskFuture], sweep: Sweep, turn: int) -> list[DaskFuture]:
        proposals = self._actors.call(Replica.propose, woken, sweep, turn)
        return self._actors.call(Replica.apply, proposals, sweep, turn)

    def run(self, moves: Moves, sweep: Sweep) -> SweepTally:
        actors = self._actors
        return_freed_memory()

        def plan(are_new: bool) -> list[DaskFuture]:
            woken: list[DaskFuture] = []
            if are_new or moves is not self._adopted:
                state = actors.broadcast(
                    self._masses, moves.labels, moves.status, moves.parents, moves.sizes, moves.room
                )
                woken = actors.call(Replica.adopt, state, len(moves.totals))
            if len(self._shard_rows) == 1:
                return actors.call(Replica.sweep_alone, woken, sweep)
            for turn in range(1 << sweep.round_bits):
                woken = self._sub_round(woken, sweep, turn)
            return actors.call(Replica.finish, woken)

        outcomes: list[Outcome] = actors.perform(plan)
        self._adopted = moves
        if len(moves.room):  # it may have to be sent again
            np.add.at(moves.room, moves.labels, moves.sizes)
        for rows, outcome in zip(self._shard_rows, outcomes, strict=True):
            moves.labels[rows] = outcome.labels
            moves.status[rows] = outcome.status
        if len(moves.room):
            np.subtract.at(moves.room, moves.labels, moves.sizes)
        return SweepTally(outcomes[0].moved, sum(outcome.gain for outcome in outcomes))
