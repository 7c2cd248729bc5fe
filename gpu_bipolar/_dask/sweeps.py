"""Sweeps over shards. Workers pass their moves to each other, and the client hears the outcome."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.arrays import Bytes, Int32s, Int64s
from cpu_fallback.protocol import Sweeper
from cpu_fallback.stepping import Stepper
from cpu_fallback.structures import AWAKE, PINNED, Level, Moves, Proposals, Sweep
from gpu_bipolar._common.foreign import DaskFuture
from gpu_bipolar._common.machine import return_freed_memory
from gpu_bipolar._dask.crew import Crew
from gpu_bipolar._dask.shards import Site, as_level


class Outcome(NamedTuple):
    """What a sweep did to the nodes of one shard."""

    moved: int  # in all shards
    gain: int
    labels: Int32s
    status: Bytes


class Bid(NamedTuple):
    """What a shard tells the others in a sub-round."""

    wishes: Proposals
    status: Bytes | None  # of its own nodes, unless all sleep lightly


class Replica:
    """A shard, with what its moves need to know of all nodes.

    The status of another shard's node is as that shard last told it, until this one wakes it.
    """

    def __init__(
        self,
        parts: Sequence[Any],
        site: Site,
        uniform: Int64s | None,
        shard: int,
        own: slice,
    ) -> None:
        self._backend, self._shard, self._own = site.open(), shard, own
        self._level = as_level(parts[0], self._backend, uniform)
        self._moved = self._gain = 0

    def adopt(self, arrays: Sequence[Any], communities: int) -> None:
        backend = self._backend
        masses, *state = arrays
        labels, status, parents, sizes, room = (backend.upload(own.copy()) for own in state)
        level = self._level._replace(masses=backend.upload(masses))
        totals = backend.sum_masses(level.masses, labels, communities)
        self._moves = Moves(labels, totals, status, parents, sizes, room)
        self._stepper = Stepper(backend, level, backend.sweeper(level))

    def _wake(self, notes: Sequence[Int32s | Bytes | None]) -> None:
        status, (first, last) = self._moves.status, (self._own.start, self._own.stop)
        for note in notes:
            if note is None:
                continue
            if note.dtype == np.uint8:
                bits = np.unpackbits(note.view(np.uint8)[first >> 3 : (last + 7) >> 3])[first & 7 :]
                woken = first + np.flatnonzero(bits[: last - first])
            else:
                woken = note[slice(*np.searchsorted(note, [first, last]))]
            woken = self._backend.upload(woken)
            status[woken[status[woken] != PINNED]] = AWAKE

    def propose(self, notes: Sequence[Int32s | Bytes | None], sweep: Sweep, turn: int) -> Bid:
        self._wake(notes)
        for others in (slice(self._own.start), slice(self._own.stop, None)):
            self._moves.status[others] = 0  # their rows are not here, so they must not choose
        wishes = self._stepper.propose(self._moves, sweep, turn)
        if not sweep.deafness or not sweep.reviewed:
            return Bid(wishes, None)
        return Bid(wishes, self._backend.download(self._moves.status[self._own]).copy())

    def _hear(self, bids: Sequence[Bid]) -> None:
        """Learn how deeply the other shards' nodes sleep. Those awake need no waking."""
        if depths := [bid.status for bid in bids if bid.status is not None]:
            heard = self._backend.upload(np.minimum(np.concatenate(depths), PINNED))
            heard[self._own] = self._moves.status[self._own]
            self._moves.status[:] = heard

    def apply(self, bids: Sequence[Bid], sweep: Sweep, turn: int) -> Int32s | Bytes | None:
        """Give the other shards' nodes that must wake: as a list or as bits, whichever is less."""
        wishes = [bid.wishes for bid in bids]
        first = sum(len(own.movers) for own in wishes[: self._shard])
        own = slice(first, first + len(wishes[self._shard].movers))
        everyones = Proposals(*map(np.concatenate, zip(*wishes, strict=True)))
        self._hear(bids)
        moved, gain = self._stepper.apply(self._moves, sweep, turn, everyones, own)
        self._moved, self._gain = self._moved + moved, self._gain + gain
        if not (moved and sweep.reviewed) or len(self._moves.parents):
            return None
        woken = self._backend.download(self._moves.status == AWAKE)
        woken[self._own] = False
        sparse = 32 * np.count_nonzero(woken) < len(woken)
        return np.flatnonzero(woken).astype(np.int32) if sparse else np.packbits(woken)

    def finish(self, notes: Sequence[Int32s | Bytes | None]) -> Outcome:
        self._wake(notes)
        labels = self._backend.download(self._moves.labels[self._own]).copy()
        status = self._backend.download(self._moves.status[self._own]).copy()
        outcome, self._moved, self._gain = Outcome(self._moved, self._gain, labels, status), 0, 0
        return outcome

    def sweep_alone(self, _: Sequence[None], sweep: Sweep) -> Outcome:
        self._moved, self._gain = self._stepper.run(self._moves, sweep)
        return self.finish([])


class ShardedSweeper(Sweeper):
    """It keeps labels and statuses up to date between sweeps. Only workers have totals."""

    keeps_sizes = True

    def __init__(self, level: Level, own_rows: Sequence[slice], crew: Crew) -> None:
        self._masses, self._own_rows, self._crew = level.masses, own_rows, crew
        self._known: Moves | None = None

    def _sub_round(self, notes: list[DaskFuture], sweep: Sweep, turn: int) -> list[DaskFuture]:
        return self._crew.call("apply", self._crew.call("propose", notes, sweep, turn), sweep, turn)

    def run(self, moves: Moves, sweep: Sweep) -> tuple[int, int]:
        crew = self._crew
        return_freed_memory()

        def plan(new: bool) -> list[DaskFuture]:
            notes: list[DaskFuture] = []
            if new or moves is not self._known:
                state = crew.share(self._masses, moves.labels, *moves[2:])
                notes = crew.call("adopt", state, len(moves.totals))
            if len(self._own_rows) == 1:
                return crew.call("sweep_alone", notes, sweep)
            for turn in range(1 << sweep.round_bits):
                notes = self._sub_round(notes, sweep, turn)
            return crew.call("finish", notes)

        outcomes, self._known = crew.perform(plan), moves
        if len(moves.room):  # it may have to be sent again
            np.add.at(moves.room, moves.labels, moves.sizes)
        for own, (_, _, labels, status) in zip(self._own_rows, outcomes, strict=True):
            moves.labels[own], moves.status[own] = labels, status
        if len(moves.room):
            np.subtract.at(moves.room, moves.labels, moves.sizes)
        return outcomes[0].moved, sum(own.gain for own in outcomes)
