"""How sure the community of each node is."""

from collections.abc import Sequence

from cpu_fallback.contracts.arrays import Floats, Int32s
from cpu_fallback.contracts.polish import TIE_WEIGHT
from gpu_bipolar._common.labels import agreement
from gpu_bipolar._detection.gains import Layers
from gpu_bipolar._detection.score import Candidate

# The candidates that a result is compared with. Origin: 4, 8 and all were tried on the labelled
# sets; each one costs a sort of the nodes.
_COMPARED = 4


def _share_inside(layers: Layers, labels: Int32s) -> Floats:
    """Give the share of each node's attracting ties that stay inside, by Laplace's rule."""
    backend = layers.backend
    attracting = [layer.level for layer in layers.ties if layer.attracts]
    inside = backend.xp.full(len(labels), TIE_WEIGHT, "int64")
    degrees = 2 * inside
    for level in attracting:
        inside += backend.inside_weights(level, labels)
        degrees += level.masses[:, 0]
    return inside / degrees


def support_of_nodes(layers: Layers, result: Candidate, others: Sequence[Candidate]) -> Floats:
    """Give on the host, for each node, its share of ties inside times its community's stability.

    That is the mean Jaccard index with its communities in the candidates of nearest entropy.
    """
    backend = layers.backend
    nearest = sorted(others, key=lambda other: abs(other.entropy - result.entropy))[:_COMPARED]
    stability = backend.xp.zeros(len(result.labels))
    for other in nearest:
        stability += agreement(backend, result.labels, other.labels)
    return backend.download(_share_inside(layers, result.labels) * stability) / len(nearest)
