"""The weight that each layer has inside the communities, and across them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Integers
from cpu_fallback.rows import offsets_of, pieces
from gpu_bipolar._inputs.multiplex import Layer, Multiplex
from gpu_bipolar._results.matrices import symmetric_layers
from gpu_bipolar._results.record import Record

if TYPE_CHECKING:
    import pyarrow as pa


class _NodeWeights(NamedTuple):
    """Absolute weights by node. Row 0 has those that attract, and row 1 those that repel."""

    across: Floats
    inside: Floats
    loops: Floats


def _weights_by_layer(given: Multiplex, labels: Integers) -> Iterator[tuple[Layer, _NodeWeights]]:
    labels = labels.astype(np.int32)
    for layer, matrix in zip(given.layers, symmetric_layers(given), strict=True):
        if not layer.is_given:
            continue
        sums = np.zeros((3, 2, matrix.size))
        for first, last in pieces(matrix.offsets):
            span = slice(matrix.offsets[first], matrix.offsets[last])
            count = last - first
            rows = np.repeat(np.arange(count), np.diff(matrix.offsets[first : last + 1]))
            columns = matrix.indices[span]
            weights = matrix.values[span]
            is_inside = labels.take(columns) == labels[first:last].take(rows)
            places = is_inside.astype(np.int8) + (columns == rows + first)
            repels = (weights < 0) | (layer.role == "negative")
            cells = (2 * places + repels).astype(np.int64) * count + rows
            sums[..., first:last] = np.bincount(cells, np.abs(weights), 6 * count).reshape(3, 2, -1)
        yield layer, _NodeWeights(*sums)


class Cohesion(NamedTuple):
    """Loops are left out. The first two add up the layers that attract, each with a total of 1."""

    inside: Floats  # by node
    total: Floats  # by node
    shares_inside: dict[tuple[str, bool], float]  # by a layer's name, and whether its edges attract


def cohesion_of(part: Record, labels: Integers) -> Cohesion:
    """Sum the weights of a result's layers. Without its inputs, all sums are zero."""
    found = Cohesion(np.zeros(len(labels)), np.zeros(len(labels)), {})
    if not part._has_inputs:
        return found
    for layer, (across, inside, _) in _weights_by_layer(part._data()[0], labels):
        both = inside + across
        totals = [float(total) or 1 for total in both.sum(axis=1)]
        for row, attracts in enumerate((True, False)):
            found.shares_inside[layer.name, attracts] = inside[row].sum() / totals[row]
        if not part._was_set_aside(layer):
            found.inside[:] += inside[0] / totals[0]
            found.total[:] += both[0] / totals[0]
    return found


def weight_per_member(given: Multiplex, labels: Integers, name: str) -> Floats | None:
    """Return the mean weight by which a layer links a node to its community; None for no layer."""
    named = [layer for layer in given.given_layers if layer.name == name]
    if not named:
        return None
    _, weights = next(_weights_by_layer(replace(given, layers=named), labels))
    return np.bincount(labels, weights.inside.sum(axis=0)) / np.bincount(labels)


def by_centrality(labels: Integers, inside: Floats) -> tuple[Integers, Integers]:
    """Order the nodes by community and falling weight inside. Also return each one's rank there."""
    order = np.lexsort((-inside, labels))
    return order, np.arange(len(order)) - offsets_of(np.bincount(labels))[labels[order]]


def summarise(given: Multiplex, labels: Integers, ids: Integers) -> "pa.Table":
    """Total each layer's weight inside and across each community."""
    import pyarrow as pa

    sizes = np.bincount(labels)
    sums = np.zeros((4, len(sizes), len(given.given_layers)))
    for at, (_, (across, inside, loops)) in enumerate(_weights_by_layer(given, labels)):
        inside = (inside + loops) / 2  # Both of its endpoints have counted an edge.
        for column, weights in enumerate([inside[0], across[0], inside[1], across[1]]):
            sums[column, :, at] = np.bincount(labels, weights)
    communities, layers = np.divmod(np.arange(sums[0].size), len(given.given_layers))
    names = ("positive_inside", "positive_across", "negative_inside", "negative_across")
    return pa.table(
        {
            "community": ids[communities],
            "size": sizes[communities],
            "source": pa.array([layer.name for layer in given.given_layers]).take(layers),
            **{name: column.ravel() for name, column in zip(names, sums, strict=True)},
        }
    )
