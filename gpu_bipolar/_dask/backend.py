"""A backend whose edges are spread over Dask workers. The client keeps labels and masses."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.arrays import AnyArray, Element, Floats, Int32s, Int64s, Integers
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from cpu_fallback.protocol import Backend, Drawer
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
from gpu_bipolar._common.machine import return_freed_memory
from gpu_bipolar._dask import shards, shuffle
from gpu_bipolar._dask.crew import Crew, Homes
from gpu_bipolar._dask.polish import ShardDrawer
from gpu_bipolar._dask.shards import Site
from gpu_bipolar._dask.sweeps import Replica, ShardedSweeper
from gpu_bipolar._dask.tasks import Sealed, gather, reduce_tasks, send, submit

_FETCHED_ROWS, _FETCHES = 1 << 16, 16  # at least so many at a time, in about so many turns


@dataclass(frozen=True, eq=False)
class Remote:
    """Stands for one per-entry array of a matrix whose shards are futures."""

    futures: list[DaskFuture]
    cuts: Integers  # for each shard, the bounds of its slabs of rows
    entries: int
    output: int = 0

    def __len__(self) -> int:
        return self.entries

    @property
    def own_rows(self) -> list[slice]:
        return [slice(int(own[0]), int(own[-1])) for own in self.cuts]


# A `Remote` in the place of an array. Only this backend ever looks into one.
StandIn: TypeAlias = Any


def _remote(array: AnyArray) -> Remote:
    return cast(Remote, array)


def _unstored(*shape: int) -> Int64s:
    """Stand in for an array of which only the shape is read here."""
    return np.broadcast_to(np.int64(0), shape)


def _level(remote: StandIn, masses: Int64s) -> Level:
    return Level(_unstored(len(masses)), _unstored(len(masses)), remote, remote, masses)


def _on_list(*arguments: Any) -> Any:
    """Call the last but one argument on a list of the futures' results."""
    *results, function, more = arguments
    return function(results, *more)


