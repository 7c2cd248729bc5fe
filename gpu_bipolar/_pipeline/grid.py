"""Algorithm 3 over a grid of options, on sources that are prepared once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, product
from typing import Any, TypeAlias

import numpy as np

from cpu_fallback.arrays import Integers
from gpu_bipolar._aggregation.relations import aggregate
from gpu_bipolar._aggregation.theta import apply_theta
from gpu_bipolar._association.layers import associate_measures
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Stage
from gpu_bipolar._common.declaration import describe
from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.labels import normalised_mutual_information
from gpu_bipolar._common.options import SWEPT, SWEPT_OPERATORS, Options
from gpu_bipolar._common.progress import report
from gpu_bipolar._communities.restarts import run_restarts
from gpu_bipolar._dask.tasks import batches_for, in_order
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.conclusion import conclude
from gpu_bipolar._pipeline.placing import load_layers, uses_tasks, work_on
from gpu_bipolar._results.given_labels import labels_by_node
from gpu_bipolar._results.partition import Partition

Row: TypeAlias = dict[str, object]


@dataclass(frozen=True)
class _Grid:
    given: Multiplex
    truth: Integers | None  # -1 where it is unknown

    def _row(self, options: Options, part: Partition) -> Row:
        sizes = np.bincount(part.labels)
        row = {name: describe(getattr(options, name)) for name in SWEPT}
        row |= {"quality": part.quality, "communities": len(sizes), "largest": sizes.max(initial=0)}
        if part.stability is not None:
            row["stability"] = part.stability.mean() if len(sizes) else 1.0
        if self.truth is not None:
            known = self.truth >= 0
            row["nmi"] = normalised_mutual_information(part.labels[known], self.truth[known])
        return row

    def _rows(self, cells: Sequence[Options], multiplex: Multiplex) -> list[Row]:
        rows: list[Row] = []
        operators = relations = None
        for options in cells:
            report("sweep", f"setting {len(rows) + 1} of {len(cells)}", len(rows), len(cells))
            if relations is None or operators != [getattr(options, n) for n in SWEPT_OPERATORS]:
                operators = [getattr(options, name) for name in SWEPT_OPERATORS]
                relations = aggregate(multiplex, options)
            problem = apply_theta(multiplex, relations, options)
            runs = run_restarts(problem, options, None, Stage())
            rows.append(self._row(options, conclude(multiplex, problem, options, None, runs)))
        return rows

    def perform(self, placement: Placement, cells: Sequence[Options]) -> list[Row]:
        return work_on(
            self.given, placement, partial(self._rows, cells), sum(c.effort for c in cells)
        )


def _values(name: str, given: object) -> list[Any]:
    values = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
    if not values:
        raise InputError(f"{name} is empty; give it at least one value")
    return values


def run_grid(arguments: Mapping[str, Any]) -> list[Row]:
    """Run every combination of the arguments of `sweep`."""
    call = Call.of({name: value for name, value in arguments.items() if name not in SWEPT})
    axes = product(*(_values(name, arguments[name]) for name in SWEPT))
    cells = [replace(call.options, **dict(zip(SWEPT, values, strict=True))) for values in axes]
    if any(cell.chooses_resolution for cell in cells):
        raise InputError('a sweep takes numbers as resolutions; for "auto", use cluster')
    placement, truth = call.placement, arguments["truth"]
    given = load_layers(call)
    given = associate_measures(given, call.sources, call.shapley, placement, call.open_checkpoint())
    grid = _Grid(given, None if truth is None else labels_by_node("truth", truth, given))
    with quiet() as messages:
        if uses_tasks(given, placement):
            batches = batches_for(placement.client, cells)
            rows = list(chain.from_iterable(in_order(placement, _Grid.perform, grid, batches)))
        else:
            rows = grid.perform(placement, cells)
    for message in dict.fromkeys(messages):
        warn(message)
    return rows
