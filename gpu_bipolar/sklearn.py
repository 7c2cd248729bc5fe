"""Community detection as a scikit-learn estimator."""

from inspect import signature
from typing import Any, Literal, Self, get_args

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Int64s
from gpu_bipolar._api.cluster import cluster
from gpu_bipolar._api.detect import similarity
from gpu_bipolar._backends.placement import BackendName
from gpu_bipolar._common.declaration import check_count
from gpu_bipolar._common.errors import InputError, check_choice, missing_extra, warn
from gpu_bipolar._common.foreign import GraphLike, SourcesLike
from gpu_bipolar._common.machine import usable_cores
from gpu_bipolar._common.options import Method, ObjectiveName, Resolution

try:
    from sklearn.base import BaseEstimator, ClusterMixin
    from sklearn.neighbors import NearestNeighbors, kneighbors_graph
    from sklearn.preprocessing import normalize
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        str(missing_extra("gpu_bipolar.sklearn", "scikit-learn", "sklearn"))
    ) from error

__all__ = ["CommunityClustering"]

_Affinity = Literal["nearest_neighbors", "cosine", "precomputed"]
# Origin: a guess; scanpy's default is the same.
_NEIGHBOURS = 15
_LEAST_DISTANCE = 1e-100  # stands for zero, at which a sample outvotes all others


