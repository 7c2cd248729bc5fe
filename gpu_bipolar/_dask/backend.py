"""A backend whose edges are spread over Dask workers. Per-node arrays stay on the client."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.arrays import AnyArray, Element, Floats, Int32s, Int64s, Integers
from cpu_fallback.components import components
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from cpu_fallback.protocol import Drawer
from cpu_fallback.rows import offsets_of
from cpu_fallback.structures import (
    Blend,
    BlockModel,
    Combined,
    Csr,
    Draws,
    Edges,
    Facts,
    Formula,
    Level,
)
from gpu_bipolar._common.foreign import DaskClient, DaskFuture
from gpu_bipolar._dask import shards
from gpu_bipolar._dask.polish import ShardDrawer
from gpu_bipolar._dask.replicas import Held
from gpu_bipolar._dask.shards import Site
from gpu_bipolar._dask.sweeps import Replica, ShardedSweeper, asleep
from gpu_bipolar._dask.tasks import Sealed, gather, submit, worker_addresses


@dataclass(frozen=True, eq=False)
class Remote:
    """Stands for one per-entry array of a matrix whose shards are futures."""

    futures: list[DaskFuture]
    bounds: Int64s  # the rows of each shard
    entries: int
    output: int = 0

    def __len__(self) -> int:
        return self.entries


# A `Remote` in the place of an array. Only this backend ever looks into one.
StandIn: TypeAlias = Any


def _remote(array: AnyArray) -> Remote:
    return cast(Remote, array)


def balanced_bounds(offsets: Integers, count: int) -> Integers:
    """Cut rows into `count` blocks of about equally many entries."""
    inner = np.searchsorted(offsets, np.arange(1, count) * (offsets[-1] / count))
    return np.concatenate([[0], inner, [len(offsets) - 1]])


def _on_list(*arguments: Any) -> Any:
    """Call the last but one argument on a list of the futures' results."""
    *results, function, more = arguments
    return function(results, *more)


