"""The edges of a graph object or a graph format as a network, and any network's layers."""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Integers, each_array
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.network import Network, Pairs, join_pairs
from gpu_bipolar._io.columns.weights import (
    MOST_EXAMINED,
    account_for,
    match_flags,
    weigh,
    weights_by_name,
)
from gpu_bipolar._io.opened import EdgeList, number_names
from gpu_bipolar._io.options import Column, ReadOptions
from gpu_bipolar._io.vocabulary import simplify


class Layered(NamedTuple):
    """All edges as one network. If layers were asked for, each entry has the code of its own."""

    whole: Network
    names: Sequence[object] = ()
    codes: Integers | None = None
    keeps_nodes: bool = True  # Otherwise a layer has only the nodes of its own edges.

    def split(self) -> dict[str, Network]:
        whole = self.whole
        assert self.codes is not None
        order = np.argsort(self.codes, kind="stable")
        sizes = np.bincount(self.codes, minlength=len(self.names))
        layers = {}
        for name, rows in zip(self.names, np.split(order, np.cumsum(sizes)), strict=False):
            entries = each_array(itemgetter(rows), whole._pairs())
            ids = whole.nodes
            sides = whole._sides
            if not self.keeps_nodes:
                used, ends = np.unique(np.concatenate(entries[:2]), return_inverse=True)
                entries = Pairs(ends[: len(rows)], ends[len(rows) :], entries.weights)
                ids = ids[used]
                sides = None if sides is None else sides[used]
            layers[str(name)] = replace(
                whole, name=f"{whole.name}[{name}]", _entries=entries, _ids=ids, _sides=sides
            )
        return layers


def _attribute(edges: EdgeList, choice: Column) -> int:
    for spell in (str, simplify):
        matches = [at for at, name in enumerate(edges.header) if spell(name) == spell(choice)]
        if matches:
            return matches[0]
    listed = ", ".join(edges.header[:MOST_EXAMINED]) or "none"
    raise InputError(f"{edges.name} has no edge attribute {choice!r}; it has {listed}")


def _weights(edges: EdgeList, options: ReadOptions) -> tuple[Floats, dict[str, object]]:
    others = list(range(len(edges.attributes)))
    columns = []
    if options.weight is not None and options.weight != "none":
        columns = [_attribute(edges, options.weight)]
    flags = match_flags(edges, [at for at in others if at not in columns], options)
    others = [at for at in others if at not in flags]
    flags = flags if options.pair_role == "must_link" else []
    if options.weight is None:
        columns = weights_by_name(edges, others, is_graph=True)
    factors = [edges.weights(at) for at in columns + flags] or [np.ones(len(edges.rows))]
    if len(columns) > 1:  # An edge without a sign keeps that of its weight.
        is_unsigned = [sign is None for sign in edges.attributes[edges.title(columns[1])]]
        factors[1] = np.where(is_unsigned, factors[0], factors[1])
    unused = [at for at in others if at not in columns]
    return weigh(factors, has_flag=bool(flags)), {
        "weight": " × ".join(map(edges.title, columns + flags)) or None,
        "unused_attributes": list(map(edges.title, unused[:MOST_EXAMINED])),
        **account_for(edges, unused, options),
    }


def _with_layers(edges: EdgeList, choice: Column) -> EdgeList:
    """Take the layers from an edge attribute."""
    title = next((name for name in edges.header if simplify(name) == simplify(choice)), None)
    if title is None:
        raise InputError(f"{edges.name} has no layers, and no edge attribute {choice!r}")
    if any(value is None for value in edges.attributes[title]):
        raise InputError(f"{edges.name}: some edges have no {title}; give each its layer")
    names, codes = number_names(map(str, edges.attributes[title]))
    others = {name: edges.attributes[name] for name in edges.header if name != title}
    return replace(edges, attributes=others, layer_names=names, layer_codes=codes)


def layered_edges(edges: EdgeList, options: ReadOptions) -> Layered:
    if edges.kind in ("graph", "edge index"):
        options.allow_only(edges.name, "a graph object", ["weight", "layer"])
    if options.layer is None and len(edges.layer_names) > 1:
        warn(
            f"{edges.name}: its layers were pooled; `read_layers` (--layer layer) keeps them apart"
        )
    if options.layer is not None and edges.layer_codes is None:
        edges = _with_layers(edges, options.layer)
    weights, details = _weights(edges, options)
    pairs = Pairs(edges.rows, edges.columns, weights)
    codes = edges.layer_codes
    directed = bool(np.any(edges.directed))
    if directed and not np.all(edges.directed):
        back = np.flatnonzero(~np.asarray(edges.directed) & (edges.rows != edges.columns))
        pairs = join_pairs([pairs, Pairs(edges.columns[back], edges.rows[back], weights[back])])
        codes = None if codes is None else np.concatenate([codes, codes[back]])
    network = Network(
        edges.name,
        pairs,
        edges.ids,
        _undirected=not directed,
        _from_text=edges.from_text,
        _sorted_ids=edges.sorted_ids,
        details={"format": edges.kind, "directed": directed, **details},
        _sides=edges.sides,
    )
    return Layered(network, edges.layer_names, codes)