class CommunityClustering(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Cluster samples by the communities of their neighbour graph, or of a given graph.

    With k the degrees of that graph and W their total, it maximises by default::

        Q = Σ (A_ij − resolution · k_i k_j / W) / W     over i and j in one cluster

    Parameters
    ----------
    n_clusters : int, optional
        By default, `resolution` decides.
    affinity : {"nearest_neighbors", "cosine", "precomputed"}
        Link each sample to its Euclidean neighbours, or to those of `gpu_bipolar.similarity`
        on rows of length 1; or take X as a square matrix of weights, where larger means closer.
    n_neighbors : int
        Among few samples, the default falls to under half of them.
    resolution, method, objective, gamma, min_size, max_size, polish, restarts, backend
        As for `gpu_bipolar.cluster`.
    random_state : int, RandomState or None
    n_jobs : int, optional
        The most CPU threads to use; None and -1 mean all, and -2 all but one.

    Attributes
    ----------
    labels_ : numpy.ndarray
    n_clusters_ : int
    partition_ : Partition

    Examples
    --------
    >>> from gpu_bipolar.sklearn import CommunityClustering
    >>> points = [[0, 0], [0, 1], [1, 0], [9, 9], [9, 8], [8, 9]]
    >>> CommunityClustering(n_neighbors=2).fit_predict(points).tolist()
    [0, 0, 0, 1, 1, 1]
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        affinity: _Affinity = "nearest_neighbors",
        n_neighbors: int = _NEIGHBOURS,
        resolution: Resolution = 1.0,
        method: Method = "leiden",
        objective: ObjectiveName = "auto",
        gamma: float = 0.5,
        min_size: int | None = None,
        max_size: int | None = None,
        polish: bool = False,
        restarts: int = 1,
        backend: BackendName = "auto",
        random_state: int | np.random.RandomState | None = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.resolution = resolution
        self.method = method
        self.objective = objective
        self.gamma = gamma
        self.min_size = min_size
        self.max_size = max_size
        self.polish = polish
        self.restarts = restarts
        self.backend = backend
        self.random_state = random_state
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.affinity == "precomputed"
        return tags

    def _graph(self, samples: GraphLike, threads: int | None) -> GraphLike:
        if self.affinity == "precomputed":
            if self.n_neighbors != _NEIGHBOURS:
                raise InputError("n_neighbors does not apply to a precomputed graph")
            return samples
        count = self._neighbour_count(samples.shape[0])
        if count == samples.shape[0] - 1 > 1 and self.affinity != "cosine":
            warn("n_neighbors links every sample to all others, so no cluster can show; lower it")
        if self.affinity == "cosine":
            # The length of a row of counts is left, since `similarity` takes their roots.
            directions = samples if sparse.issparse(samples) else normalize(samples)
            return similarity(directions, neighbours=count, threads=threads)
        return kneighbors_graph(samples, count, n_jobs=threads or -1)

    def _neighbour_count(self, size: int) -> int:
        count = check_count("n_neighbors", self.n_neighbors, 1)
        if count == _NEIGHBOURS:
            # With more, each sample of two equal clusters would be linked to the other cluster.
            count = min(count, max((size - 1) // 2, 1))
        return min(count, size - 1)

    def _threads(self) -> int | None:
        """Count back from all cores where `n_jobs` is negative, as joblib does."""
        if isinstance(self.n_jobs, int | np.integer) and self.n_jobs < 0:
            return max(usable_cores() + 1 + int(self.n_jobs), 1)
        return self.n_jobs

    def fit(
        self,
        X: GraphLike,
        y: object = None,
        *,
        positive: SourcesLike = None,
        negative: SourcesLike = None,
    ) -> Self:
        """Find the clusters.

        Parameters
        ----------
        X : array or sparse matrix
            A row for each sample.
        y : ignored
        positive, negative : source, list of sources or dict, optional
            Which samples belong together and which do not, by row number.

        Examples
        --------
        >>> from gpu_bipolar.sklearn import CommunityClustering
        >>> CommunityClustering(affinity="precomputed").fit([[0, 1], [1, 0]]).n_clusters_
        1
        """
        check_choice("affinity", self.affinity, get_args(_Affinity))
        fewest = 1 if self.affinity == "precomputed" else 2
        samples = validate_data(self, X, accept_sparse="csr", ensure_min_samples=fewest)
        threads = self._threads()
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        names = signature(CommunityClustering).parameters.keys() & signature(cluster).parameters
        shared = {name: getattr(self, name) for name in names}
        graph = self._graph(samples, threads)
        part = cluster(
            graph,
            positive,
            negative,
            n_communities=self.n_clusters,
            seed=int(seed),
            threads=threads,
            **shared,
        )
        if len(part.labels) != samples.shape[0]:
            raise InputError("the sources name nodes that are not row numbers of X")
        self._samples = None if self.affinity == "precomputed" else samples
        self.partition_ = part
        self.labels_ = part.labels
        self.n_clusters_ = int(part.labels.max()) + 1
        return self

    def _links_to_samples(self, rows: GraphLike) -> sparse.csr_array:
        """Link new rows to their nearest samples, by the inverse of the distance."""
        if not hasattr(self, "_samples"):
            raise InputError("this estimator was stored without its samples; fit it again")
        search = NearestNeighbors(
            n_neighbors=self._neighbour_count(len(self.labels_)),
            metric="cosine" if self.affinity == "cosine" else "euclidean",
            n_jobs=self._threads() or -1,
        )
        links = sparse.csr_array(search.fit(self._samples).kneighbors_graph(rows, mode="distance"))
        links.data = 1 / np.maximum(links.data, _LEAST_DISTANCE)
        return links

    def predict(self, X: GraphLike) -> Int64s:
        """Assign each new row to the cluster of its nearest samples.

        With d the distance to each of its `n_neighbors` nearest samples j, it takes the largest::

            Σ_{j ∈ C} 1 / d_j

        Parameters
        ----------
        X : array or sparse matrix
            New rows. With "precomputed", their weights to the fitted samples, in place of 1 / d.

        Returns
        -------
        numpy.ndarray
            The clusters; -1 for a row that has no positive weight to any.

        Examples
        --------
        >>> from gpu_bipolar.sklearn import CommunityClustering
        >>> points = [[0, 0], [0, 1], [1, 0], [9, 9], [9, 8], [8, 9]]
        >>> CommunityClustering().fit(points).predict([[8, 8], [1, 1]]).tolist()
        [1, 0]
        """
        check_is_fitted(self)
        rows = validate_data(self, X, accept_sparse="csr", reset=False)
        if self.affinity == "precomputed":
            links = sparse.csr_array(rows, dtype=float)
        else:
            links = self._links_to_samples(rows)
        size = len(self.labels_)
        votes = links @ sparse.csr_array((np.ones(size), (np.arange(size), self.labels_)))
        best = np.ravel(votes.argmax(axis=1)).astype(np.int64)
        return np.where(votes[np.arange(len(best)), best] > 0, best, -1)
