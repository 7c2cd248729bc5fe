"""Two approximate indexes of dense points, through Faiss. Each finds its own points' neighbours."""

from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeAlias

import faiss
import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import Integers
from cpu_fallback.rows import offsets_of

Points: TypeAlias = NDArray[np.float32]

# Origin of these: set by hand on 200,000 and 1 M rows of 50 columns, in 50 to 2,000 clusters.
_TRAINING_POINTS = 40  # for each list
_TRAINING_ROUNDS = 8
_COVERED = 0.96  # the fraction of the probes' neighbours that the visited lists must hold
_PAIRS_PER_VISIT = 2000  # a point's visit to a list costs as much as so many comparisons
_VISITS_PER_TASK = 1 << 19
_POINTS_PER_TASK = 1 << 14
_LINKS = 24  # the HNSW index's M,
_BUILD_EFFORT = 64  # its efConstruction,
_MOST_EFFORT = 1024  # and its highest efSearch


class Index(Protocol):
    order: Integers  # of the points, in which searching them is quickest

    def search(self, rows: Integers) -> Integers:
        """Return a row of candidates for each of those points, padded with -1."""

    def try_harder(self) -> bool:
        """Make later searches more thorough; False if they are as thorough as they may be."""


class InvertedLists:
    """Lists by k-means. Each point visits the lists whose centres are nearest.

    Faiss's own inverted lists compare one pair at a time. Here all the points that visit a list
    are compared with it in one matrix product, which takes a quarter of the time for each pair.
    """

    def __init__(
        self, points: Points, asked: int, probes: Integers, seed: int, threads: int
    ) -> None:
        self._points = points
        self._asked = asked
        self._threads = threads
        count = int(np.sqrt(len(points)))
        means = faiss.Kmeans(
            points.shape[1],
            count,
            niter=_TRAINING_ROUNDS,
            spherical=True,
            seed=seed % 2**31,
            min_points_per_centroid=1,
            max_points_per_centroid=_TRAINING_POINTS,
        )
        means.train(points)
        self._centres = means.centroids
        homes = self._nearest_lists(points, 1)[:, 0]
        self.order = np.argsort(homes, kind="stable")
        self._bounds = offsets_of(np.bincount(homes, minlength=count))
        self._listed = points[self.order]

        # Find how far down each probe's ranking of the lists its true neighbours are.
        ranking = self._nearest_lists(points[probes], count)
        neighbours = faiss.knn(points[probes], points, asked)[1]
        ranks = np.take_along_axis(np.argsort(ranking, axis=1), homes[neighbours], axis=1)
        self._visits = int(np.quantile(ranks[:, 1:], _COVERED, method="higher")) + 1
        compared = np.diff(self._bounds)[ranking[:, : self._visits]].sum(axis=1).mean()
        self.cost = float(compared) + _PAIRS_PER_VISIT * self._visits  # in comparisons, for a point
        if self.cost > len(points):  # The lists are of no use, so they become one.
            self._centres = self._centres[:1]
            self._bounds = self._bounds[[0, -1]]
            self._visits = 1
            self.cost = len(points)

    def _nearest_lists(self, points: Points, count: int) -> Integers:
        return faiss.knn(points, self._centres, count, faiss.METRIC_INNER_PRODUCT)[1]

    def _search_on_one_thread(self, rows: Integers) -> Integers:
        queries = self._points[rows]
        visited = self._nearest_lists(queries, self._visits).ravel()
        visitors = np.argsort(visited.astype(np.min_scalar_type(len(self._centres))), kind="stable")
        visitors //= self._visits
        bounds = offsets_of(np.bincount(visited, minlength=len(self._centres)))
        best = faiss.ResultHeap(len(rows), self._asked)
        for number in np.flatnonzero(np.diff(bounds) * np.diff(self._bounds)):
            visiting = visitors[bounds[number] : bounds[number + 1]]
            first, last = self._bounds[number : number + 2]
            count = int(min(self._asked, last - first))
            distances, places = faiss.knn(queries[visiting], self._listed[first:last], count)
            best.add_result_subset(visiting, distances, self.order[first + places])
        best.finalize()
        return best.I

    def search(self, rows: Integers) -> Integers:
        step = min(_POINTS_PER_TASK, _VISITS_PER_TASK // self._visits + 1)
        tasks = [rows[start : start + step] for start in range(0, len(rows), step)]
        # The products are small, so each thread does its own.
        with ThreadPoolExecutor(
            self._threads, initializer=faiss.omp_set_num_threads, initargs=(1,)
        ) as pool:
            return np.concatenate(list(pool.map(self._search_on_one_thread, tasks)))

    def try_harder(self) -> bool:
        before = self._visits
        self._visits = min(before * 3 // 2 + 1, len(self._centres))
        return self._visits > before


# With an older Faiss, the links of an HNSW index depend on the timing of its threads.
LINKS_REPEAT_ON_THREADS = tuple(map(int, faiss.__version__.split(".")[:2])) >= (1, 16)


class NavigableGraph:
    """HNSW, whose cost grows slowly also where the points form no clusters."""

    def __init__(self, points: Points, asked: int) -> None:
        self._points = points
        self._asked = asked
        self.order: Integers = np.arange(len(points))
        self._index = faiss.IndexHNSWFlat(points.shape[1], _LINKS, faiss.METRIC_INNER_PRODUCT)
        self._index.hnsw.efConstruction = _BUILD_EFFORT
        self._index.hnsw.efSearch = max(16, asked)
        self._index.add(points)

    def search(self, rows: Integers) -> Integers:
        return self._index.search(self._points[rows], self._asked)[1]

    def try_harder(self) -> bool:
        if self._index.hnsw.efSearch >= _MOST_EFFORT:
            return False
        self._index.hnsw.efSearch = self._index.hnsw.efSearch * 3 // 2
        return True
