"""How each layer sits with the communities, from a bounded sample of its entries."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Integers, each_array
from gpu_bipolar._common.network import Pairs, pairs_of
from gpu_bipolar._inputs.multiplex import Layer
from gpu_bipolar._results.record import Record

# Origin: guesses, which keep the report quick and short.
_SAMPLED = 1 << 21  # entries of all layers
_FEWEST_SAMPLED = 1 << 15  # entries of one
_LISTED = 5


class Evidence(NamedTuple):
    """One sign of one layer. Its weights are positive."""

    name: str
    layer: str
    attracts: bool
    edges: Pairs  # without loops
    sampled: bool
    is_of_graph: bool
    was_set_aside: bool


class Dissent(NamedTuple):
    first: int
    second: int
    weight: float


def _sample(layer: Layer, most: int) -> tuple[Pairs, bool]:
    matrix = layer.on_host()
    if len(matrix.values) <= most:
        return pairs_of(matrix), False
    step = len(matrix.values) // most + 1
    at = np.arange(0, len(matrix.values) - step + 1, step)
    at += np.random.default_rng(0).integers(step, size=len(at))
    rows = np.searchsorted(matrix.offsets, at, side="right") - 1
    return Pairs(rows, matrix.indices[at], matrix.values[at]), True


def gather_evidence(part: Record) -> list[Evidence]:
    given = part._data()[0]
    found = []
    for layer in given.given_layers:
        pairs, sampled = _sample(layer, max(_SAMPLED // len(given.layers), _FEWEST_SAMPLED))
        signs = [sign for sign in (1, -1) if (sign * pairs.weights > 0).any()]
        for sign in signs:
            kept = (sign * pairs.weights > 0) & (pairs.rows != pairs.columns)
            rows, columns, weights = each_array(lambda column, kept=kept: column[kept], pairs)
            suffix = ""
            if -1 in signs:
                suffix = " (positive)" if sign > 0 else " (negative)"
            attracts = sign > 0 and layer.role != "negative"
            edges = Pairs(rows, columns, sign * weights)
            name = layer.name + suffix
            facts = sampled, layer.role == "graph", part._was_set_aside(layer)
            found.append(Evidence(name, layer.name, attracts, edges, *facts))
    return [layer for layer in found if len(layer.edges.rows)]


def _heaviest(first: Integers, second: Integers, weights: Floats) -> list[Dissent]:
    keys = np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)
    keys, cells = np.unique(keys, return_inverse=True)
    sums = np.bincount(cells, weights)
    top = np.argsort(-sums, kind="stable")[:_LISTED]
    return [Dissent(int(keys[at] >> 32), int(keys[at] & 0xFFFFFFFF), sums[at]) for at in top]


def dissent(layer: Evidence, labels: Integers) -> tuple[list[Dissent], list[Dissent]]:
    """Find where a layer disagrees most: by community, in shares of its weight, and by node."""
    rows, columns, weights = layer.edges
    against = (labels[rows] == labels[columns]) != layer.attracts
    rows = rows[against]
    columns = columns[against]
    weights = weights[against]
    by_community = _heaviest(labels[rows], labels[columns], weights / layer.edges.weights.sum())
    return by_community, _heaviest(rows, columns, weights)


def block_weights(edges: Pairs, labels: Integers, count: int) -> Floats:
    """Return the shares of weight among the first communities; the last block holds all others."""
    first, second = (np.minimum(labels[ends], count - 1) for ends in edges[:2])
    cells = np.bincount(first * count + second, edges.weights, count * count).reshape(count, count)
    return (cells + cells.T) / (2 * cells.sum())
