"""Sweeps over shards. Only moves and per-node state travel.

The client decides who is awake and holds the true labels. A worker's copy is only a cache: if
Dask moves or recomputes a shard, its step answers None and the client sends the labels again.
"""

import uuid
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple, cast

import numpy as np

from cpu_fallback.arrays import Bytes, Int32s, Int64s, Integers
from cpu_fallback.numpy_kernels.moves import relocate
from cpu_fallback.protocol import SteppedSweeper
from cpu_fallback.schedule import visiting_order
from cpu_fallback.structures import AWAKE, PINNED, Level, Moves, Proposals, Sweep, each_array
from gpu_bipolar._common.foreign import DaskFuture
from gpu_bipolar._dask.shards import Shard, Site, as_level


def asleep(level: Level) -> Bytes:
    return np.frexp(level.ends - level.starts)[1].astype(np.uint8)


class Step(NamedTuple):
    """One exchange of a sub-round."""

    version: str  # names the labels before the sub-round
    sweep: Sweep
    turn: int
    communities: int
    labels: Int32s | None = None  # sent only to a worker that does not have them
    parents: Int32s | None = None  # likewise
    awake: Int32s | None = None  # this shard's nodes to visit
    moves: Proposals | None = None  # every shard's, to apply
    next_version: str = ""


class Replica:
    """A shard with a copy of the labels."""

    def __init__(
        self, shard: Shard, site: Site, uniform: Int64s | None, masses: Integers, asleep: Bytes
    ) -> None:
        self._backend = backend = site.open()
        self._asleep = backend.upload(asleep)
        self._level = as_level(shard, backend, uniform)._replace(masses=backend.upload(masses))
        self._sweeper = cast(SteppedSweeper, backend.sweeper(self._level))
        self._version = ""
        self._proposed: tuple[object, ...] = ()

    def _adopt(
        self, labels: Integers, parents: Int32s, communities: int, status: Bytes | None = None
    ) -> None:
        backend, xp = self._backend, self._backend.xp
        labels = backend.upload(labels.copy())
        totals = backend.sum_masses(self._level.masses, labels, communities)
        status = (
            xp.zeros(len(labels), xp.uint8) if status is None else backend.upload(status.copy())
        )
        self._moves = Moves(labels, totals, status, backend.upload(parents.copy()))

    def whole_sweep(
        self, labels: Integers, parents: Int32s, status: Bytes, communities: int, sweep: Sweep
    ) -> tuple[object, ...]:
        self._adopt(labels, parents, communities, status)
        tallies = self._sweeper.run(self._moves, sweep)
        download = self._backend.download
        return tallies, download(self._moves.labels), download(self._moves.status)

    def _apply(self, moves: Proposals) -> None:
        backend, state = self._backend, self._moves
        movers, choices = each_array(backend.upload, moves)
        masses, totals = self._level.masses[movers], state.totals
        totals -= backend.sum_masses(masses, state.labels[movers], len(totals))
        totals += backend.sum_masses(masses, choices, len(totals))
        state.labels[movers] = choices

    def advance(self, step: Step) -> Proposals | tuple[int, Bytes] | None:
        backend, asked = self._backend, (step.version, step.sweep, step.turn)
        if step.labels is not None and step.parents is not None:
            self._adopt(step.labels, step.parents, step.communities)
        elif self._version != step.version or (step.awake is None and self._proposed != asked):
            return None
        self._version = step.version
        if step.awake is not None:
            self._moves.status[:] = self._asleep
            self._moves.status[backend.upload(step.awake)] = AWAKE
            self._own = self._sweeper.propose(self._moves, step.sweep, step.turn)
            self._proposed = asked
        if step.moves is None:
            return each_array(backend.download, self._own)
        self._version, origins = "", self._moves.labels[self._own.movers]
        self._apply(step.moves)
        reviewed = step.sweep.reviewed and not len(self._moves.parents)
        gain = self._sweeper.review(self._moves, step.sweep, step.turn, origins) if reviewed else 0
        self._version = step.next_version
        return gain, np.packbits(backend.download(self._moves.status == AWAKE))


class ShardedSweeper:
    def __init__(
        self,
        level: Level,
        bounds: Integers,
        call: Callable[[int, str, tuple[object, ...]], DaskFuture],
        gather: Callable[[list[DaskFuture]], list[Any]],
    ) -> None:
        """`call(shard, method, arguments)` gives a future of that method of the shard's replica."""
        self._masses, self._bounds, self._call = level.masses, bounds, call
        self._gather, self._asleep = gather, asleep(level)
        self._labels: Integers | None = None
        self._version = ""

    def _exchange(self, steps: list[Step], awake: list[Integers], moves: Moves) -> list[Any]:
        results: list[Any] = [None] * len(steps)
        while lacking := [shard for shard, result in enumerate(results) if result is None]:
            futures = [self._call(shard, "advance", (steps[shard],)) for shard in lacking]
            for shard, result in zip(lacking, self._gather(futures), strict=True):
                results[shard] = result
                steps[shard] = steps[shard]._replace(
                    labels=moves.labels, parents=moves.parents, awake=awake[shard]
                )
        return results

    def _sub_round(self, moves: Moves, step: Step, nodes: Integers) -> tuple[int, int]:
        awake = np.split(nodes, np.searchsorted(nodes, self._bounds[1:-1]))
        wishes = self._exchange([step._replace(awake=own) for own in awake], awake, moves)
        if step.sweep.reviewed:
            moves.status[nodes] = self._asleep[nodes]
        made = Proposals(*map(np.concatenate, zip(*wishes, strict=True)))
        if not (wanted := len(made.movers)):
            return 0, 0
        if len(moves.parents):  # joining a node that is leaving would break connectedness
            made = each_array(itemgetter(~np.isin(made.choices, made.movers)), made)
            moves.status[made.choices[moves.status[made.choices] == AWAKE]] = 0
        self._version = uuid.uuid4().hex
        step = step._replace(moves=made, next_version=self._version)
        gains, woken = zip(*self._exchange([step] * len(awake), awake, moves), strict=True)
        relocate(self._masses, moves, *made)
        if not step.sweep.reviewed or len(moves.parents):
            return wanted, 0
        roused = np.unpackbits(np.bitwise_or.reduce(woken), count=len(moves.status))
        moves.status[(roused == 1) & (moves.status != PINNED)] = AWAKE
        return wanted, sum(gains)

    def run(self, moves: Moves, sweep: Sweep) -> tuple[int, int]:
        communities, size = len(moves.totals), len(moves.labels)
        if len(self._bounds) == 2:  # the level fits on one worker
            future = self._call(
                0, "whole_sweep", (moves.labels, moves.parents, moves.status, communities, sweep)
            )
            (moved, gain), moves.labels[:], moves.status[:] = self._gather([future])[0]
            return moved, gain
        if moves.labels is not self._labels:
            self._labels, self._version = moves.labels, uuid.uuid4().hex
        moved = gain = 0
        for turn, nodes in enumerate(visiting_order(sweep.key, sweep.round_bits, size)):
            nodes = nodes[nodes < size].astype(np.int32)
            if len(nodes := nodes[moves.status[nodes] == AWAKE]):
                step = Step(self._version, sweep, turn, communities)
                tallies = self._sub_round(moves, step, nodes)
                moved, gain = moved + tallies[0], gain + tallies[1]
        return moved, gain
