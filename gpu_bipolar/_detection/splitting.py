"""Let the scale differ from place to place.

On a large graph, a resolution that parts the small groups cuts the large ones up. So each
community is split by a finer run only if that gains.
"""

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s
from gpu_bipolar._common.labels import by_size, common_parts, parents_of, relabelled
from gpu_bipolar._common.progress import timed
from gpu_bipolar._detection.gains import Layers, LayerTally


def gains_by_community(
    layers: Layers,
    labels: Int32s,
    tallies: list[LayerTally],
    references: list[LayerTally],
    weights: Floats,
) -> Floats:
    gains = np.zeros(len(tallies[0].inside))
    for tally, reference, weight in zip(tallies, references, weights, strict=True):
        gains += weight * tally.gains_by_community(reference)
    table = layers.trait_table(labels)
    if table:
        gains += weights[-1] * table.gains_by_community()
    return gains


@timed("split")
def split_by(
    layers: Layers, labels: Int32s, finer: Int32s, weights: Floats, fewest: int = 0
) -> Int32s:
    """Split the communities that gain by it; and those that lose least, to make `fewest`."""
    backend = layers.backend
    parts = common_parts(backend, labels, finer)
    parents = parents_of(backend, labels, parts)
    pieces = parents_of(backend, finer, parts)
    # A piece belongs to the community that has most of it. Parts come largest first.
    owners = parents[np.unique(pieces, return_index=True)[1]]

    whole = layers.tallies(labels)
    before = gains_by_community(layers, labels, whole, whole, weights)
    after = gains_by_community(layers, parts, layers.tallies(parts), whole, weights)
    added = np.maximum(np.bincount(owners, minlength=len(before)) - 1, 0)
    gains = (np.bincount(parents, after) - before) / np.maximum(added, 1)
    order = np.argsort(-gains, kind="stable")
    counts_before = len(before) + np.cumsum(added[order]) - added[order]
    is_split = gains > 0
    is_split[order[counts_before < fewest]] = True
    is_split &= added > 0

    # A stray node follows its piece, even into a community that stays whole.
    piece_names = np.where(is_split[owners], len(before) + np.arange(len(owners)), owners)
    names = np.where(is_split[parents], piece_names[pieces], parents)
    return by_size(backend, relabelled(backend, names, parts))