class ShardedBackend(NumpyBackend):
    name = "dask"

    def __init__(self, client: DaskClient, site: Site, capacity: int, workers: list[str]) -> None:
        self.client, self._site = client, site
        self._capacity = capacity  # the entries of a level that one worker finishes alone
        self._homes = Homes(client, workers)

    def _submit(self, shard: int, call: Sealed, *futures: DaskFuture) -> DaskFuture:
        return submit(self.client, call, *futures, worker=self._homes.addresses[shard])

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
        said = gather(
            self.client, [self._submit(at, call) for at in range(len(self._homes.addresses))]
        )
        counts = Counter(note for notes in said for note in notes)
        return [f"{count} of {len(said)} workers: {note}" for note, count in counts.items()]

    def _shuffle(
        self, split: list[DaskFuture], cuts: Integers, join: Callable[..., object], *more: object
    ) -> list[DaskFuture]:
        """Join, on each shard's worker, its part of every future's list."""
        joined = []
        for shard, own in enumerate(cuts):
            parts = [submit(self.client, Sealed(getitem, shard), whole) for whole in split]
            joined.append(self._submit(shard, Sealed(_on_list, join, (own, *more)), *parts))
        split.clear()  # so that Dask frees each as soon as it can
        return joined

    def _measure(self, futures: list[DaskFuture], cuts: Integers) -> tuple[StandIn, bool]:
        """Wait for shards; give a stand-in, and whether a probe fired."""
        return_freed_memory()
        counts, fired = zip(*self._results(futures, shards.count_entries), strict=True)
        return Remote(futures, cuts, sum(counts)), any(fired)

    def _fill(
        self, whole: AnyArray, remote: Remote, read: Callable[[slice, slice], Sealed]
    ) -> None:
        """Fetch ``read(rows, the shard's rows)`` a few rows at a time, to spare the scheduler."""
        step, running = max(len(whole) // _FETCHES, _FETCHED_ROWS), []
        for shard, own in enumerate(remote.own_rows):
            for first in range(own.start, own.stop, step):
                rows = slice(first, min(first + step, own.stop))
                running.append((rows, self._submit(shard, read(rows, own), remote.futures[shard])))
        for rows, future in running:
            whole[rows] = gather(self.client, [future])[0]

    def matrix(self, split: list[DaskFuture], cuts: Integers) -> Csr:
        """Build a matrix from futures of `shuffle.split_by_row`."""
        size = int(cuts[-1, -1])
        remote, _ = self._measure(self._shuffle(split, cuts, shuffle.join_matrix, size), cuts)
        return Csr(_unstored(size + 1), remote, remote)

    def degrees(self, offsets: Int64s, indices: Int32s) -> Int64s:
        degrees = np.empty(len(offsets) - 1, np.int64)
        self._fill(degrees, _remote(indices), lambda rows, _: Sealed(shards.degrees, rows))
        return degrees

    def first_totals(self, masses: Int64s, labels: Int32s | None, count: int) -> Int64s:
        return _unstored(count, masses.shape[1])

    def compose(self, coarser: Int32s, finer: Int32s) -> Int32s:
        return coarser[finer]  # slower than `take`, which first copies the indices at 64 bits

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
        remote = _remote(matrix.values)
        return self.matrix(
            self._map(remote.futures, shuffle.split_transposed, remote.cuts), remote.cuts
        )

    def combine(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        call = Sealed(_on_list, shards.combine, (self._site, formula))
        by_shard = zip(*(_remote(matrix.values).futures for matrix in matrices), strict=True)
        futures = [self._submit(shard, call, *own) for shard, own in enumerate(by_shard)]
        remote, fired = self._measure(futures, _remote(matrices[0].values).cuts)
        count = formula.count_outputs(len(matrices))
        return Combined(
            matrices[0].offsets, remote, [replace(remote, output=n) for n in range(count)], fired
        )

    def rewrite_rows(self, matrix: Csr, rewrite: Callable[[Backend, Csr], Csr]) -> Csr:
        given = _remote(matrix.values)
        futures = self._map(given.futures, shards.rewrite_rows, self._site, rewrite)
        remote, _ = self._measure(futures, given.cuts)
        return Csr(matrix.offsets, remote, remote)

    def measure_rows(self, matrix: Csr, measure: Callable[[Backend, Csr], Floats]) -> Floats:
        futures = _remote(matrix.values).futures
        return np.sum(self._results(futures, shards.measure_rows, self._site, measure), axis=0)

    def quantise(self, pairs: Combined, blend: Blend, edges: Edges = "graph") -> Level:
        outputs = [side.output if isinstance(side, Remote) else None for side in pairs.outputs]
        given, how = _remote(pairs.indices), (self._site, outputs, blend, edges)
        futures = [
            self._submit(shard, Sealed(shards.quantise, rows, *how), given.futures[shard])
            for shard, rows in enumerate(given.own_rows)
        ]
        remote, masses = (
            replace(given, futures=futures),
            np.empty((len(pairs.offsets) - 1, 2), np.int64),
        )
        self._fill(masses, remote, lambda rows, own: Sealed(shards.own_masses, rows, own.start))
        return _level(remote, masses)

    def _about(self, level: Level) -> tuple[Site, Integers | None]:
        return self._site, None if isinstance(level.weights, Remote) else level.weights

    def fetch(self, level: Level) -> Level:
        futures, uniform = _remote(level.targets).futures, self._about(level)[1]
        parts = self._results(futures, shards.level_entries, self._site, uniform)
        rows, targets, weights = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        offsets = offsets_of(np.bincount(rows, minlength=level.size))
        return Level(offsets[:-1], offsets[1:], targets[order], weights[order], level.masses)

    def _with_labels(
        self, level: Level, function: Callable[..., object], labels: DaskFuture, *more: object
    ) -> list[DaskFuture]:
        call = Sealed(function, *self._about(level), *more)
        return [
            self._submit(at, call, own, labels)
            for at, own in enumerate(_remote(level.targets).futures)
        ]

    def connected(self, levels: Sequence[Level], labels: Int32s, links: Int32s) -> Int32s:
        sent, size = send(self.client, labels), len(labels)
        spanning = [send(self.client, links)]
        for level in levels:
            spanning += self._with_labels(level, shards.spanning_links, sent)
        whole = reduce_tasks(self.client, Sealed(shards.join_links, size), spanning)
        return gather(self.client, [submit(self.client, Sealed(shards.parts_of, size), whole)])[0]

    def rows_of(self, matrix: Csr, nodes: Integers) -> tuple[Integers, Integers, Floats]:
        parts = self._results(_remote(matrix.values).futures, shards.rows_of, self._site, nodes)
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def sweeper(self, level: Level) -> ShardedSweeper:
        return_freed_memory()
        remote = _remote(level.targets)
        placed = enumerate(zip(remote.futures, remote.own_rows, strict=True))
        uniform = self._about(level)[1]
        recipes = [([own], (uniform, at, rows)) for at, (own, rows) in placed]
        crew = Crew(self.client, self._homes, self._site, Replica, recipes)
        return ShardedSweeper(level, remote.own_rows, crew)

    def drawer(self, layers: Sequence[Level], traits: Level) -> Drawer:
        remotes, uniforms = (
            [_remote(own.targets) for own in layers],
            [self._about(own)[1] for own in layers],
        )
        recipes = [
            ([own.futures[shard] for own in remotes], (uniforms, traits, rows))
            for shard, rows in enumerate(remotes[0].own_rows)
        ]
        crew = Crew(self.client, self._homes, self._site, ShardDrawer, recipes)

        def draw(nodes: Int32s, labels: Int32s, model: BlockModel, key: int) -> Draws:
            shares = np.split(nodes, np.searchsorted(nodes, remotes[0].cuts[1:, 0]))
            drawn = crew.perform(
                lambda _: crew.call("draw", crew.share(labels, *model), key, each=shares)
            )
            *by_node, blocks = zip(*drawn, strict=True)
            return Draws(*map(np.concatenate, by_node), np.sum(blocks, axis=0))  # type: ignore[call-arg]

        return draw

    def digest(self, matrix: Csr) -> int:
        return sum(self._results(_remote(matrix.values).futures, shards.digest)) % 2**64

    def contract(self, level: Level, labels: Integers, count: int) -> Level:
        parts = self._with_labels(level, shards.contract, send(self.client, labels), count)
        cuts, merged = np.array([[0, count]]), False
        while len(parts) > 1:  # twice, if the level fits on one worker only once it is merged
            width = shuffle.bucket_width(count)
            entries = np.sum(self._results(parts, shards.entries_by_bucket, width), axis=0)
            if (large := entries.sum() > self._capacity) and merged:
                break
            cuts, merged = shuffle.cut_rows(entries, count, len(parts) if large else 1), True
            parts = self._map(parts, shuffle.split_level, cuts)
            parts = self._shuffle(parts, cuts, shuffle.join_level, count, self._site)
        return _level(self._measure(parts, cuts)[0], self.sum_masses(level.masses, labels, count))

    def _sum_entries(self, kernel: str, level: Level) -> int:
        return sum(
            self._results(
                _remote(level.targets).futures, shards.sum_entries, *self._about(level), kernel
            )
        )

    def top_degree(self, level: Level) -> int:
        return max(self._results(_remote(level.targets).futures, shards.top_degree))

    def loop_weight(self, level: Level) -> int:
        return self._sum_entries("loop_weight", level)

    def inside_weights(self, level: Level, labels: Int32s) -> Int64s:
        remote = _remote(level.targets)
        futures = self._with_labels(level, shards.inside_weights, send(self.client, labels))
        inside = np.empty(level.size, np.int64)
        self._fill(inside, replace(remote, futures=futures), lambda rows, _: Sealed(getitem, rows))
        return inside

    def checksum(self, level: Level) -> int:
        return self._sum_entries("checksum", level) % 2**64
