"""A backend whose edges are spread over Dask workers. The client keeps labels and masses."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import AnyArray, Element, Floats, Int32s, Int64s, Integers
from cpu_fallback.contracts.backend import Backend, MatrixKernels
from cpu_fallback.contracts.matrices import (
    NO_MASSES,
    Blend,
    Combined,
    Csr,
    Edges,
    Formula,
    Level,
    MatrixStats,
)
from cpu_fallback.contracts.polish import BlockModel, Draws, LabelSampler
from cpu_fallback.numpy_kernels.backend import NumpyKernels
from cpu_fallback.rows import offsets_of
from gpu_bipolar._common.foreign import DaskClient, DaskFuture
from gpu_bipolar._common.machine import return_freed_memory
from gpu_bipolar._dask import shards, shuffle
from gpu_bipolar._dask.actors import ShardActors, ShardAddresses
from gpu_bipolar._dask.shards import ShardLabelSampler
from gpu_bipolar._dask.sweeps import Replica, ShardedSweeper
from gpu_bipolar._dask.tasks import RemoteCall, RemoteListCall, gather, reduce_tasks, send, submit
from gpu_bipolar._dask.worker import WorkerConfig

# Rows come to the client at least so many at a time, in about so many turns.
# Origin: set by hand, to bound the scheduler's memory in `benchmarks.sharding`.
_FETCHED_ROWS = 1 << 16
_FETCHES = 16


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
    def shard_rows(self) -> list[slice]:
        return [slice(int(bounds[0]), int(bounds[-1])) for bounds in self.cuts]


# A `Remote` in the place of an array. Only this backend ever looks into one.
StandIn: TypeAlias = Any


def _remote(array: object) -> Remote:
    assert isinstance(array, Remote)
    return array


def _unstored(*shape: int) -> Int64s:
    """Stand in for an array of which only the shape is read here."""
    return np.broadcast_to(np.int64(0), shape)


def _level(remote: StandIn, masses: Int64s) -> Level:
    """Stand in for a level in shards, of which only the masses are here."""
    return Level(_unstored(len(masses)), _unstored(len(masses)), remote, remote, masses)


def _uniform_weight(level: Level) -> Int64s | None:
    """Return the one weight of a level whose shards are still matrices; None for any other."""
    if isinstance(level.weights, Remote):
        return None
    return level.weights


class ShardedBackend(NumpyKernels):
    """See ``cpu_fallback.contracts.backend`` for what each kernel does."""

    name = "dask"

    def __init__(
        self, client: DaskClient, config: WorkerConfig, capacity: int, workers: list[str]
    ) -> None:
        self.client = client
        self._config = config
        self._capacity = capacity  # the entries of a level that one worker finishes alone
        self._shard_addresses = ShardAddresses(client, workers)

    def _submit(self, shard: int, call: RemoteCall, *futures: DaskFuture) -> DaskFuture:
        return submit(self.client, call, *futures, worker=self._shard_addresses.addresses[shard])

    def _map(
        self, futures: Sequence[DaskFuture], function: Callable[..., object], *more: object
    ) -> list[DaskFuture]:
        """Start ``function(shard, *more)`` on each shard's worker."""
        return [
            self._submit(at, RemoteCall(function, *more), one) for at, one in enumerate(futures)
        ]

    def _results(
        self, futures: Sequence[DaskFuture], function: Callable[..., object], *more: object
    ) -> Any:
        """Call `_map`, and wait for the results."""
        return gather(self.client, self._map(futures, function, *more))

    def _on_matrix(self, matrix: Csr, kernel: str, *arguments: object) -> Any:
        futures = _remote(matrix.values).futures
        return self._results(futures, shards.on_matrix, self._config, kernel, *arguments)

    def notes_of_workers(self) -> list[str]:
        """Open each worker's backend, and return their notes on it."""
        call = RemoteCall(WorkerConfig.notes, self._config)
        said = gather(
            self.client,
            [self._submit(at, call) for at in range(len(self._shard_addresses.addresses))],
        )
        counts = Counter(note for notes in said for note in notes)
        return [f"{count} of {len(said)} workers: {note}" for note, count in counts.items()]

    def _shuffle(
        self, split: list[DaskFuture], cuts: Integers, join: Callable[..., object], *more: object
    ) -> list[DaskFuture]:
        """Join, on each shard's worker, its part of every future's list."""
        joined = []
        for shard, bounds in enumerate(cuts):
            parts = [submit(self.client, RemoteCall(getitem, shard), whole) for whole in split]
            joined.append(self._submit(shard, RemoteListCall(join, bounds, *more), *parts))
        split.clear()  # so that Dask frees each as soon as it can
        return joined

    def _await_shards(self, futures: list[DaskFuture], cuts: Integers) -> tuple[StandIn, bool]:
        """Wait for shards. Return a stand-in, and whether a probe fired."""
        return_freed_memory()
        counts, fired = zip(*self._results(futures, shards.count_entries), strict=True)
        return Remote(futures, cuts, sum(counts)), any(fired)

    def _fill(
        self, whole: AnyArray, remote: Remote, read: Callable[[slice, slice], RemoteCall]
    ) -> None:
        """Fetch ``read(rows, the shard's rows)`` a few rows at a time, to spare the scheduler."""
        step = max(len(whole) // _FETCHES, _FETCHED_ROWS)
        running = []
        for shard, held in enumerate(remote.shard_rows):
            for first in range(held.start, held.stop, step):
                rows = slice(first, min(first + step, held.stop))
                running.append((rows, self._submit(shard, read(rows, held), remote.futures[shard])))
        for rows, future in running:
            whole[rows] = gather(self.client, [future])[0]

    def _by_row(self, remote: Remote, futures: list[DaskFuture]) -> Int64s:
        """Fetch a number for each row, from the array that its shard has computed."""
        whole = np.empty(remote.cuts[-1, -1], np.int64)
        computed = replace(remote, futures=futures)
        self._fill(whole, computed, lambda rows, _: RemoteCall(getitem, rows))
        return whole

    def matrix(self, split: list[DaskFuture], cuts: Integers) -> Csr:
        """Build a matrix from futures of `shuffle.split_by_row`."""
        size = int(cuts[-1, -1])
        remote, _ = self._await_shards(self._shuffle(split, cuts, shuffle.join_matrix, size), cuts)
        return Csr(_unstored(size + 1), remote, remote)

    def degrees(self, offsets: Int64s, indices: Int32s) -> Int64s:
        degrees = np.empty(len(offsets) - 1, np.int64)
        self._fill(degrees, _remote(indices), lambda rows, _: RemoteCall(shards.degrees, rows))
        return degrees

    def first_totals(self, masses: Int64s, labels: Int32s | None, count: int) -> Int64s:
        return _unstored(count, masses.shape[1])

    def compose(self, coarser: Int32s, finer: Int32s) -> Int32s:
        return coarser[finer]  # slower than `take`, which first copies the indices at 64 bits

    def upload(self, array: NDArray[Element]) -> NDArray[Element]:
        return array

    def upload_matrix(self, matrix: Csr) -> Csr:
        return matrix

    def inspect(self, matrix: Csr) -> MatrixStats:
        # Making a symmetric matrix symmetric changes nothing, and costs no more than the test.
        return MatrixStats(*self.extremes(matrix.values), canonical=True, symmetric=False)

    def extremes(self, values: Floats) -> tuple[float, float]:
        if not len(values):
            return 0.0, 0.0
        remote = _remote(values)
        by_shard = self._results(remote.futures, shards.extremes, self._config, remote.output)
        lows, highs = zip(*filter(None, by_shard), strict=True)
        return min(lows), max(highs)

    def limb_sums(self, values: Floats, scale: float) -> Integers:
        remote = _remote(values)
        sums = self._results(remote.futures, shards.limb_sums, self._config, remote.output, scale)
        return np.sum(sums, axis=0)

    def transpose(self, matrix: Csr) -> Csr:
        remote = _remote(matrix.values)
        return self.matrix(
            self._map(remote.futures, shuffle.split_transposed, remote.cuts), remote.cuts
        )

    def combine(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        # Shards pass their arrays on one by one, so each must be whole.
        call = RemoteListCall(shards.combine, self._config, formula._replace(may_omit_graph=False))
        by_shard = zip(*(_remote(matrix.values).futures for matrix in matrices), strict=True)
        futures = [self._submit(shard, call, *parts) for shard, parts in enumerate(by_shard)]
        remote, fired = self._await_shards(futures, _remote(matrices[0].values).cuts)
        count = formula.count_outputs(len(matrices))
        return Combined(
            matrices[0].offsets, remote, [replace(remote, output=n) for n in range(count)], fired
        )

    def rewrite_rows(self, matrix: Csr, rewrite: Callable[[MatrixKernels, Csr], Csr]) -> Csr:
        given = _remote(matrix.values)
        futures = self._map(given.futures, shards.on_matrix, self._config, "rewrite_rows", rewrite)
        remote, _ = self._await_shards(futures, given.cuts)
        return Csr(matrix.offsets, remote, remote)

    def measure_rows(self, matrix: Csr, measure: Callable[[MatrixKernels, Csr], Floats]) -> Floats:
        return np.sum(self._on_matrix(matrix, "measure_rows", measure), axis=0)

    def quantise(self, pairs: Combined, blend: Blend, edges: Edges = "graph") -> Level:
        outputs = [
            values.output if isinstance(values, Remote) else None for values in pairs.outputs
        ]
        given = _remote(pairs.indices)
        how = (self._config, outputs, blend, edges)
        futures = [
            self._submit(shard, RemoteCall(shards.quantise, rows, *how), given.futures[shard])
            for shard, rows in enumerate(given.shard_rows)
        ]
        remote = replace(given, futures=futures)
        masses = np.empty((len(pairs.offsets) - 1, 2), np.int64)
        self._fill(
            masses, remote, lambda rows, held: RemoteCall(shards.masses_of_rows, rows, held.start)
        )
        return _level(remote, masses)

    def _fetch(self, level: Level, nodes: Integers | None, masses: Int64s) -> Level:
        futures = _remote(level.targets).futures
        uniform = _uniform_weight(level)
        parts = self._results(futures, shards.level_entries, self._config, uniform, nodes)
        rows, targets, weights = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        size = level.size if nodes is None else len(nodes)
        offsets = offsets_of(np.bincount(rows, minlength=size))
        return Level(offsets[:-1], offsets[1:], targets[order], weights[order], masses)

    def fetch(self, level: Level) -> Level:
        return self._fetch(level, None, level.masses)

    def fetch_rows(self, level: Level, nodes: Integers) -> Level:
        return self._fetch(level, nodes, NO_MASSES)

    def _with_labels(
        self, level: Level, function: Callable[..., object], labels: DaskFuture, *more: object
    ) -> list[DaskFuture]:
        """Start ``function(shard, labels, config, uniform weight, *more)`` on each shard."""
        call = RemoteCall(function, self._config, _uniform_weight(level), *more)
        return [
            self._submit(at, call, future, labels)
            for at, future in enumerate(_remote(level.targets).futures)
        ]

    def connected(self, levels: Sequence[Level], labels: Int32s, links: Int32s) -> Int32s:
        sent = send(self.client, labels)
        size = len(labels)
        spanning = [send(self.client, links)]
        for level in levels:
            spanning += self._with_labels(level, shards.spanning_links, sent)
        whole = reduce_tasks(self.client, RemoteCall(shards.join_links, size), spanning)
        parts = submit(self.client, RemoteCall(shards.parts_of, size), whole)
        return gather(self.client, [parts])[0]

    def rows_of(self, matrix: Csr, nodes: Integers) -> tuple[Integers, Integers, Floats]:
        parts = self._on_matrix(matrix, "rows_of", nodes)
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def backend_for(self, level: Level) -> Backend:
        return self

    def sweeper(self, level: Level) -> ShardedSweeper:
        return_freed_memory()
        remote = _remote(level.targets)
        recipes = [
            ([remote.futures[shard]], (_uniform_weight(level), shard, rows))
            for shard, rows in enumerate(remote.shard_rows)
        ]
        actors = ShardActors(self.client, self._shard_addresses, self._config, Replica, recipes)
        return ShardedSweeper(level, remote.shard_rows, actors)

    def label_sampler(self, layers: Sequence[Level], traits: Level) -> LabelSampler:
        remotes = [_remote(layer.targets) for layer in layers]
        uniforms = list(map(_uniform_weight, layers))
        recipes = [
            ([remote.futures[shard] for remote in remotes], (uniforms, traits, rows))
            for shard, rows in enumerate(remotes[0].shard_rows)
        ]
        actors = ShardActors(
            self.client, self._shard_addresses, self._config, ShardLabelSampler, recipes
        )

        def draw(nodes: Int32s, labels: Int32s, model: BlockModel, key: int) -> Draws:
            nodes_by_shard = np.split(nodes, np.searchsorted(nodes, remotes[0].cuts[1:, 0]))

            def plan(_: bool) -> list[DaskFuture]:
                shared = actors.broadcast(labels, *model)
                return actors.call(ShardLabelSampler.draw, shared, key, by_shard=nodes_by_shard)

            drawn: list[Draws] = actors.perform(plan)
            return Draws(
                np.concatenate([shard.labels for shard in drawn]),
                np.concatenate([shard.settled for shard in drawn]),
                np.concatenate([shard.inside for shard in drawn]),
                np.sum([shard.blocks for shard in drawn], axis=0),
            )

        return draw

    def row_checksums(self, matrix: Csr, keys: Int64s) -> Int64s:
        remote = _remote(matrix.values)
        sent = send(self.client, keys)
        call = RemoteCall(shards.row_checksums, self._config)
        futures = [self._submit(at, call, shard, sent) for at, shard in enumerate(remote.futures)]
        return self._by_row(remote, futures)

    def digest(self, matrix: Csr) -> int:
        return sum(self._results(_remote(matrix.values).futures, shards.digest)) % 2**64

    def contract(self, level: Level, labels: Integers, count: int) -> Level:
        parts = self._with_labels(level, shards.contract, send(self.client, labels), count)
        cuts = np.array([[0, count]])
        is_merged = False
        while len(parts) > 1:  # twice, if the level fits on one worker only once it is merged
            width = shuffle.bucket_width(count)
            entries = np.sum(self._results(parts, shards.entries_by_bucket, width), axis=0)
            fits_one_worker = entries.sum() <= self._capacity
            if is_merged and not fits_one_worker:
                break
            cuts = shuffle.cut_rows(entries, count, 1 if fits_one_worker else len(parts))
            parts = self._map(parts, shuffle.split_level, cuts)
            parts = self._shuffle(parts, cuts, shuffle.join_level, count, self._config)
            is_merged = True
        remote, _ = self._await_shards(parts, cuts)
        return _level(remote, self.sum_masses(level.masses, labels, count))

    def _sum_over_shards(self, level: Level, kernel: str) -> int:
        futures = _remote(level.targets).futures
        return sum(
            self._results(futures, shards.on_level, self._config, _uniform_weight(level), kernel)
        )

    def loop_weight(self, level: Level) -> int:
        return self._sum_over_shards(level, "loop_weight")

    def inside_weights(self, level: Level, labels: Int32s) -> Int64s:
        remote = _remote(level.targets)
        futures = self._with_labels(level, shards.inside_weights, send(self.client, labels))
        return self._by_row(remote, futures)

    def checksum(self, level: Level) -> int:
        return self._sum_over_shards(level, "checksum") % 2**64
