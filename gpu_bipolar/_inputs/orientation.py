"""What directed and bipartite modularity need of a layer before it is made symmetric."""

import math
from dataclasses import replace

import numpy as np

from cpu_fallback.components import components
from cpu_fallback.contracts.arrays import Bools, Floats, Ids, Int64s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Blend, Combined, Csr
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.network import Sides, pairs_of
from gpu_bipolar._common.node_ids import examples, plain
from gpu_bipolar._common.totals import totals_of
from gpu_bipolar._inputs.multiplex import Layer

_TWO_MODE_ADVICE = (
    'If the two ends number their nodes separately, read it with format="bipartite" '
    '(--format bipartite) for an edge list, or "two-mode" for a matrix'
)


def _row_sums(backend: Backend, matrix: Csr, scale: float) -> Int64s:
    """Sum as integers, so that every backend gets the same."""
    nothing = backend.upload(np.empty(0))
    pairs = Combined(matrix.offsets, matrix.indices, [matrix.values, nothing, nothing])
    return backend.quantise(pairs, Blend(scale, 0.0, 0.0, 0.0), "all").masses[:, 0].copy()


def _ties(backend: Backend, layer: Layer, matrix: Csr) -> tuple[Integers, Integers]:
    if backend.name == "dask":
        raise InputError(
            f"{layer.name} has nodes at both ends of its edges. In shards, every edge of a "
            "bipartite graph must go from the first side to the second"
        )
    rows, columns, weights = pairs_of(matrix)
    return rows[weights != 0], columns[weights != 0]


def _coloured(name: str, rows: Integers, columns: Integers, nodes: Ids) -> Sides:
    """Find the sides from the edges alone. The first side has more of the first ends."""
    size = len(nodes)
    # Each node has two copies, and each edge joins unlike ones.
    ends = np.array([np.append(rows, rows + size), np.append(columns + size, columns)])
    colour, opposite = components(2 * size, ends).reshape(2, size)
    odd = colour == opposite
    if odd.any():
        raise InputError(
            f"{name} is not bipartite: there is a loop or a cycle of odd length among the nodes "
            f"{examples(nodes[odd])}. {_TWO_MODE_ADVICE}"
        )
    firsts = np.bincount(colour[rows], minlength=2 * size)
    second = (firsts[colour] < firsts[opposite]) | (
        (firsts[colour] == firsts[opposite]) & (colour > opposite)
    )
    pieces = len(np.unique(np.minimum(colour, opposite)[rows]))
    if pieces > 1:
        warn(
            f"{name} is in {pieces:,} pieces and does not say which side each node is on, so "
            "each piece's sides were guessed. List every edge from the first side to the second, "
            "or give the nodes of a graph object the attribute `bipartite`"
        )
    return np.where(firsts[colour] + firsts[opposite] > 0, second, -1).astype(np.int8)


def _sides(
    backend: Backend, layer: Layer, matrix: Csr, starts: Bools, ends: Bools, nodes: Ids
) -> Sides:
    """Return the sides: as declared, or by the ends that nodes are at, or by colouring."""
    declared = layer.sides
    if declared is None:
        if layer.rule != "undirected" and not (starts & ends).any():
            return np.where(starts | ends, ends, -1).astype(np.int8)
        return _coloured(layer.name, *_ties(backend, layer, matrix), nodes)
    if (declared[starts] != 0).any() or (declared[ends] != 1).any():
        rows, columns = _ties(backend, layer, matrix)
        wrong = np.flatnonzero(declared[rows] == declared[columns])
        if len(wrong):
            pair = plain(nodes[rows[wrong[0]]]), plain(nodes[columns[wrong[0]]])
            raise InputError(f"{layer.name} is not bipartite: {pair!r} joins two nodes of one side")
    return declared


def oriented(backend: Backend, layer: Layer, listed: Csr, nodes: Ids) -> Layer:
    """Add the outflow, and any sides, to a symmetric layer; `listed` is its matrix as given."""
    totals = totals_of(backend, listed.values)
    if totals.smallest < 0:
        raise InputError(
            f"{layer.name} has negative weights, which the {layer.orientation} objective cannot "
            "take; give those edges as a negative source"
        )
    scale = math.ldexp(1.0, 60 - math.frexp(totals.positive)[1])
    leaving, entering = (
        _row_sums(backend, direction, scale) for direction in (listed, backend.transpose(listed))
    )
    if layer.orientation == "directed":
        return replace(layer, outflow=(leaving - entering) / scale)
    starts = backend.download(leaving > 0)
    ends = backend.download(entering > 0)
    sides = _sides(backend, layer, listed, starts, ends, nodes)
    signs: Floats = backend.upload(1.0 - 2.0 * (sides == 1))
    return replace(
        layer, sides=sides, outflow=signs * _row_sums(backend, layer.matrix, scale) / scale
    )
