"""Graphs whose weights do not mean "more belongs together": distances, and huge diagonals."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.contracts.arrays import Integers
from cpu_fallback.rows import as_scipy
from gpu_bipolar._common.errors import warn
from gpu_bipolar._inputs.multiplex import Layer, Multiplex

_SAMPLED_NODES = 48
_FEWEST_NODES = 10  # Among fewer, correlations come by chance.
_COMPLETE = 0.9  # of the pairs
_CLEAR_CORRELATION = 0.6
_SAMPLED_ENTRIES = 2048
# Origin: planted co-occurrence counts lost groups from a share of 0.26 on, and none at 0.17.
_MOST_IN_LOOPS = 0.25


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
    if 2 * graph.given_entries < _COMPLETE * size * (size - 1):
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


def _may_have_many_loops(graph: Layer) -> bool:
    """Look for a loop among a few entries, which spares most graphs a pass over all."""
    layout = "csr"
    pattern: Sequence[Integers] = graph.matrix[:2]
    if graph.pending is not None:
        layout, pattern = graph.pending.data.layout, graph.pending.data.pattern
    if not pattern or not len(pattern[1]):
        return False
    firsts, seconds = pattern
    places = np.sort(np.random.default_rng(0).integers(len(seconds), size=_SAMPLED_ENTRIES))
    rows = firsts[places] if layout == "edges" else firsts.searchsorted(places, "right") - 1
    return bool((rows == seconds[places]).any())


def warn_of_loops(given: Multiplex) -> None:
    """Warn if loops hold much of the graph's weight, as in a matrix of co-occurrence counts."""
    graph = given.layers[0]
    is_checkable = len(given.nodes) >= _FEWEST_NODES and _may_come_to_host(given)
    if not (is_checkable and _may_have_many_loops(graph)):
        return
    matrix = as_scipy(graph.on_host())
    loops = np.abs(matrix.diagonal()).sum()
    total = np.abs(matrix.data).sum()
    entries = np.count_nonzero(matrix.data)
    are_heavy = loops * entries > total * np.count_nonzero(matrix.diagonal())
    if are_heavy and loops > _MOST_IN_LOOPS * total and entries > 2 * len(given.nodes):
        warn(
            f"the diagonal of {graph.name} holds {loops / total:.0%} of its weight, which makes "
            "the communities smaller. Set the diagonal to 0, or remove the loops"
        )
