"""NetworkX's graphs in the form that the backend keeps, and NetworkX caches."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import chain
from operator import methodcaller
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Ids, Int32s
from gpu_bipolar._common.foreign import GraphObject
from gpu_bipolar._common.network import Network, Pairs
from gpu_bipolar._common.node_ids import object_array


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
