"""Check the layers and make them symmetric, on a backend."""

import math
from dataclasses import replace

import numpy as np

from cpu_fallback.contracts.arrays import Ids
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Csr, Formula, MatrixStats
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.network import check_indices, check_weights, pairs_of
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.multiplex import UNSIGNED_ROLES, Layer, Multiplex
from gpu_bipolar._inputs.orientation import oriented

ADDING_RULES = ("sum", "undirected", "directed")
# Under these, a pair that is listed once keeps its weight.
KEEPING_RULES = ("listed", *ADDING_RULES)

RULES = {
    "mean": Formula(lambda xp, x: ([x[0] * 0.5 + x[1] * 0.5], None)),
    "sum": Formula(lambda xp, x: ([x[0] + x[1]], None)),
    "undirected": Formula(lambda xp, x: ([x[0] + x[1]], None)),
    "directed": Formula(lambda xp, x: ([x[0] + x[1]], None)),
    "max": Formula(lambda xp, x: ([xp.maximum(x[0], x[1])], None)),
    "min": Formula(lambda xp, x: ([xp.minimum(x[0], x[1])], None)),
    # fmin and fmax pass over the NaN of a direction that is not listed.
    "listed": Formula(
        lambda xp, x: ([xp.fmin(x[0], x[1]) * 0.5 + xp.fmax(x[0], x[1]) * 0.5], None), np.nan
    ),
}
RULE_NOTES = {
    "mean": "made symmetric as (X + Xᵀ)/2",
    "sum": "both directions of a pair were added",
    "undirected": "undirected, with parallel edges added",
    "listed": "repeated rows were added, and any two directions of a pair averaged",
    "directed": "directed, with parallel edges added",
    "max": "each pair took the larger of its two directions",
    "min": "each pair took the smaller of its two directions",
}


# Beyond these, the factor that turns weights into integers could overflow.
_SMALLEST_PEAK = 1e-200
_LARGEST_PEAK = 1e200


def checked(backend: Backend, layer: Layer, nodes: Ids) -> tuple[Csr, MatrixStats]:
    """Bring a layer to the backend with its rows sorted, and refuse weights that cannot be used."""
    matrix = None
    if layer.pending is not None:
        matrix = backend.assemble(layer.pending)
    if matrix is None:
        matrix = backend.upload_matrix(layer.on_host())
    stats = backend.inspect(matrix)
    if not stats.canonical:
        pairs = pairs_of(matrix)
        check_indices(layer.name, pairs.columns, matrix.size)
        matrix = backend.upload_matrix(pairs.to_csr(matrix.size))
        stats = backend.inspect(matrix)
    unsigned = layer.role in UNSIGNED_ROLES
    peak = max(stats.largest, -stats.smallest)
    finite = math.isfinite(stats.largest) and math.isfinite(stats.smallest)
    if not finite or (unsigned and stats.smallest < 0):
        check_weights(layer.name, pairs_of(matrix), nodes, unsigned=unsigned)
    if peak and not _SMALLEST_PEAK <= peak <= _LARGEST_PEAK:
        raise InputError(
            f"{layer.name}: its largest weight is {peak:g}; rescale the weights so that it lies "
            f"between {_SMALLEST_PEAK:g} and {_LARGEST_PEAK:g}"
        )
    return matrix, stats


@timed("symmetrise")
def symmetrise(given: Multiplex, backend: Backend) -> Multiplex:
    """Return the same layers, checked and symmetric, where the kernels run."""
    layers = []
    notes = []
    for layer in given.layers:
        matrix, stats = checked(backend, layer, given.nodes)
        listed = matrix if layer.orientation else None
        smallest = stats.smallest
        largest = stats.largest
        is_mirrored = layer.mirrored_edges is not None
        needs_rule = is_mirrored or layer.rule in ADDING_RULES or not stats.symmetric
        given_entries = layer.mirrored_edges or len(matrix.values)
        if needs_rule and not is_mirrored:
            matrix = backend.mirror(matrix, RULES[layer.rule])
            smallest, largest = backend.extremes(matrix.values)
            is_erased = (stats.smallest or stats.largest) and not (smallest or largest)
            if is_erased and layer.rule in ("min", "max"):
                warn(
                    f"{layer.name} has no weight left once it is symmetric: "
                    f"{RULE_NOTES[layer.rule]}. Choose another rule with symmetrize"
                )
        # If each pair is listed once and keeps its weight, the rule has made no choice.
        is_plain = layer.rule in KEEPING_RULES and len(matrix.values) == 2 * given_entries
        if needs_rule and not is_plain:
            notes.append(f"{layer.name}: {RULE_NOTES[layer.rule]}")
        layer = replace(layer, matrix=matrix, smallest=smallest, largest=largest, pending=None)
        layers.append(layer if listed is None else oriented(backend, layer, listed, given.nodes))
    return replace(given, layers=layers, notes=notes + given.notes, backend=backend)
