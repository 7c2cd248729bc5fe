"""Each node's nearest neighbours by cosine: exactly, or for many nodes through Faiss."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpu_fallback.contracts.arrays import Integers
from cpu_fallback.contracts.backend import FeatureKernels
from cpu_fallback.numpy_kernels.backend import HOST
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.machine import Demand, usable_cores
from gpu_bipolar._common.progress import report
from gpu_bipolar._features.feature_space import Vectors

# Origin of these: set by hand, and not measured one by one.
EXACT_NODES = 20_000
_BLOCK_CELLS = 1 << 20
_BYTES_A_CELL = 80
_UNIT = 2.0**22  # products then have 44 bits, which leaves 18 to part equal ones
_JITTER = 1e-6  # parts equal cosines at random, or the first rows would be everyone's neighbours
_PROBES = 500  # nodes whose exact neighbours measure the recall
_RECALL = 0.94
_REDUCED = 128  # dimensions in which sparse rows are indexed
_SPARE = 4  # times as many candidates are then compared in full
# Inverted lists serve up to so many comparisons a node. Origin: with 50 columns, HNSW takes the
# time of 60,000 on clustered rows, and of 160,000 on rows without clusters.
_MOST_COMPARISONS = 100_000
_CELLS_A_BATCH = 1 << 19  # candidates that are searched for at a time
_COMPARED_ROWS = 1 << 10
_FIRST_PROCESS = os.getpid()


class Neighbours(NamedTuple):
    nodes: Integers  # a row for each node
    cosines: NDArray[np.float32]
    recall: float | None = None  # estimated; None if exact


def exact_neighbours(
    vectors: Vectors, rows: Integers, count: int, seed: int, backend: FeatureKernels = HOST
) -> Neighbours:
    """Compare in whole numbers, so that every backend and machine finds the same."""
    xp = backend.xp
    size = vectors.shape[0]
    whole = vectors.astype(float) * _UNIT
    values = whole if isinstance(whole, np.ndarray) else whole.data
    np.rint(values, out=values)
    multiply = backend.multiplier(whole)
    step = max(_BLOCK_CELLS // size, 1)
    # The low bits differ within a row, so no two scores are equal.
    rng = np.random.default_rng(seed)
    spread = 1 << min(size.bit_length(), 17)
    noise = (
        rng.integers(int(_JITTER * _UNIT**2), size=size) * spread + rng.permutation(size) % spread
    )
    noise = backend.upload(np.tile(noise, 2))
    found = Neighbours(
        np.empty((len(rows), count), np.int32), np.empty((len(rows), count), np.float32)
    )
    for first in range(0, len(rows), step):
        batch = backend.upload(rows[first : first + step].astype(np.int32))
        block = multiply(batch)
        places = xp.arange(len(batch))
        block[places, batch] = -2 * _UNIT**2
        scores = block.astype(xp.int64) * spread
        scores += xp.lib.stride_tricks.sliding_window_view(noise, size)[batch]
        nearest = xp.sort(xp.argpartition(scores, size - count, axis=1)[:, -count:], axis=1)
        found.nodes[first : first + step] = backend.download(nearest.astype(xp.int32))
        cosines = block[places[:, None], nearest] / _UNIT**2
        found.cosines[first : first + step] = backend.download(cosines.astype(xp.float32))
    return found


def _reduced(vectors: sparse.csr_array, seed: int) -> NDArray[np.float32]:
    """Project sparse rows on their main directions."""
    from scipy.sparse.linalg import svds

    if vectors.shape[1] <= 2 * _REDUCED:
        return vectors.toarray()
    start = np.random.default_rng(seed).random(min(vectors.shape), np.float32)
    dense = vectors @ svds(vectors, _REDUCED, v0=start, return_singular_vectors="vh")[2].T
    return np.ascontiguousarray(
        dense / np.maximum(np.linalg.norm(dense, axis=1, keepdims=True), 1e-20)
    )


def _cosines(vectors: Vectors, rows: Integers, others: Integers) -> NDArray[np.float32]:
    """Compare each of some rows with its row of others."""
    cosines = np.empty(others.shape, np.float32)
    for first in range(0, len(rows), _COMPARED_ROWS):
        span = slice(first, first + _COMPARED_ROWS)
        if isinstance(vectors, np.ndarray):
            cosines[span] = np.einsum(
                "rc,roc->ro", vectors[rows[span]], vectors.take(others[span], 0)
            )
        else:
            products = (
                vectors[np.repeat(rows[span], others.shape[1])] * vectors[others[span].ravel()]
            )
            cosines[span] = products.sum(axis=1).reshape(-1, others.shape[1])
    return cosines


def _least_true_cosines(
    vectors: Vectors, rows: Integers, count: int, seed: int
) -> NDArray[np.float32]:
    """Give, as a column, the cosine of some rows with the last of their true neighbours."""
    import faiss

    if not isinstance(vectors, np.ndarray):
        return exact_neighbours(vectors, rows, count, seed).cosines.min(axis=1, keepdims=True)
    # A row also finds itself.
    return faiss.knn(vectors[rows], vectors, count + 1, faiss.METRIC_INNER_PRODUCT)[0][:, -1:]


def _approximate(vectors: Vectors, count: int, seed: int, threads: int) -> Neighbours:
    """Search harder until a sample of nodes finds its exact neighbours, or nothing is gained."""
    from gpu_bipolar._features.indexes import Index, InvertedLists, NavigableGraph

    size = vectors.shape[0]
    rng = np.random.default_rng(seed)
    is_dense = isinstance(vectors, np.ndarray)
    asked = min(count * (1 if is_dense else _SPARE) + 1, size)
    # Equal rows would link only to each other, and all get the same neighbours.
    shuffled = rng.permutation(size)
    points = (vectors if is_dense else _reduced(vectors, seed))[shuffled].astype(np.float32)
    points += rng.standard_normal(points.shape, np.float32) * np.float32(1e-4)
    report("neighbours", f"indexing {size:,} nodes")
    # The recall is measured on other nodes than those that chose the effort.
    lists = InvertedLists(points, asked, np.arange(size)[-_PROBES:], seed, threads)
    index: Index = lists
    if lists.cost > _MOST_COMPARISONS:
        del lists, index
        index = NavigableGraph(points, asked)

    def search(places: Integers) -> Neighbours:
        rows = shuffled[places]
        found = index.search(places)
        nodes = shuffled[found]
        cosines = _cosines(vectors, rows, nodes)
        cosines[(found < 0) | (nodes == rows[:, None])] = -2
        best = np.argsort(cosines, axis=1, kind="stable")[:, -count:]
        return Neighbours(np.take_along_axis(nodes, best, 1), np.take_along_axis(cosines, best, 1))

    probes = np.arange(size)[:_PROBES]
    least = _least_true_cosines(vectors, shuffled[probes], count, seed)
    recall = 0.0
    while True:
        last = recall
        recall = float(np.mean(search(probes).cosines >= least - 10 * _JITTER))
        if recall >= _RECALL or recall < last + 0.005 or not index.try_harder():
            break
    nodes = np.empty((size, count), np.int32)
    cosines = np.empty((size, count), np.float32)
    step = _CELLS_A_BATCH // asked + 1
    for first in range(0, size, step):
        report("neighbours", "searching", first, size)
        places = index.order[first : first + step]
        nodes[shuffled[places]], cosines[shuffled[places]], _ = search(places)
    return Neighbours(nodes, cosines, recall)


@contextmanager
def _faiss_threads(threads: int) -> Iterator[None]:
    import faiss

    if os.getpid() != _FIRST_PROCESS:
        threads = 1  # After a fork, OpenMP would wait for the threads of the parent.
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(threads)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)


def nearest_neighbours(vectors: Vectors, count: int, seed: int, placement: Placement) -> Neighbours:
    size = vectors.shape[0]
    if size > EXACT_NODES:
        threads = placement.threads or usable_cores()
        with _faiss_threads(threads):
            return _approximate(vectors, count, seed, threads)
    search = partial(exact_neighbours, vectors, np.arange(size), count, seed)
    # At this size a GPU does not repay starting it, unless it is asked for.
    if not placement.asks_for_gpu:
        return search()
    return placement.run(search, Demand(0, lambda: _BYTES_A_CELL * min(size * size, _BLOCK_CELLS)))
