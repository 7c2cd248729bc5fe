"""Similarity matrices, which have a value for most pairs, as networks of their strong ties."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cpu_fallback.protocol import Backend
from cpu_fallback.rows import pieces
from cpu_fallback.scipy_csr import from_scipy
from cpu_fallback.structures import Csr, each_array
from gpu_bipolar._inputs.multiplex import Layer, Multiplex

_THINNED_FROM = 100  # nodes
_KEPT_TIES = 20  # for each node
_BLOCK_CELLS = 1 << 20


def _strongest(backend: Backend, matrix: Csr) -> Csr:
    """Keep the positive pairs that are among the strongest for either end.

    A pair weighs what it has above the best value that its end leaves out. Equal values stand
    or fall together, so the order of the nodes cannot matter.
    """
    xp, size, (offsets, columns, values) = backend.xp, matrix.size, matrix
    rows = xp.searchsorted(offsets, xp.arange(len(columns)), side="right") - 1
    values, floors = xp.where(rows == columns, 0.0, values), xp.zeros(size)
    bounds = backend.download(offsets)
    for first, last in pieces(size * np.arange(size + 1), _BLOCK_CELLS):
        span = slice(bounds[first], bounds[last])
        if span.stop > span.start:
            block = xp.zeros((last - first, size))
            block[rows[span] - first, columns[span]] = values[span]
            least = xp.sort(block, axis=1)[:, -_KEPT_TIES, None]
            floors[first:last] = xp.where(block < least, xp.maximum(block, 0.0), 0.0).max(axis=1)
    values -= xp.minimum(floors[rows], floors[columns])
    kept = xp.flatnonzero(values > 0)
    return Csr(xp.searchsorted(kept, offsets), columns[kept], values[kept])


def _density(matrix: Csr) -> float:
    """Give the share of pairs that have a value, among the nodes that have any; 0 for few."""
    described = len(np.flatnonzero(matrix.offsets[1:] != matrix.offsets[:-1]))
    return len(matrix.values) / described**2 if described > _THINNED_FROM else 0.0


def _with_matrix(backend: Backend, layer: Layer, given: Csr) -> Layer:
    matrix = each_array(backend.upload, given)
    smallest, largest = backend.extremes(matrix.values)
    return replace(layer, matrix=matrix, smallest=smallest, largest=largest)


def thin(multiplex: Multiplex) -> Multiplex:
    """Reduce each layer that is a similarity matrix rather than a network to its strong ties."""
    backend, layers, notes = multiplex.backend, list(multiplex.layers), list(multiplex.notes)
    for number, layer in enumerate(multiplex.layers):
        density, graph_thinned = _density(layer.matrix), layers[0] is not multiplex.layers[0]
        if layer.role != "negative" and layer.largest > 0 and density > 0.5:
            strongest = _strongest(backend, layer.matrix)
            if len(strongest.values) < len(layer.matrix.values) - strongest.size:
                layers[number] = _with_matrix(backend, layer, strongest)
                notes.append(
                    f"{layer.name}: most pairs have a value, so it was thinned to each node's "
                    f"{_KEPT_TIES} strongest positive ties"
                )
        elif layer.role == "negative" and graph_thinned and density > 0.25:
            nothing = from_scipy(sparse.csr_array((layer.matrix.size,) * 2))
            layers[number] = _with_matrix(backend, layer, nothing)
            notes.append(
                f"{layer.name}: set aside, as it names the unlike pairs of a similarity matrix, "
                "which thinning the graph has parted already"
            )
    return replace(multiplex, layers=layers, notes=notes)