class ShardedBackend(NumpyBackend):
    name = "dask"

    def __init__(self, client: DaskClient, site: Site, capacity: int) -> None:
        self.client, self._site = client, site
        self._capacity = capacity  # the entries that one worker is known to hold
        self._workers = worker_addresses(client)

    def _submit(self, shard: int, call: Sealed, *futures: DaskFuture) -> DaskFuture:
        return submit(self.client, call, *futures, worker=self._workers[shard % len(self._workers)])

    def _map(
        self, futures: Sequence[DaskFuture], function: Callable[..., object], *more: object
    ) -> list[DaskFuture]:
        return [self._submit(at, Sealed(function, *more), one) for at, one in enumerate(futures)]

    def _results(
        self, futures: Sequence[DaskFuture], function: Callable[..., object], *more: object
    ) -> Any:
        return gather(self.client, self._map(futures, function, *more))

    def notes_of_workers(self) -> list[str]:
        """Open each worker's backend, and give what they have to say of it."""
        call = Sealed(shards.notes_of, self._site)
        said = gather(self.client, [self._submit(at, call) for at in range(len(self._workers))])
        counts = Counter(note for notes in said for note in notes)
        return [f"{count} of {len(said)} workers: {note}" for note, count in counts.items()]

    def shuffle(
        self, split: list[DaskFuture], count: int, join: Callable[..., object], *more: object
    ) -> list[DaskFuture]:
        """Join, on each of `count` workers, its part of every future's list."""
        joined = []
        for shard in range(count):
            parts = [submit(self.client, Sealed(getitem, shard), whole) for whole in split]
            joined.append(self._submit(shard, Sealed(_on_list, join, more), *parts))
        return joined

    def _measure(self, futures: list[DaskFuture], bounds: Integers) -> tuple[Int64s, StandIn, bool]:
        """Wait for shards; give the offsets of the whole, a stand-in and the probe."""
        lengths, fired = np.zeros(bounds[-1], np.int64), False
        for first, own, probe in self._results(futures, shards.row_lengths):
            lengths[first : first + len(own)] += own
            fired |= probe
        return offsets_of(lengths), Remote(futures, bounds, int(lengths.sum())), fired

    def matrix(self, futures: list[DaskFuture], bounds: Integers) -> Csr:
        offsets, remote, _ = self._measure(futures, bounds)
        return Csr(offsets, remote, remote)

    def upload(self, array: NDArray[Element]) -> NDArray[Element]:
        return array

    def upload_matrix(self, matrix: Csr) -> Csr:
        return matrix

    def inspect(self, matrix: Csr) -> Facts:
        # Making a symmetric matrix symmetric changes nothing, and costs no more than the test.
        return Facts(*self.extremes(matrix.values), canonical=True, symmetric=False)

    def _reduce(self, values: Remote, kernel: str, *more: object) -> Any:
        return self._results(
            values.futures, shards.reduce_values, self._site, values.output, kernel, *more
        )

    def extremes(self, values: Floats) -> tuple[float, float]:
        if not len(values):
            return 0.0, 0.0
        parts = [
            extremes for extremes, entries in self._reduce(_remote(values), "extremes") if entries
        ]
        return min(low for low, _ in parts), max(high for _, high in parts)

    def limb_sums(self, values: Floats, scale: float) -> Integers:
        return np.sum(
            [sums for sums, _ in self._reduce(_remote(values), "limb_sums", scale)], axis=0
        )

    def transpose(self, matrix: Csr) -> Csr:
        bounds = _remote(matrix.values).bounds
        split = self._map(_remote(matrix.values).futures, shards.split_transposed, bounds)
        return self.matrix(self.shuffle(split, len(split), shards.join_matrix, matrix.size), bounds)

    def combine(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        call = Sealed(_on_list, shards.combine, (self._site, formula))
        by_shard = zip(*(_remote(matrix.values).futures for matrix in matrices), strict=True)
        futures = [self._submit(shard, call, *own) for shard, own in enumerate(by_shard)]
        offsets, remote, fired = self._measure(futures, _remote(matrices[0].values).bounds)
        count = formula.count_outputs(len(matrices))
        return Combined(offsets, remote, [replace(remote, output=n) for n in range(count)], fired)

    def quantise(self, pairs: Combined, blend: Blend, edges: Edges = "graph") -> Level:
        outputs = [side.output if isinstance(side, Remote) else None for side in pairs.outputs]
        futures = self._map(
            _remote(pairs.indices).futures, shards.quantise, self._site, outputs, blend, edges
        )
        masses = np.zeros((len(pairs.offsets) - 1, 2), np.int64)
        for rows, own in self._results(futures, shards.own_masses):
            masses[rows] = own
        remote: StandIn = replace(_remote(pairs.indices), futures=futures)
        return Level(pairs.offsets[:-1], pairs.offsets[1:], remote, remote, masses)

    def _about(self, level: Level) -> tuple[Site, Integers | None]:
        return self._site, None if isinstance(level.weights, Remote) else level.weights

    def fetch(self, level: Level) -> Level:
        futures, uniform = _remote(level.targets).futures, self._about(level)[1]
        parts = self._results(futures, shards.level_entries, self._site, uniform)
        rows, targets, weights = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        return level._replace(targets=targets[order], weights=weights[order])

    def connected(self, levels: Sequence[Level], labels: Int32s, links: Int32s) -> Int32s:
        spanning = [self._spanning_links(level, labels) for level in levels]
        return components(len(labels), np.concatenate([links, *spanning], axis=1))

    def _spanning_links(self, level: Level, labels: Integers) -> Integers:
        """Give at most a link a node from each shard, which connect what its edges inside do."""
        futures = _remote(level.targets).futures
        return np.concatenate(
            self._results(futures, shards.spanning_links, *self._about(level), labels), axis=1
        )

    def rows_of(self, matrix: Csr, nodes: Integers) -> tuple[Integers, Integers, Floats]:
        parts = self._results(_remote(matrix.values).futures, shards.rows_of, self._site, nodes)
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def _caller(
        self, held: Sequence[DaskFuture]
    ) -> Callable[[int, str, tuple[Any, ...]], DaskFuture]:
        return lambda shard, method, arguments: self._submit(
            shard, Sealed(Held.call, method, *arguments), held[shard]
        )

    def sweeper(self, level: Level) -> ShardedSweeper:
        remote, recipe = _remote(level.targets), (*self._about(level), level.masses, asleep(level))
        call = self._caller(self._map(remote.futures, Held, Replica, *recipe))
        return ShardedSweeper(level, remote.bounds, call, partial(gather, self.client))

    def drawer(self, layers: Sequence[Level], traits: Level) -> Drawer:
        recipe = ShardDrawer, self._site, [self._about(own)[1] for own in layers], traits
        by_shard = zip(*(_remote(own.targets).futures for own in layers), strict=True)
        hold, bounds = Sealed(_on_list, Held, recipe), _remote(layers[0].targets).bounds
        call = self._caller([self._submit(at, hold, *own) for at, own in enumerate(by_shard)])

        def draw(nodes: Int32s, labels: Int32s, model: BlockModel, key: int) -> Draws:
            shares = enumerate(np.split(nodes, np.searchsorted(nodes, bounds[1:-1])))
            calls = [call(shard, "draw", (own, labels, model, key)) for shard, own in shares]
            *by_node, blocks = zip(*gather(self.client, calls), strict=True)
            drawn, settled, inside = map(np.concatenate, by_node)
            return Draws(drawn, settled, inside, np.sum(blocks, axis=0))

        return draw

    def digest(self, matrix: Csr) -> int:
        return sum(self._results(_remote(matrix.values).futures, shards.digest)) % 2**64

    def contract(self, level: Level, labels: Integers, count: int) -> Level:
        parts = self._map(
            _remote(level.targets).futures, shards.contract, *self._about(level), labels, count
        )
        bounds = np.array([0, count])
        offsets, remote, _ = self._measure(parts, bounds)
        if len(parts) > 1:
            bounds = balanced_bounds(offsets, 1 if len(remote) <= self._capacity else len(parts))
            split = self._map(parts, shards.split_level, bounds)
            joined = self.shuffle(split, len(bounds) - 1, shards.join_level, self._site, count)
            offsets, remote, _ = self._measure(joined, bounds)
        masses = self.sum_masses(level.masses, labels, count)
        return Level(offsets[:-1], offsets[1:], remote, remote, masses)

    def _sum_entries(self, kernel: str, level: Level) -> int:
        return sum(
            self._results(
                _remote(level.targets).futures, shards.sum_entries, *self._about(level), kernel
            )
        )

    def loop_weight(self, level: Level) -> int:
        return self._sum_entries("loop_weight", level)

    def checksum(self, level: Level) -> int:
        return self._sum_entries("checksum", level) % 2**64
