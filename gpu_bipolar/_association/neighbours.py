"""Each node's nearest neighbours by cosine: exactly, or for many nodes through Faiss."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpu_fallback.arrays import Integers
from gpu_bipolar._association.feature_space import Vectors
from gpu_bipolar._common.progress import report

EXACT_NODES = 20_000
_BLOCK_CELLS = 1 << 22
_JITTER = 1e-6  # parts equal cosines at random, or the first rows would be everyone's neighbours
_PROBES = 500  # nodes whose exact neighbours measure the recall
_RECALL = 0.94
_LINKS, _BUILD_EFFORT, _MOST_EFFORT = 24, 64, 1024  # of the HNSW index
_REDUCED = 128  # dimensions in which sparse rows are indexed
_SPARE = 4  # times as many candidates are then compared in full


class Neighbours(NamedTuple):
    nodes: Integers  # a row for each node
    cosines: NDArray[np.float32]
    recall: float | None = None  # estimated; None if exact


def exact_neighbours(vectors: Vectors, rows: Integers, count: int, seed: int) -> Neighbours:
    size = vectors.shape[0]
    step = max(_BLOCK_CELLS // size, 1)
    rng, others = np.random.default_rng(seed), vectors.T
    others = others if isinstance(others, np.ndarray) else others.tocsr()
    noise = np.lib.stride_tricks.sliding_window_view(
        _JITTER * rng.random(2 * size, np.float32), size
    )
    found = Neighbours(
        np.empty((len(rows), count), np.int32), np.empty((len(rows), count), np.float32)
    )
    for first in range(0, len(rows), step):
        span = slice(first, first + step)
        block = vectors[rows[span]] @ others
        block = block if isinstance(block, np.ndarray) else block.toarray()
        block[np.arange(len(block)), rows[span]] = -2
        shaken = block + noise[rows[span]]
        found.nodes[span] = np.argpartition(shaken, -count, axis=1)[:, -count:]
        found.cosines[span] = np.take_along_axis(block, found.nodes[span], 1)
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
    products = vectors[np.repeat(rows, others.shape[1])] * vectors[others.ravel()]
    return products.sum(axis=1).reshape(others.shape)


def _approximate(vectors: Vectors, count: int, seed: int, threads: int) -> Neighbours:
    """Search harder until a sample of nodes finds its exact neighbours, or nothing is gained."""
    import faiss

    size, rng = vectors.shape[0], np.random.default_rng(seed)
    points = vectors if isinstance(vectors, np.ndarray) else _reduced(vectors, seed)
    asked = min(count * (1 if points is vectors else _SPARE) + 1, size)
    index = faiss.IndexHNSWFlat(points.shape[1], _LINKS, faiss.METRIC_INNER_PRODUCT)
    index.hnsw.efConstruction, index.hnsw.efSearch = _BUILD_EFFORT, max(16, asked)
    # Equal rows would link only to each other, and all get the same neighbours.
    order = rng.permutation(size)
    indexed = points[order]
    indexed += rng.standard_normal(indexed.shape, np.float32) * np.float32(1e-4)

    def search(rows: Integers) -> Neighbours:
        places = index.search(points[rows], asked)[1]
        nodes = order[places]
        cosines = np.where(
            (places < 0) | (nodes == rows[:, None]), -2, _cosines(vectors, rows, nodes)
        )
        best = np.argsort(cosines, axis=1, kind="stable")[:, -count:]
        return Neighbours(np.take_along_axis(nodes, best, 1), np.take_along_axis(cosines, best, 1))

    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(threads)
    try:
        report("neighbours", f"indexing {size:,} nodes")
        index.add(indexed)
        del indexed
        probes = order[:_PROBES]
        least = exact_neighbours(vectors, probes, count, seed).cosines.min(axis=1, keepdims=True)
        recall = 0.0
        while True:
            last, recall = recall, float(np.mean(search(probes).cosines >= least - 10 * _JITTER))
            if recall >= _RECALL or recall < last + 0.005 or index.hnsw.efSearch >= _MOST_EFFORT:
                break
            index.hnsw.efSearch = index.hnsw.efSearch * 3 // 2
        parts = []
        for rows in np.array_split(np.arange(size), size * asked // (1 << 17) + 1):
            report("neighbours", "searching", int(rows[0]), size)
            parts.append(search(rows)[:2])
    finally:
        faiss.omp_set_num_threads(before)
    nodes, cosines = map(np.concatenate, zip(*parts, strict=True))
    return Neighbours(nodes, cosines, recall)


def nearest_neighbours(vectors: Vectors, count: int, seed: int, threads: int) -> Neighbours:
    if (size := vectors.shape[0]) <= EXACT_NODES:
        return exact_neighbours(vectors, np.arange(size), count, seed)
    return _approximate(vectors, count, seed, threads)
