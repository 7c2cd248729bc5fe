"""The functions that NetworkX dispatches to, with its arguments and conventions."""

import inspect
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from operator import methodcaller
from random import Random
from typing import Any, TypeAlias

import networkx as nx
import numpy as np

from cpu_fallback.contracts.arrays import Floats, Ids, Int32s, Integers
from gpu_bipolar._api.cluster import cluster
from gpu_bipolar._api.metrics import modularity
from gpu_bipolar._common.foreign import GraphObject
from gpu_bipolar._common.labels import as_sets
from gpu_bipolar._common.network import Network, Pairs
from gpu_bipolar._common.node_ids import object_array
from gpu_bipolar._common.options import Method, ObjectiveName

# Origin: the default of NetworkX's Louvain.
_THRESHOLD = 1e-7
_THETA = 0.01  # and that of its Leiden
# Leiden has `metric` from NetworkX 3.7 on, where the default is the constant Potts model.
_METRIC = inspect.signature(nx.community.leiden_communities).parameters.get("metric")
_DEFAULT_METRIC = "modularity" if _METRIC is None else _METRIC.default


@dataclass
class Converted:
    """Every arc, or every undirected edge from both ends and a loop once."""

    __networkx_backend__ = "gpu_bipolar"

    nodes: Ids
    rows: Int32s
    columns: Int32s
    weights: dict[Hashable, Floats]  # by attribute
    directed: bool
    parallel: bool

    def is_directed(self) -> bool:
        return self.directed

    def is_multigraph(self) -> bool:
        return self.parallel

    def network(self, weight: Hashable) -> Network:
        if weight is not None:
            weights = self.weights.get(weight)
        else:
            weights = None
        if weights is None:
            weights = np.ones(len(self.rows))
        if not (np.isfinite(weights).all() and weights.min(initial=0) >= 0):
            raise NotImplementedError("gpu_bipolar takes finite weights that are not negative")
        if not self.directed:  # a loop counts twice in a degree
            weights = np.where(self.rows == self.columns, 2 * weights, weights)
        matrix = Pairs(self.rows, self.columns, weights).to_csr(len(self.nodes))
        return Network("the graph", matrix, None, _is_matrix=True)


def convert(graph: GraphObject, defaults: Mapping[Hashable, object] | None) -> Converted:
    """Keep the edge attributes that have `defaults`, or with None all of them."""
    if len(graph):
        ids, rows = zip(*graph.adjacency(), strict=True)
    else:
        ids = ()
        rows = ()
    places = {node: place for place, node in enumerate(ids)}
    lengths = np.fromiter(map(len, rows), np.int64, len(rows))
    firsts = np.repeat(np.arange(len(ids), dtype=np.int32), lengths)
    seconds = np.fromiter(map(places.__getitem__, chain.from_iterable(rows)), np.int32, len(firsts))
    records: list[Any] = []
    if defaults != {} or graph.is_multigraph():
        records = list(chain.from_iterable(row.values() for row in rows))
    if graph.is_multigraph():
        counts = np.fromiter(map(len, records), np.int64, len(records))
        firsts = np.repeat(firsts, counts)
        seconds = np.repeat(seconds, counts)
        records = list(chain.from_iterable(keyed.values() for keyed in records))
    weights = {}
    if defaults is None:
        defaults = dict.fromkeys(chain.from_iterable(records), 1)
    for name, default in defaults.items():
        values = map(methodcaller("get", name, default), records)
        try:
            weights[name] = np.fromiter(values, float, len(records))
        except (TypeError, ValueError):
            weights[name] = np.full(len(records), np.nan)  # declined, if it is ever used
    return Converted(
        object_array(ids), firsts, seconds, weights, graph.is_directed(), graph.is_multigraph()
    )


Communities: TypeAlias = list[set[Any]]


def convert_from_nx(
    graph: GraphObject,
    edge_attrs: Mapping[Hashable, object] | None = None,
    preserve_edge_attrs: bool = False,
    **_: object,
) -> Converted:
    return convert(graph, None if preserve_edge_attrs else edge_attrs or {})


def convert_to_nx(result: object, name: str | None = None) -> object:
    if not isinstance(result, Converted):
        return result
    graph = nx.MultiDiGraph() if result.parallel else nx.DiGraph()
    nodes = result.nodes.tolist()
    graph.add_nodes_from(nodes)
    columns: list[Any] = [result.rows, result.columns, *result.weights.values()]
    for first, second, *values in zip(*(column.tolist() for column in columns), strict=True):
        attributes = dict(zip(result.weights, values, strict=True))
        graph.add_edges_from([(nodes[first], nodes[second], attributes)])
    if result.directed:
        return graph
    return graph.to_undirected()


