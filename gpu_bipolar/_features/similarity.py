"""Node data as a source: each node is tied to the nodes most like it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.scipy_csr import from_scipy
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.declaration import OptionGroup, count_from, option
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.options import seed_option
from gpu_bipolar._common.progress import timed
from gpu_bipolar._features.feature_space import FeatureSpace
from gpu_bipolar._features.nearest_neighbours import nearest_neighbours
from gpu_bipolar._io.options import Column, ReadOptions

_PROMISED_RECALL = 0.9


@dataclass
class SimilarityOptions(OptionGroup):
    topic = "Sources"

    neighbours: int = option(
        10, "How many alike nodes the features tie each node to.", count_from(1, 10_000)
    )
    id_column: Column | None = option(None, "The column of node ids in the features, or none.")
    seed: int = seed_option()


class Similarity(NamedTuple):
    network: Network
    space: FeatureSpace


@timed("similarity")
def find_similar(
    given: GraphLike, options: SimilarityOptions, reading: ReadOptions, placement: Placement
) -> Similarity:
    """Read node data, and tie each node to its nearest neighbours."""
    from gpu_bipolar._io.features import load_features

    features = load_features(given, reading, options.id_column)
    name = features.name
    size = features.numbers.shape[0]
    space = FeatureSpace(features)
    vectors = space.vectors()
    described = np.flatnonzero(abs(vectors).sum(axis=1))
    if len(described) < 2:
        raise InputError(f"{name} has no column in which two nodes differ; give some that do")
    blank = size - len(described)
    if blank:
        warn(f"{name}: {blank:,} of its rows are empty, so those nodes get no neighbours")
        vectors = vectors[described]
    count = min(options.neighbours, len(described) - 1)
    found = nearest_neighbours(vectors, count, options.seed, placement)
    if found.recall is not None and found.recall < _PROMISED_RECALL:
        warn(f"{name}: the search found only about {found.recall:.0%} of the exact neighbours")
    alike = found.cosines > 0
    ends = described[np.nonzero(alike)[0]], described[found.nodes[alike]]
    one_way = sparse.csr_array((np.minimum(found.cosines[alike], 1.0), ends), (size, size), float)
    network = Network(
        name,
        from_scipy(one_way.maximum(one_way.T)),
        features.ids,
        _is_matrix=True,
        _from_text=features.from_text,
        _sorted_ids=features.ids is not None,
        details={"format": "similarity", "neighbours": count, "recall": found.recall or 1.0},
    )
    return Similarity(network, space)
