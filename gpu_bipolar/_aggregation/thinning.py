"""Layers with fewer pairs: without loops, without the weak edges of a similarity matrix, or with
some pairs held out. Each row is rewritten on its own, so a matrix may be in shards.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Int64s
from cpu_fallback.contracts.backend import Backend, MatrixKernels
from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.contracts.rules import GOLDEN, mix
from cpu_fallback.rows import pieces
from gpu_bipolar._aggregation.problem import uniform_level
from gpu_bipolar._inputs.multiplex import Layer, Multiplex

# Origin of these four: guesses, checked on the labelled sets that are similarity matrices.
_THINNED_FROM = 100  # nodes
_KEPT_EDGES = 20  # for each node
_DENSE_POSITIVE = 0.5  # fraction of the pairs that have a value
_DENSE_NEGATIVE = 0.25

_BLOCK_CELLS = 1 << 20  # sorted at a time


def _rows_of_entries(backend: MatrixKernels, matrix: Csr) -> Int64s:
    entries = backend.xp.arange(len(matrix.indices))
    return backend.xp.searchsorted(matrix.offsets, entries, side="right") - 1


def _selected(backend: MatrixKernels, matrix: Csr, is_kept: Bools) -> Csr:
    kept = backend.xp.flatnonzero(is_kept)
    offsets = backend.xp.searchsorted(kept, matrix.offsets)
    return Csr(offsets, matrix.indices[kept], matrix.values[kept])


def _without_loops(backend: MatrixKernels, matrix: Csr) -> Csr:
    return _selected(backend, matrix, _rows_of_entries(backend, matrix) != matrix.indices)


def _emptied(backend: MatrixKernels, matrix: Csr) -> Csr:
    return Csr(backend.xp.zeros_like(matrix.offsets), matrix.indices[:0], matrix.values[:0])


def _floors(backend: MatrixKernels, matrix: Csr) -> Floats:
    """Return each row's best value that is not among its strongest.

    Equal values stand or fall together, so the order of the nodes cannot matter.
    """
    xp = backend.xp
    size = matrix.size
    rows = _rows_of_entries(backend, matrix)
    bounds = backend.download(matrix.offsets)
    floors = xp.zeros(size)
    for first, last in pieces(size * np.arange(size + 1), _BLOCK_CELLS):
        span = slice(bounds[first], bounds[last])
        if span.stop > span.start:
            block = xp.zeros((last - first, size))
            block[rows[span] - first, matrix.indices[span]] = matrix.values[span]
            least = xp.sort(block, axis=1)[:, -_KEPT_EDGES, None]
            floors[first:last] = xp.where(block < least, xp.maximum(block, 0.0), 0.0).max(axis=1)
    return floors


def _above_floors(floors: Floats, backend: MatrixKernels, matrix: Csr) -> Csr:
    """Weigh each pair by what it has above the lower floor of its two ends."""
    floors = backend.upload(floors)
    rows = _rows_of_entries(backend, matrix)
    values = matrix.values - backend.xp.minimum(floors[rows], floors[matrix.indices])
    return _selected(backend, matrix._replace(values=values), values > 0)


def _rewritten(
    backend: MatrixKernels, layer: Layer, rewrite: Callable[[MatrixKernels, Csr], Csr]
) -> Layer:
    matrix = backend.rewrite_rows(layer.matrix, rewrite)
    smallest, largest = backend.extremes(matrix.values)
    return replace(layer, matrix=matrix, smallest=smallest, largest=largest)


def _count_loops(backend: Backend, matrix: Csr) -> int:
    if not len(matrix.values):
        return 0
    return backend.loop_weight(uniform_level(backend, matrix.offsets, matrix.indices, 1))


def _density(backend: Backend, matrix: Csr) -> float:
    """Return the share of pairs that have a value, among the nodes that have any; 0 for few."""
    described = len(backend.positions_above(backend.degrees(matrix.offsets, matrix.indices), 0))
    if not (described > _THINNED_FROM):
        return 0.0
    return len(matrix.values) / described**2


class Thinned(NamedTuple):
    multiplex: Multiplex
    set_aside: list[str]  # a message for each layer that was emptied


def thin(multiplex: Multiplex) -> Thinned:
    """Drop loops, and reduce each similarity matrix to a network of its strong edges."""
    backend = multiplex.backend
    layers: list[Layer] = []
    notes = list(multiplex.notes)
    set_aside = []
    is_graph_thinned = False
    for layer in multiplex.layers:
        loops = _count_loops(backend, layer.matrix)
        if loops:
            # A loop lies inside a community whatever the labels, so it would count as agreement.
            layer = _rewritten(backend, layer, _without_loops)
            notes.append(f"{layer.name}: its {loops:,} loops were left out")
        density = _density(backend, layer.matrix)
        if layer.role != "negative" and layer.largest > 0 and density > _DENSE_POSITIVE:
            floors = backend.measure_rows(layer.matrix, _floors)
            strongest = _rewritten(backend, layer, partial(_above_floors, floors))
            if len(strongest.matrix.values) < len(layer.matrix.values):
                layer = strongest
                is_graph_thinned |= layer.role == "graph"
                notes.append(
                    f"{layer.name}: most pairs have a value, so it was thinned to each node's "
                    f"{_KEPT_EDGES} strongest positive edges"
                )
        elif layer.role == "negative" and is_graph_thinned and density > _DENSE_NEGATIVE:
            layer = _rewritten(backend, layer, _emptied)
            set_aside.append(
                f"{layer.name}: set aside, as it names the unlike pairs of a similarity matrix, "
                "which thinning the graph has separated already"
            )
        layers.append(layer)
    return Thinned(replace(multiplex, layers=layers, notes=notes), set_aside)


class Fold(NamedTuple):
    """One of `total` equal parts of all pairs of nodes, drawn by a hash."""

    key: int
    number: int
    total: int


def _by_fold(fold: Fold, inside: bool, backend: MatrixKernels, matrix: Csr) -> Csr:
    xp = backend.xp
    rows = _rows_of_entries(backend, matrix)
    pairs = xp.minimum(rows, matrix.indices) << 32 | xp.maximum(rows, matrix.indices)
    hashes = mix(pairs.astype(np.uint64) * GOLDEN + np.uint64(fold.key))
    is_in_fold = hashes % np.uint64(fold.total) == np.uint64(fold.number)
    return _selected(backend, matrix, is_in_fold if inside else ~is_in_fold)


def pairs_by_fold(multiplex: Multiplex, fold: Fold, *, inside: bool) -> Multiplex:
    """Keep in every layer the pairs of a fold, or else all the others.

    The layers keep their former extremes, so that each has the same signs and scale as before.
    """
    rewrite = partial(_by_fold, fold, inside)
    layers = [
        replace(layer, matrix=multiplex.backend.rewrite_rows(layer.matrix, rewrite))
        for layer in multiplex.layers
    ]
    return replace(multiplex, layers=layers)
