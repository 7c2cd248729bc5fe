"""Graphs whose weights do not mean "more belongs together": distances, and huge diagonals."""

import numpy as np

from cpu_fallback.contracts.arrays import Integers
from cpu_fallback.scipy_csr import as_scipy
from gpu_bipolar._common.errors import warn
from gpu_bipolar._inputs.multiplex import Multiplex

# Origin of these: guesses.
_SAMPLED_NODES = 48
_FEWEST_NODES = 10  # Among fewer, correlations come by chance.
_COMPLETE = 0.9  # of the pairs
_CLEAR_CORRELATION = 0.6


def _may_come_to_host(given: Multiplex) -> bool:
    """Return False for shards, and for arrays that the user has put on a GPU."""
    graph = given.layers[0]
    is_on_gpu = graph.pending is not None and graph.pending.data.device is not None
    return not given.in_shards and (not is_on_gpu or graph.reading_gpu is not None)


def warn_of_distances(given: Multiplex) -> None:
    """Warn of a complete graph whose heaviest edges join the nodes with the least alike rows."""
    graph = given.layers[0]
    size = len(given.nodes) - given.source_only_nodes
    if size < _FEWEST_NODES or not _may_come_to_host(given):
        return
    if 2 * graph.footprint.given < _COMPLETE * size * (size - 1):
        return
    nodes = np.arange(0, size, size // _SAMPLED_NODES + 1)
    matrix = graph.on_host()
    if not (0 <= matrix.indices.min() <= matrix.indices.max() < matrix.size):
        return  # It is refused later, with the cause.
    weights = as_scipy(matrix)[nodes][:, nodes].toarray()
    weights = np.maximum(weights, weights.T)
    is_pair = ~np.eye(len(nodes), dtype=bool)
    if weights.diagonal().any() or not (weights[is_pair] > 0).mean() >= _COMPLETE:
        return
    with np.errstate(all="ignore"):
        means = weights.sum(axis=1, keepdims=True) / (len(nodes) - 1)
        likeness = np.corrcoef(np.where(is_pair, weights, means))
        correlation = np.corrcoef(weights[is_pair], likeness[is_pair])[0, 1]
    if correlation < -_CLEAR_CORRELATION:
        warn(
            f"{graph.name} looks like distances: its largest weights join the least alike nodes, "
            "but a larger weight must mean closer. Convert them, as by exp(-d² / median d²), or "
            "give the points as features"
        )


def warn_of_loops(given: Multiplex, labels: Integers) -> None:
    """Warn if most nodes are alone, and loops hold most of the graph's weight."""
    size = len(labels)
    if not size or not _may_come_to_host(given) or 2 * (labels.max() + 1) <= size:
        return
    if 2 * np.count_nonzero(np.bincount(labels) == 1) <= size:
        return
    matrix = as_scipy(given.layers[0].on_host())
    loops = np.abs(matrix.diagonal()).sum()
    total = np.abs(matrix.data).sum()
    if total / 3 < loops and matrix.nnz > 2 * size:
        warn(
            f"most nodes are alone, since the diagonal of {given.layers[0].name} holds "
            f"{loops / total:.0%} of its weight. Set the diagonal to 0, or remove the loops"
        )
