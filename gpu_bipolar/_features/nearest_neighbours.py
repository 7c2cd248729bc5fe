"""Each node's nearest neighbours by cosine: exactly, or for many nodes through an index."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import Integers
from cpu_fallback.contracts.backend import Backend, FeatureKernels
from cpu_fallback.contracts.features import UNIT, Ranking
from cpu_fallback.numpy_kernels.backend import HOST
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import BackendError
from gpu_bipolar._common.machine import Demand, usable_cores
from gpu_bipolar._common.progress import report
from gpu_bipolar._common.tuning import current_tuning
from gpu_bipolar._features.feature_space import Vectors
from gpu_bipolar._features.postings import ShortPostings

if TYPE_CHECKING:
    from gpu_bipolar._features.indexes import Index

Search: TypeAlias = Literal["auto", "exact", "approximate"]

_JITTER = 1e-6  # breaks ties at random, or the first rows would be everyone's neighbours
# From this share of filled cells on, dense products are quicker than sparse ones.
# Origin: on 7,650 rows with 35% filled, sparse ones took 12 times as long. Their time goes by the
# square of that share.
_DENSE_FROM = 0.1
_PROBES = 500  # nodes whose exact neighbours measure the recall
_RECALL = 0.94
_SPARE = 4  # Sparse rows get so many times as many candidates, which are then compared in full.
_CELLS_PER_BATCH = 1 << 19  # candidates that are searched for at a time
_COMPARED_ROWS = 1 << 10
# Finding a neighbour on the CPU costs as much as so many entries do in a run of Louvain.
# Origin: 31 s for 10 M neighbours, and 0.12 µs an entry, in docs/benchmarks.md.
_WORK_PER_NEIGHBOUR = 25
_FIRST_PROCESS = os.getpid()


class Neighbours(NamedTuple):
    nodes: Integers  # a row for each node
    cosines: NDArray[np.float32]
    recall: float | None = None  # estimated; None if exact


def _dense_if_quicker(vectors: Vectors) -> Vectors:
    if isinstance(vectors, np.ndarray) or vectors.nnz <= _DENSE_FROM * math.prod(vectors.shape):
        return vectors
    return vectors.toarray()


def exact_neighbours(
    vectors: Vectors, rows: Integers, count: int, seed: int, backend: FeatureKernels = HOST
) -> Neighbours:
    """Compare in whole numbers, so that every backend and machine finds the same."""
    size = vectors.shape[0]
    whole = _dense_if_quicker(vectors).astype(float) * UNIT
    values = whole if isinstance(whole, np.ndarray) else whole.data
    np.rint(values, out=values)
    # Up to 2**17 rows, the low bits differ within a row, so no two scores are equal.
    rng = np.random.default_rng(seed)
    spread = 1 << min(size.bit_length(), 17)
    jitter = rng.integers(int(_JITTER * UNIT**2), size=size)
    noise = jitter * spread + rng.permutation(size) % spread
    found = Neighbours(
        np.empty((len(rows), count), np.int32), np.empty((len(rows), count), np.float32)
    )
    done = 0
    for others, products in backend.nearest(whole, rows, Ranking(count, spread, noise)):
        found.nodes[done : done + len(others)] = others
        found.cosines[done : done + len(others)] = products / UNIT**2
        done += len(others)
        report("neighbours", "comparing", done, len(rows))
    return found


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
    """Return a column with the cosine of each of some rows and its last true neighbour."""
    if not isinstance(vectors, np.ndarray):
        return exact_neighbours(vectors, rows, count, seed).cosines.min(axis=1, keepdims=True)
    import faiss

    # A row also finds itself.
    return faiss.knn(vectors[rows], vectors, count + 1, faiss.METRIC_INNER_PRODUCT)[0][:, -1:]


def _dense_index(
    points: NDArray[np.float32], asked: int, rng: np.random.Generator, seed: int, threads: int
) -> "Index":
    from gpu_bipolar._features.indexes import LINKS_REPEAT_ON_THREADS, InvertedLists, NavigableGraph

    points += rng.standard_normal(points.shape, np.float32) * np.float32(1e-4)
    # The recall is measured on other nodes than those that chose the effort.
    lists = InvertedLists(points, asked, np.arange(len(points))[-_PROBES:], seed, threads)
    if lists.cost <= current_tuning().most_comparisons:
        return lists
    del lists
    with _faiss_threads(threads if LINKS_REPEAT_ON_THREADS else 1):
        return NavigableGraph(points, asked)


def _approximate(vectors: Vectors, count: int, seed: int, threads: int) -> Neighbours:
    """Search harder until a sample of nodes finds its exact neighbours, or nothing is gained."""
    size = vectors.shape[0]
    rng = np.random.default_rng(seed)
    # Equal rows would link only to each other, and all get the same neighbours.
    shuffled = rng.permutation(size)
    report("neighbours", f"indexing {size:,} nodes")
    index: Index
    if isinstance(vectors, np.ndarray):
        asked = min(count + 1, size)
        index = _dense_index(vectors[shuffled].astype(np.float32), asked, rng, seed, threads)
    else:
        asked = min(count * _SPARE + 1, size)
        index = ShortPostings(vectors[shuffled], asked, threads)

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
    step = _CELLS_PER_BATCH // asked + 1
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


def _on_cpu(
    vectors: Vectors, count: int, seed: int, search: Search, threads: int | None
) -> Neighbours:
    size = vectors.shape[0]
    if search == "exact" or (search == "auto" and size <= current_tuning().exact_nodes):
        return exact_neighbours(vectors, np.arange(size), count, seed)
    threads = threads or usable_cores()
    if size > current_tuning().exact_nodes:
        vectors = _dense_if_quicker(vectors)
    if not isinstance(vectors, np.ndarray):
        return _approximate(vectors, count, seed, threads)
    if not find_spec("faiss"):
        raise BackendError(
            f"the approximate search among {size:,} nodes needs Faiss; install faiss-cpu, or set "
            'neighbour_search="exact" (--neighbour-search exact)'
        )
    with _faiss_threads(threads):
        return _approximate(vectors, count, seed, threads)


def _device_bytes(vectors: Vectors) -> int:
    """Count the rows and the noise. Batches take what is free."""
    if isinstance(vectors, np.ndarray):
        return 4 * vectors.size + 8 * len(vectors)
    return 24 * vectors.nnz + 8 * (2 * vectors.shape[0] + vectors.shape[1])


class JobSoFar(NamedTuple):
    """What tells where the job that wants the neighbours will run."""

    work: int = 0  # of its other inputs; see `Demand`
    device: int | None = None  # a GPU that holds one of them
    is_resumable: bool = False


def nearest_neighbours(
    vectors: Vectors,
    count: int,
    seed: int,
    placement: Placement,
    search: Search = "auto",
    job: JobSoFar | None = None,
) -> Neighbours:
    """Search exactly if that is fast enough where the job is to run, and otherwise by an index."""
    size = vectors.shape[0]
    work, device, is_resumable = job or JobSoFar()
    if size > current_tuning().exact_nodes:
        work += _WORK_PER_NEIGHBOUR * size * count
        if search == "auto" and is_resumable:
            search = "approximate"  # A machine without a GPU must find the same neighbours.
    if search == "auto" and size > current_tuning().exact_nodes_on_gpu and find_spec("faiss"):
        search = "approximate"
    has_data_on_gpu = device is not None and placement.backend == "auto"
    wants_gpu = placement.asks_for_gpu or has_data_on_gpu or placement.expects_gpu(work)
    if search == "approximate" or not wants_gpu:
        return _on_cpu(vectors, count, seed, search, placement.threads)

    def on_backend(backend: Backend) -> Neighbours:
        if backend.name != "cuda":
            return _on_cpu(vectors, count, seed, search, placement.threads)
        return exact_neighbours(vectors, np.arange(size), count, seed, backend)

    return placement.run(on_backend, Demand(work, partial(_device_bytes, vectors), device))
