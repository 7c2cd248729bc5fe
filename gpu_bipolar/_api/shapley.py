"""Public Shapley values and associated graphs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import Integers
from gpu_bipolar._association.analysis import Analysis, check_pair_count
from gpu_bipolar._association.options import Removal, ShapleyMethod, ShapleyOptions, Sign
from gpu_bipolar._association.results import AssociatedGraph, ShapleyValues
from gpu_bipolar._backends.placement import BackendName, Placement
from gpu_bipolar._common.checkpoint import Checkpoint
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import DaskClient, FilePath, GraphLike
from gpu_bipolar._common.operators import OperatorChoice
from gpu_bipolar._common.pairs import distinct_pairs, symmetric_matrix
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.roles.network import load_network
from gpu_bipolar.measures._base import Measure


def _analysis(call: str, arguments: Mapping[str, Any]) -> Analysis:
    options = ShapleyOptions.among(arguments)
    placement = Placement.among(arguments)
    kept = Checkpoint(arguments["checkpoint"], f"{call} {options.own_changes()} {options.seed}")
    measure = arguments["measure"]
    name = getattr(measure, "_name", None) or "the measure"
    return Analysis(measure, name, options, placement, kept)


def shapley(
    measure: Measure,
    method: ShapleyMethod = ShapleyOptions.method,
    *,
    samples: int | None = ShapleyOptions.samples,
    tolerance: float | None = ShapleyOptions.tolerance,
    seed: int = ShapleyOptions.seed,
    backend: BackendName = Placement.backend,
    threads: int | None = Placement.threads,
    device: int | None = Placement.device,
    managed_memory: bool = Placement.managed_memory,
    client: DaskClient = None,
    checkpoint: FilePath | None = None,
) -> ShapleyValues:
    """Compute each player's mean contribution over all orders of arrival.

    ::

        Sh_i = Σ_{K ⊆ V∖{i}} |K|! (n − |K| − 1)! / n! · (μ(K ∪ {i}) − μ(K))

    Parameters
    ----------
    measure : Measure
    method : {"auto", "exact", "sample"}
        "auto" takes a closed form where there is one, enumerates up to 16 players, counts the
        coalitions of a vote with whole weights, and else samples. "exact" enumerates up to 25.
    samples : int, optional
        The permutations to draw if it samples, rounded up to an even number, since each comes
        with its reverse. By default 4,096, and down to 128 for large problems. Where it promises
        smaller errors, their n − 1 evaluations each go to coalitions of every size instead.
    tolerance : float, optional
        Stop sampling once every standard error is at most this.
    seed : int
    backend, threads, device, managed_memory, client, checkpoint
        As for `cluster`. They concern sampling; exact values are computed on this CPU.

    Returns
    -------
    ShapleyValues

    Examples
    --------
    >>> gb.shapley(gb.measures.Sugeno([0.1, 0.3])).values.round(9).tolist()
    [0.4, 0.6]
    """
    computed = _analysis("shapley", locals()).shapley()
    return ShapleyValues(computed.values, computed.stderr, measure.nodes, *computed[2:])


def _requested(measure: Measure, pairs: GraphLike) -> tuple[Integers, Integers]:
    """Return the positions of both players of each pair that the user asked for."""
    listed = isinstance(pairs, list) or (
        isinstance(pairs, np.ndarray) and pairs.shape[1:] == (2,) and pairs.dtype.kind not in "bf"
    )
    network = load_network(pairs, "pairs", ReadOptions("edges") if listed else None)
    if network._ids is None and len(network.nodes) != measure.n:
        raise InputError(f"pairs has {len(network.nodes):,} rows for {measure.n:,} players")
    rows, columns, weights = network._pairs()
    if not weights.all():
        rows = rows[weights != 0]
        columns = columns[weights != 0]
    if network._ids is not None:
        players = measure._positions("pairs", network._ids, network._from_text).astype(np.int32)
        rows = players[rows]
        columns = players[columns]
    firsts, seconds = distinct_pairs(rows, columns)
    check_pair_count("pairs", len(firsts))
    return firsts, seconds


def associated_graph(
    measure: Measure,
    method: ShapleyMethod = ShapleyOptions.method,
    *,
    phi: OperatorChoice = ShapleyOptions.phi,
    removal: Removal = ShapleyOptions.removal,
    sign: Sign = ShapleyOptions.sign,
    pairs: GraphLike = None,
    samples: int | None = ShapleyOptions.samples,
    tolerance: float | None = ShapleyOptions.tolerance,
    seed: int = ShapleyOptions.seed,
    backend: BackendName = Placement.backend,
    threads: int | None = Placement.threads,
    device: int | None = Placement.device,
    managed_memory: bool = Placement.managed_memory,
    client: DaskClient = None,
    checkpoint: FilePath | None = None,
) -> AssociatedGraph:
    """Compute how much each player's Shapley value depends on each other player.

    With Sh_i^j the value of i in the game without j::

        D_ij = Sh_i − Sh_i^j        F_ij = φ(D_ij, D_ji)

    Parameters
    ----------
    measure : Measure
    method, samples, tolerance, seed
        As for `shapley`. The tolerance is on the standard errors of D.
    phi : str or callable
        φ: any operator that `cluster` takes. Its first input is that of the earlier player.
    removal : {"restrict", "renormalise"}
        The game without j is μ on the other players, or that divided by μ(V∖{j}).
    sign : {"abs", "clip"}
        What a negative D becomes: its size, or zero.
    pairs : matrix, edge table, graph or (m, 2) array, optional
        Compute only these pairs.
    backend, threads, device, managed_memory, client, checkpoint
        As for `shapley`.

    Returns
    -------
    AssociatedGraph

    Examples
    --------
    >>> gb.associated_graph(gb.measures.Sugeno([0.1, 0.3])).matrix.toarray().round(9).tolist()
    [[0.0, 0.3], [0.3, 0.0]]
    """
    analysis = _analysis("associated_graph", locals())
    if pairs is None:
        firsts, seconds, known = analysis.all_pairs()
    else:
        firsts, seconds = _requested(measure, pairs)
        known = None
    computed = analysis.associate(firsts, seconds, known)
    matrix, stderr = (symmetric_matrix(measure.n, firsts, seconds, part) for part in computed[:2])
    return AssociatedGraph(matrix, stderr, measure.nodes, *computed[2:], measure)
