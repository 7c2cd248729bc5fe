"""Whether there are any communities to find, and how sure each node's is."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s
from cpu_fallback.contracts.polish import EDGE_WEIGHT
from cpu_fallback.contracts.rules import derive_key
from gpu_bipolar._aggregation.edge_counts import count_edges
from gpu_bipolar._aggregation.fusion import fuse, terms_of
from gpu_bipolar._aggregation.thinning import Fold, pairs_by_fold
from gpu_bipolar._common.labels import agreement, entropy
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._common.tuning import current_tuning
from gpu_bipolar._communities.restarts import labels_of_run
from gpu_bipolar._detection.gains import Layers, pooled_gain, tally_layers
from gpu_bipolar._detection.score import Candidate
from gpu_bipolar._detection.search import Search

# A tenth of the pairs is held out at a time, as in the usual cross-validation.
_FOLDS = 10
# Chance gains this many nats about once in 4,000 tests: 3.5 standard deviations.
_CHANCE_NATS = 6.0
# Below so many edges or nodes, real groups often fail both tests.
# Origin: the karate club (34 nodes, 78 edges) and Sampson's monks fail them on some seeds.
_TOO_FEW_EDGES = 150
_TOO_FEW_NODES = 40

# The candidates that a result is compared with. Origin: 4, 8 and all were tried on the labelled
# sets; each one costs a sort of the nodes.
_COMPARED = 4


def compression(search: Search, labels: Int32s) -> float:
    """Return the nats per node that labels save on their best layer, less the cost of stating them.

    The layers are not added up, since one may repeat another.
    """
    nodes = search.linked_nodes
    gain = search.layers.gains(labels).max()
    return float(gain / len(nodes) - entropy(search.linked_sizes(labels)))


def _test_fold(search: Search, fold: Fold) -> Floats:
    """Cluster without a fold's pairs. Count its edges by layer: inside, by chance, and all."""
    layers = [layer for layer in search.layers.given_counts if layer.roots]
    rest = pairs_by_fold(search.multiplex, fold, inside=False)
    labels = labels_of_run(fuse(rest, terms_of(layers)), Options(method="leiden", seed=search.seed))
    del rest
    held_out = count_edges(pairs_by_fold(search.multiplex, fold, inside=True))
    by_sign = {layer.layer_sign: layer for layer in held_out}
    tallies = tally_layers(search.backend, [by_sign[layer.layer_sign] for layer in layers], labels)
    signs = [1 if layer.attracts else -1 for layer in layers]
    return np.array(
        [
            [sign * tally.inside.sum(), sign * tally.chance.sum(), tally.total]
            for tally, sign in zip(tallies, signs, strict=True)
        ]
    )


def _prediction(search: Search) -> float:
    """Return the nats per node that communities save on edges that were hidden from their search.

    In a random graph, such edges fall inside as often as their ends' degrees imply.
    """
    key = derive_key(search.seed, _FOLDS)
    sums = _test_fold(search, Fold(key, 0, _FOLDS))
    folds = 1
    while folds < _FOLDS and sums[:, 2].sum() < current_tuning().enough_held_out:
        sums += _test_fold(search, Fold(key, folds, _FOLDS))
        folds += 1
    gains = [
        float(pooled_gain(abs(inside), abs(chance), total))
        for inside, chance, total in sums
        if inside > chance
    ]
    # Each fold was searched with the others' edges, which up to doubles the variance of their sum.
    dependence = 1 + (folds - 1) / (_FOLDS - 1)
    margin = _CHANCE_NATS + np.log(len(sums))  # for taking the best layer
    return float(max(gains, default=0.0) / dependence - margin) / len(search.linked_nodes)


@timed("evidence")
def weigh_evidence(search: Search, labels: Int32s) -> float:
    """Return a log-likelihood gain per node, which is above 0 if the communities beat chance.

    Sparse networks fail the first test, so they take the second. Features do not: even random
    points have neighbours in common.
    """
    if not len(search.linked_nodes):
        return 0.0
    saved = compression(search, labels)
    has_edges = any(layer.attracts and layer.roots for layer in search.layers.given_counts)
    can_confirm = not (search.layers.views or is_too_small_to_tell(search))
    if saved > (current_tuning().doubtful_saving if can_confirm else 0) or not has_edges:
        return saved
    predicted = _prediction(search)
    if saved > 0 and predicted <= 0:
        return predicted
    return max(saved, predicted)


def is_too_small_to_tell(search: Search) -> bool:
    entries = sum(len(layer.level.targets) for layer in search.layers.edge_counts if layer.attracts)
    return entries < 2 * _TOO_FEW_EDGES or len(search.linked_nodes) < _TOO_FEW_NODES


def _share_inside(layers: Layers, labels: Int32s) -> Floats:
    """Return the share of each node's attracting edges that stay inside, by Laplace's rule."""
    backend = layers.backend
    attracting = [layer.level for layer in layers.edge_counts if layer.attracts]
    inside = backend.xp.full(len(labels), EDGE_WEIGHT, "int64")
    degrees = 2 * inside
    for level in attracting:
        inside += backend.inside_weights(level, labels)
        degrees += level.masses[:, 0]
    return inside / degrees


def support_of_nodes(layers: Layers, result: Candidate, others: Sequence[Candidate]) -> Floats:
    """Return on the host, for each node, its share of edges inside times its community's stability.

    That is the mean Jaccard index with its communities in the candidates of nearest entropy.
    """
    backend = layers.backend
    nearest = sorted(others, key=lambda other: abs(other.entropy - result.entropy))[:_COMPARED]
    stability = backend.xp.zeros(len(result.labels))
    for other in nearest:
        stability += agreement(backend, result.labels, other.labels)
    return backend.download(_share_inside(layers, result.labels) * stability) / len(nearest)
