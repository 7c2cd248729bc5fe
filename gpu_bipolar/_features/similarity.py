"""Node data as a source: each node is linked to the nodes most like it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Ids
from cpu_fallback.contracts.matrices import Resident
from cpu_fallback.rows import from_scipy
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.declaration import OptionGroup, call_text, count_from, option
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.options import seed_option
from gpu_bipolar._common.progress import timed
from gpu_bipolar._features.feature_space import FeatureSpace
from gpu_bipolar._features.nearest_neighbours import JobSoFar, Search, nearest_neighbours
from gpu_bipolar._io.options import Column, ReadOptions, is_path, name_of, unwrapped
from gpu_bipolar._io.vocabulary import INDEX, KEYS, ROW_ORDER

_PROMISED_RECALL = 0.9


@dataclass
class SimilarityOptions(OptionGroup):
    topic = "Sources"

    neighbours: int = option(
        10, "The number of nearest neighbours by features.", count_from(1, 10_000)
    )
    neighbour_search: Search = option(
        "auto", "How to find the neighbours; auto is exact unless there are many nodes."
    )
    id_column: Column | None = option(None, "The column of node ids in the features, or none.")
    seed: int = seed_option()


class Similarity(NamedTuple):
    network: Network
    space: FeatureSpace


@dataclass
class FeatureSource:
    """Node data among a job's sources. It is read after the others, whose nodes it describes."""

    given: GraphLike
    options: SimilarityOptions
    name: str
    effort: int = 1  # of the job, in runs of Louvain
    # These two are known once it has been read.
    space: FeatureSpace | None = None
    network: Network | None = None

    def load(self, placement: Placement, others: Sequence[Network], is_resumable: bool) -> Network:
        """Return the layer of neighbours. `others` has the graph first, unless it is in shards."""
        entries = [network._entries for network in others]
        devices = [held.device for held in entries if isinstance(held, Resident)]
        work = 2 * self.effort * sum(network._entry_count for network in others)
        job = JobSoFar(work, next(iter(devices), None), is_resumable)
        nodes = others[0].nodes if others else None
        self.network, self.space = find_similar(
            self.given, self.options, ReadOptions(), placement, job, nodes, self.name
        )
        return self.network


def notes_on(network: Network) -> list[str]:
    """Say what a layer of neighbours was made of, and how; nothing of any other."""
    search = network.details.get("search")
    if search is None:
        return []
    notes = [f"{network.name}: its neighbours come from the {search} search"]
    columns = dict(network.details.get("columns", {}))
    if columns:
        parts = [f"ids from {columns.pop('ids')}"]
        parts += [f"{kind.replace('_', ' ')} {', '.join(names)}" for kind, names in columns.items()]
        notes.insert(0, f"{network.name}: {'; '.join(parts)}")
    return notes


def _origin(
    given: GraphLike, options: SimilarityOptions, reading: ReadOptions, details: dict[str, Any]
) -> str:
    """Write the call that gives the same layer on any machine, without the graph's ids."""
    given, reading = unwrapped(given, reading)
    settled = reading.in_effect() | options.changed()
    settled["neighbour_search"] = details["search"]
    ids = details["columns"]["ids"]
    if ids not in (ROW_ORDER, INDEX, KEYS):
        settled["id_column"] = int(ids[1:]) if re.fullmatch(r"#\d+", ids) else ids
    data = repr(name_of(given, "")) if is_path(given) else "features"
    return call_text("gb.similarity", [data], settled)


@timed("similarity")
def find_similar(
    given: GraphLike,
    options: SimilarityOptions,
    reading: ReadOptions,
    placement: Placement,
    job: JobSoFar | None = None,
    nodes: Ids | None = None,
    fallback_name: str = "features",
) -> Similarity:
    """Read node data, and link each node to its nearest neighbours. `nodes` are the graph's."""
    from gpu_bipolar._io.roles.features import load_features

    features = load_features(given, reading, options.id_column, nodes, fallback_name)
    name = features.name
    size = features.size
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
    found = nearest_neighbours(
        vectors, count, options.seed, placement, options.neighbour_search, job
    )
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
        details={
            "format": "similarity",
            "neighbours": count,
            "search": "exact" if found.recall is None else "approximate",
            "recall": 1.0 if found.recall is None else found.recall,
            "columns": features.understood(),
        },
    )
    network._origin = _origin(given, options, reading, network.details)
    network._features = features
    is_sparse = not isinstance(vectors, np.ndarray)
    network._is_revised = space.has_dense_counts or (is_sparse and found.recall is not None)
    return Similarity(network, space)
