"""Public Shapley values and associated graphs."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.structures import Array
from gpu_bipolar._association.analysis import (
    Analysis,
    ShapleyOptions,
    check_pair_count,
    distinct_pairs,
    symmetric_matrix,
)
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.operators import OperatorChoice
from gpu_bipolar._io.load import load_network
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar.measures._base import Measure


@dataclass(frozen=True, eq=False)
class ShapleyValues:
    """The result of `shapley`.

    Attributes
    ----------
    values, stderr, nodes : numpy.ndarray
        By player. Exact values have a standard error of zero.
    method : {"closed form", "enumeration", "sample"}
    samples : int
        The permutations drawn.
    backend : str
    """

    __module__ = "gpu_bipolar"

    values: NDArray[np.float64]
    stderr: NDArray[np.float64]
    nodes: NDArray[Any]
    method: str
    samples: int
    backend: str


@dataclass(frozen=True, eq=False)
class AssociatedGraph:
    """The result of `associated_graph`. As a source of `cluster`, it is divided by its maximum.

    Attributes
    ----------
    matrix, stderr : scipy.sparse.csr_array
        F, unscaled, and its standard errors.
    nodes, method, samples, backend
        As for `ShapleyValues`.
    """

    __module__ = "gpu_bipolar"

    matrix: Any
    stderr: Any
    nodes: NDArray[Any]
    method: str
    samples: int
    backend: str
    _measure: Measure


def _analysis(
    call: str, measure: Measure, options: ShapleyOptions, placement: Placement, checkpoint: Any
) -> Analysis:
    kept = Checkpoint(checkpoint, f"{call} {options.changed()} {options.seed}")
    return Analysis(
        measure, getattr(measure, "_name", None) or "the measure", options, placement, kept
    )


def shapley(
    measure: Measure,
    method: str = "auto",
    *,
    samples: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    device: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> ShapleyValues:
    """Compute each player's mean contribution over all orders of arrival.

    ::

        Sh_i = Σ_{K ⊆ V∖{i}} |K|! (n − |K| − 1)! / n! · (μ(K ∪ {i}) − μ(K))

    Parameters
    ----------
    measure : Measure
    method : {"auto", "exact", "sample"}
        "auto" takes a closed form where there is one, enumerates up to 16 players, and else
        samples. "exact" enumerates up to 25.
    samples : int, optional
        The permutations to draw if it samples, rounded up to an even number, since each comes
        with its reverse. By default 4,096, and down to 128 for large problems.
    tolerance : float, optional
        Stop sampling once every standard error is at most this.
    seed : int
    backend, threads, device, client, checkpoint
        As for `cluster`. They concern sampling; exact values are computed on this CPU.

    Returns
    -------
    ShapleyValues

    Examples
    --------
    >>> gb.shapley(gb.measures.Sugeno([0.1, 0.3])).values.round(9).tolist()
    [0.4, 0.6]
    """
    options = ShapleyOptions(method, samples=samples, tolerance=tolerance, seed=seed)
    placement = Placement(backend, threads, device, client)
    computed = _analysis("shapley", measure, options, placement, checkpoint).shapley()
    return ShapleyValues(computed.values, computed.stderr, measure.nodes, *computed[2:])


def _requested(measure: Measure, pairs: Any) -> tuple[Array, Array]:
    listed = isinstance(pairs, list) or (
        isinstance(pairs, np.ndarray) and pairs.shape[1:] == (2,) and pairs.dtype.kind not in "bf"
    )
    network = load_network(pairs, "pairs", ReadOptions("edges") if listed else None)
    if network._ids is None and len(network.nodes) != measure.n:
        raise InputError(f"pairs has {len(network.nodes):,} rows for {measure.n:,} players")
    rows, columns, weights = network._pairs()
    if not weights.all():
        rows, columns = rows[weights != 0], columns[weights != 0]
    if network._ids is not None:
        players = measure._positions("pairs", network._ids, network._from_text).astype(np.int32)
        rows, columns = players[rows], players[columns]
    firsts, seconds = distinct_pairs(rows, columns)
    check_pair_count("pairs", len(firsts))
    return firsts, seconds


def associated_graph(
    measure: Measure,
    method: str = "auto",
    *,
    phi: OperatorChoice = "mean",
    removal: str = "restrict",
    sign: str = "abs",
    pairs: Any = None,
    samples: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    device: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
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
    backend, threads, device, client, checkpoint
        As for `shapley`.

    Returns
    -------
    AssociatedGraph

    Examples
    --------
    >>> gb.associated_graph(gb.measures.Sugeno([0.1, 0.3])).matrix.toarray().round(9).tolist()
    [[0.0, 0.3], [0.3, 0.0]]
    """
    options = ShapleyOptions(method, phi, removal, sign, samples, tolerance, seed)
    placement = Placement(backend, threads, device, client)
    analysis = _analysis("associated_graph", measure, options, placement, checkpoint)
    firsts, seconds, known = (
        analysis.all_pairs() if pairs is None else (*_requested(measure, pairs), None)
    )
    computed = analysis.associate(firsts, seconds, known)
    matrix, stderr = (symmetric_matrix(measure.n, firsts, seconds, part) for part in computed[:2])
    return AssociatedGraph(matrix, stderr, measure.nodes, *computed[2:], measure)
