"""Turn the measures among a call's sources into layers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from cpu_fallback.arrays import Integers
from cpu_fallback.scipy_csr import from_scipy
from gpu_bipolar._association.analysis import SAMPLE, Analysis
from gpu_bipolar._association.options import ShapleyOptions
from gpu_bipolar._association.results import AssociatedGraph
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.network import Network, pairs_of
from gpu_bipolar._common.pairs import distinct_pairs, symmetric_matrix
from gpu_bipolar._inputs.align import make_layer
from gpu_bipolar._inputs.multiplex import Layer, Multiplex, Source
from gpu_bipolar.measures._base import Measure

_DENSE_WORK = 1 << 21  # pairs of a measure that are all evaluated: about 2,000 players


def _scaled_network(name: str, matrix: sparse.csr_array, measure: Measure) -> Network:
    """D shrinks as n grows, so F is divided by its maximum."""
    entries = from_scipy(matrix)
    entries = entries._replace(values=entries.values / (entries.values.max(initial=0) or 1))
    return Network(name, entries, measure._ids, _is_matrix=True, _from_text=measure._from_text)


def _stored_pairs(layers: list[Layer], positions: Integers, size: int) -> tuple[Integers, Integers]:
    """Give the pairs of players that some layer stores."""
    players = np.full(size, -1, np.int32)
    players[positions] = np.arange(len(positions))
    ends = []
    for layer in layers:
        rows, columns, weights = pairs_of(layer.matrix)
        rows, columns = players[rows], players[columns]
        kept = (rows >= 0) & (columns >= 0) & (weights != 0)
        ends.append((rows[kept], columns[kept]))
    return distinct_pairs(*map(np.concatenate, zip(*ends, strict=True)))


def _is_too_dense(analysis: Analysis) -> bool:
    players, stored = analysis.measure.n, analysis.sparse_pairs
    if stored is not None:
        return stored > 64 * _DENSE_WORK
    general = analysis.method == SAMPLE and not len(analysis.measure._game().weights)
    return players * (players - 1) // 2 * (1 + general * players // 8) > _DENSE_WORK


def network_of_measure(name: str, given: Measure | AssociatedGraph) -> Network:
    """Give F. A measure only holds its place, with no entries, until `associate_measures`."""
    if isinstance(given, AssociatedGraph):
        return _scaled_network(name, given.matrix, given._measure)
    return _scaled_network(name, sparse.csr_array((given.n, given.n)), given)


def associate_measures(
    multiplex: Multiplex,
    sources: Sequence[Source],
    options: ShapleyOptions,
    placement: Placement,
    checkpoint: Checkpoint,
) -> Multiplex:
    """Fill the layer of each measure with its matrix F."""
    analyses = {
        at: Analysis(data, name, options, placement, checkpoint, f"source{at}")
        for at, (_, name, data) in enumerate(sources)
        if isinstance(data, Measure)
    }
    if not analyses:
        options.warn_unused(options.own_changes(), "no source is a measure")
    size, layers, notes = len(multiplex.nodes), list(multiplex.layers), list(multiplex.notes)
    # Measures that are too dense come last, and all see the same other layers.
    others = None
    too_dense = {at: _is_too_dense(analysis) for at, analysis in analyses.items()}
    for at, analysis in sorted(analyses.items(), key=lambda item: too_dense[item[0]]):
        players, role, positions = analysis.measure.n, layers[at].role, layers[at].positions
        if too_dense[at]:
            others = others or list(layers)
            places = np.arange(players) if positions is None else positions
            firsts, seconds, known = *_stored_pairs(others, places, size), None
            warn(
                f"{analysis.name}: F is dense on {players:,} players, so it is "
                f"evaluated only on the {len(firsts):,} pairs of the graph and other sources"
            )
        else:
            firsts, seconds, known = analysis.all_pairs()
        computed = analysis.associate(firsts, seconds, known)
        matrix = symmetric_matrix(players, firsts, seconds, computed.values)
        network = _scaled_network(analysis.name, matrix, sources[at].data)
        layers[at] = make_layer(network, role, positions, size, "mean")
        drawn = f", {computed.samples:,} permutations" if computed.samples else ""
        notes.append(f"{analysis.name}: F on {len(firsts):,} pairs by {computed.method}{drawn}")
    return replace(multiplex, layers=layers, notes=notes)
