"""Many runs over a grid of options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import Any

import numpy as np

from cpu_fallback.structures import Array
from gpu_bipolar._aggregation.relations import aggregate, make_plan, warn_unused
from gpu_bipolar._aggregation.theta import make_problem
from gpu_bipolar._association.analysis import ShapleyOptions
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Stage
from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.labels import encode, normalised_mutual_information
from gpu_bipolar._common.operators import OperatorChoice
from gpu_bipolar._common.options import Options, describe
from gpu_bipolar._common.progress import report
from gpu_bipolar._dask.tasks import batches_for, in_order
from gpu_bipolar._inputs.align import Dataset
from gpu_bipolar._inputs.symmetrise import Evidence
from gpu_bipolar._pipeline.placing import Prepared, prepare
from gpu_bipolar._pipeline.sources import Collector, list_sources
from gpu_bipolar._pipeline.starts import place_labels
from gpu_bipolar._pipeline.steps import conclude, search

_OPERATORS = ("positive_op", "negative_op", "bipolar_op", "negation")
AXES = (*_OPERATORS, "gamma", "resolution")


@dataclass(frozen=True)
class _Grid:
    dataset: Dataset
    truth: tuple[Array, Array] | None  # positions and their labels

    def rows(self, evidence: Evidence, cells: Sequence[Options]) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = []
        operators = data = None
        for options in cells:
            report("sweep", f"setting {len(rows) + 1} of {len(cells)}", len(rows), len(cells))
            plan = make_plan(evidence, options)
            warn_unused(plan, evidence, options)
            # γ and the resolution vary fastest, and need no new aggregation.
            if data is None or operators != [getattr(options, name) for name in _OPERATORS]:
                operators = [getattr(options, name) for name in _OPERATORS]
                data = aggregate(evidence, plan, options)
            problem = make_problem(evidence.backend, data, evidence.extremes[0], options)
            runs = [
                search(evidence.backend, problem, options, None, restart, Stage())
                for restart in range(options.restarts)
            ]
            part = conclude(evidence, problem, options, None, runs, self.dataset.nodes)
            sizes = np.bincount(part.labels)
            row = {name: describe(getattr(options, name)) for name in AXES}
            row |= {
                "quality": part.quality,
                "communities": len(sizes),
                "largest": sizes.max(initial=0),
            }
            if part.stability is not None:
                row["stability"] = part.stability.mean() if len(sizes) else 1.0
            if self.truth:
                row["nmi"] = normalised_mutual_information(
                    part.labels[self.truth[0]], self.truth[1]
                )
            rows.append(row)
        return rows

    def perform(self, placement: Placement, cells: Sequence[Options]) -> list[dict[str, Any]]:
        return Prepared(self.dataset, placement).work(lambda evidence: self.rows(evidence, cells))


def _values(name: str, given: Any) -> list[Any]:
    values = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
    if not values:
        raise InputError(f"{name} is empty; give it at least one value")
    return values


def sweep(
    graph: Any,
    positive: Any = None,
    negative: Any = None,
    signed: Any = None,
    *,
    gamma: float | Sequence[float] = 0.5,
    resolution: float | Sequence[float] = 1.0,
    positive_op: OperatorChoice | Sequence[OperatorChoice] = "mean",
    negative_op: OperatorChoice | Sequence[OperatorChoice] = "mean",
    bipolar_op: OperatorChoice | Sequence[OperatorChoice] = "min",
    negation: OperatorChoice | Sequence[OperatorChoice] = "standard",
    truth: Any = None,
    balance: bool = True,
    objective: str = "auto",
    method: str = "louvain",
    polish: bool = False,
    restarts: int = 1,
    symmetrize: str = "auto",
    phi: OperatorChoice = "mean",
    removal: str = "restrict",
    sign: str = "abs",
    samples: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    device: int | None = None,
    client: Any = None,
) -> Any:
    """Run `cluster` for every combination of some options, preparing the sources once.

    Each setting has its own M = γA + (1 − γ)F*, so qualities compare only within one M.

    Parameters
    ----------
    gamma, resolution, positive_op, negative_op, bipolar_op, negation : value or list of values
    truth : Partition, path, dict or array, optional
        Known labels, for some or all nodes, to score each result against.
    graph, positive, negative, signed, balance, objective, method, polish, restarts, symmetrize
        As for `cluster`.
    phi, removal, sign, samples, tolerance, seed, backend, threads, device, client
        As for `cluster`.

    Returns
    -------
    pyarrow.Table
        A row for each setting: its options, ``quality``, ``communities`` and ``largest``;
        mean ``stability`` with restarts; ``nmi`` with `truth`. `cluster` with the same
        options and seed gives that row's labels.

    Examples
    --------
    >>> gb.sweep([(1, 2), (2, 3), (3, 4)], resolution=[0.1, 1])["communities"].to_pylist()
    [1, 2]
    """
    import pyarrow as pa

    base = Options(
        balance=balance, objective=objective, method=method, polish=polish, restarts=restarts,
        symmetrize=symmetrize, seed=seed,
    )  # fmt: skip
    axes = map(_values, AXES, (positive_op, negative_op, bipolar_op, negation, gamma, resolution))
    cells = [replace(base, **dict(zip(AXES, values, strict=True))) for values in product(*axes)]
    placement = Placement(backend, threads, device, client)
    shapley = ShapleyOptions("auto", phi, removal, sign, samples, tolerance, seed)
    sources = list_sources(graph, {"positive": positive, "negative": negative, "signed": signed})
    prepared = prepare(sources, base, Collector(symmetrize, placement, shapley))
    known = None if truth is None else place_labels("truth", truth, prepared.dataset)
    grid = _Grid(prepared.dataset, known and (known[0], encode("truth", known[1])))
    with quiet() as messages:
        if prepared.uses_tasks:
            batches = batches_for(client, cells)
            rows = list(chain.from_iterable(in_order(placement, _Grid.perform, grid, batches)))
        else:
            rows = prepared.work(lambda evidence: grid.rows(evidence, cells))
    for message in dict.fromkeys(messages):
        warn(message)
    return pa.Table.from_pylist(rows)
