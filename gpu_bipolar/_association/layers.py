"""Turn the measures among a call's sources into layers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Integers
from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.rows import as_scipy, from_scipy
from gpu_bipolar._association.analysis import SAMPLE, Analysis
from gpu_bipolar._association.options import ShapleyOptions
from gpu_bipolar._association.results import AssociatedGraph
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.network import Network, Pairs, pairs_of
from gpu_bipolar._common.pairs import distinct_pairs, symmetric_matrix
from gpu_bipolar._inputs.align import make_layer
from gpu_bipolar._inputs.multiplex import Layer, Multiplex, Source
from gpu_bipolar.measures._base import Measure
from gpu_bipolar.measures._groups import Grouped, pair_budget
from gpu_bipolar.measures._masses import above_diagonal

# F has outliers if its maximum is this many times the median of the players' strongest edges.
_OUTLYING = 10
_CAPPED = 3
_DENSE_WORK = 1 << 21  # pairs of a measure that are all evaluated: about 2,000 players


def _divisor(entries: Csr) -> float:
    """Return the largest value, unless it is far above a typical player's strongest edge."""
    starts = entries.offsets[:-1][np.diff(entries.offsets) > 0]
    largest = float(entries.values.max()) if len(starts) else 0.0
    if not largest:
        return 1.0
    strongest = np.maximum.reduceat(entries.values, starts)
    typical = np.quantile(strongest[strongest > 0], 0.5, method="lower")
    if largest <= _OUTLYING * typical:
        return largest
    return float(strongest[strongest <= _CAPPED * typical].max())


def _scaled(network: Network) -> Network:
    """D shrinks as n grows, so F is divided by its maximum; outliers aside, which become 1."""
    entries = network._host_entries()
    if isinstance(entries, Pairs):  # each pair once
        half = as_scipy(entries.to_csr(len(network.nodes)))
        entries = from_scipy(half.maximum(half.T))
    divisor = _divisor(entries)
    details = {"capped": int(np.count_nonzero(entries.values > divisor)) // 2}
    scaled = entries._replace(values=np.minimum(entries.values / divisor, 1.0))
    return replace(network, _entries=scaled, _is_matrix=True, details=details)


def _scaled_network(name: str, matrix: sparse.csr_array, measure: Measure) -> Network:
    return _scaled(Network(name, from_scipy(matrix), measure._ids, _from_text=measure._from_text))


def _is_written_association(network: Network) -> bool:
    """Return whether `shapley --associated` wrote a table: it has standard errors."""
    details = network.details
    others = details.get("unused_columns", details.get("unused_attributes"))
    return details.get("weight") == "weight" and others == ["stderr"]


def as_source(network: Network, *, is_file: bool) -> Network:
    """Scale a written F as the measure itself would be. Warn if it may be something else."""
    if not _is_written_association(network):
        return network
    rows, columns, weights = network._pairs()
    if (weights < 0).any():
        return network
    # A player's differences seldom add up to more than the whole measure, which is 1.
    strengths = np.bincount(np.concatenate([rows, columns]), np.tile(weights, 2))
    if not is_file or strengths.max(initial=0) > 1:
        warn(
            f"{network.name} has a column stderr, so it was taken for an associated graph and "
            "scaled to a largest value of 1. To use its weights as they are, rename that column"
        )
    return _scaled(network)


def _stored_pairs(layers: list[Layer], positions: Integers, size: int) -> tuple[Integers, Integers]:
    """Return the pairs of players that some layer stores."""
    players = np.full(size, -1, np.int32)
    players[positions] = np.arange(len(positions))
    ends = []
    for layer in layers:
        rows, columns, weights = pairs_of(layer.on_host())
        rows = players[rows]
        columns = players[columns]
        kept = (rows >= 0) & (columns >= 0) & (weights != 0)
        ends.append((rows[kept], columns[kept]))
    return distinct_pairs(*map(np.concatenate, zip(*ends, strict=True)))


def _is_too_dense(analysis: Analysis) -> bool:
    measure = analysis.measure
    stored = analysis.sparse_pairs
    if stored is not None:
        return isinstance(measure, Grouped) and stored > pair_budget(measure._sizes)
    general = analysis.method == SAMPLE and not len(measure._game().weights)
    return measure.n * (measure.n - 1) // 2 * (1 + general * measure.n // 8) > _DENSE_WORK


def _restricted(
    analysis: Analysis, firsts: Integers, seconds: Integers
) -> tuple[Integers, Integers, Floats | None]:
    """Add the pairs of a measure's smaller groups to those that other layers store."""
    measure = analysis.measure
    if analysis.sparse_pairs is None or not isinstance(measure, Grouped):
        warn(
            f"{analysis.name}: F is dense on {measure.n:,} players, so it is "
            f"evaluated only on the {len(firsts):,} pairs of the graph and other sources"
        )
        return firsts, seconds, None
    small, large = measure._split()
    warn(
        f"{analysis.name}: its groups of {large._sizes.min():,} or more "
        f"members ({len(large._sizes):,} of them) have too many pairs, so they count only on those "
        "of the graph and other sources"
    )
    differences = small._sparse_differences()
    shape = (measure.n,) * 2
    united = sparse.csr_array((differences.weights, differences[:2]), shape)
    del differences
    united += sparse.csr_array((large._differences(firsts, seconds), (firsts, seconds)), shape)
    return above_diagonal(united)


def network_of_measure(name: str, given: Measure | AssociatedGraph) -> Network:
    """Return F. A measure only holds its place, with no entries, until `associate_measures`."""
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
        return multiplex
    size = len(multiplex.nodes)
    layers = list(multiplex.layers)
    notes = list(multiplex.notes)
    # Measures that are too dense come last, and all see the same other layers.
    others = None
    revised = multiplex.revised
    too_dense = {at: _is_too_dense(analysis) for at, analysis in analyses.items()}
    for at, analysis in sorted(analyses.items(), key=lambda item: too_dense[item[0]]):
        players = analysis.measure.n
        role = layers[at].role
        positions = layers[at].positions
        if too_dense[at]:
            others = others or list(layers)
            places = np.arange(players) if positions is None else positions
            firsts, seconds, known = _restricted(analysis, *_stored_pairs(others, places, size))
        else:
            firsts, seconds, known = analysis.all_pairs()
        computed = analysis.associate(firsts, seconds, known)
        matrix = symmetric_matrix(players, firsts, seconds, computed.values)
        network = _scaled_network(analysis.name, matrix, sources[at].data)
        del matrix, known
        layers[at] = make_layer(network, role, positions, size, "mean")
        if computed.samples:
            drawn = f", {computed.samples:,} permutations"
        else:
            drawn = ""
        notes.append(f"{analysis.name}: F on {len(firsts):,} pairs by {computed.method}{drawn}")
        capped = network.details["capped"]
        if capped:
            notes.append(
                f"{analysis.name}: {capped:,} pairs lie far above the rest, and count as 1"
            )
        revised |= bool(capped or (too_dense[at] and analysis.sparse_pairs))
    return replace(multiplex, layers=layers, notes=notes, revised=revised)