def can_run(name: str, args: Sequence[object], kwargs: Mapping[str, object]) -> bool | str:
    """Return True, or the reason to decline."""
    theirs = inspect.signature(getattr(nx.community, name))
    ours = inspect.signature(globals()[name])
    # A later NetworkX may add an argument whose default already changes the objective.
    unknown = {*theirs.parameters, *kwargs} - {*ours.parameters, "backend", "backend_kwargs"}
    if unknown:
        return f"it does not know the arguments {', '.join(sorted(unknown))}"
    given: dict[str, Any] = ours.bind(*args, **kwargs).arguments
    if callable(given.get("weight")):
        return "weight must name an attribute"
    if given.get("metric", "cpm") not in ("cpm", "modularity"):
        return "metric must be cpm or modularity"
    if given.get("theta", _THETA) != _THETA:
        return "its refinement is greedy, so theta does not apply"
    return bool(0 <= given.get("resolution", 1) <= 1e100) or "resolution must not be negative"


def _seed_number(seed: Random | int | None) -> int:
    """NetworkX wraps NumPy's generators, not always with all the methods of Python's."""
    generator = nx.utils.create_py_random_state(seed)
    if isinstance(generator, Random):
        return generator.getrandbits(63)
    return int(generator.random() * 2**53)


def _levels(
    graph: Converted,
    method: Method,
    weight: Hashable,
    resolution: float,
    threshold: float | None,
    seed: Random | int | None,
    metric: str = "modularity",
) -> Iterator[Integers]:
    """Cluster now, so that a refusal comes at the call. Return the levels as NetworkX would."""
    network = graph.network(weight)
    objective: ObjectiveName = "directed" if graph.directed else "modularity"
    if metric == "cpm":
        # It is linear in the weights, so the mean of the two directions gives the same value.
        objective = "cpm"
    number = _seed_number(seed)
    part = cluster(network, objective=objective, method=method, resolution=resolution, seed=number)

    def quality(labels: Integers) -> float:
        return modularity(network, labels, objective=objective, resolution=resolution)

    def until_little_is_gained(threshold: float) -> Iterator[Integers]:
        before = quality(np.arange(len(graph.nodes)))
        for labels in part.levels[:-1]:
            after = quality(labels)
            if after <= before:
                continue  # Later moves have cut this level's merges apart.
            yield labels
            if after - before <= threshold:
                return
            before = after
        yield part.labels

    if threshold is None:
        return iter(part.levels)
    return until_little_is_gained(threshold)


def _last(graph: Converted, levels: Iterator[Integers], max_level: int | None) -> Communities:
    if max_level is not None and max_level <= 0:
        raise ValueError("max_level argument must be a positive integer or None")
    *_, labels = islice(levels, max_level)
    return as_sets(graph.nodes, labels)


def louvain_partitions(
    G: Converted,
    weight: Hashable = "weight",
    resolution: float = 1,
    threshold: float = _THRESHOLD,
    seed: Random | int | None = None,
) -> Iterator[Communities]:
    levels = _levels(G, "louvain", weight, resolution, threshold, seed)
    return (as_sets(G.nodes, labels) for labels in levels)


def louvain_communities(
    G: Converted,
    weight: Hashable = "weight",
    resolution: float = 1,
    threshold: float = _THRESHOLD,
    max_level: int | None = None,
    seed: Random | int | None = None,
) -> Communities:
    return _last(G, _levels(G, "louvain", weight, resolution, threshold, seed), max_level)


def leiden_partitions(
    G: Converted,
    weight: Hashable = "weight",
    resolution: float = 1,
    seed: Random | int | None = None,
    metric: str = _DEFAULT_METRIC,
    theta: float = _THETA,
) -> Iterator[Communities]:
    levels = _levels(G, "leiden", weight, resolution, None, seed, metric)
    return (as_sets(G.nodes, labels) for labels in levels)


def leiden_communities(
    G: Converted,
    weight: Hashable = "weight",
    resolution: float = 1,
    max_level: int | None = None,
    seed: Random | int | None = None,
    metric: str = _DEFAULT_METRIC,
    theta: float = _THETA,
) -> Communities:
    return _last(G, _levels(G, "leiden", weight, resolution, None, seed, metric), max_level)
