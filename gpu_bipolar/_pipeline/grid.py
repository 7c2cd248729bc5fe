"""Algorithm 3 over a grid of options, on sources that are prepared once."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, product
from typing import Any, TypeAlias

import numpy as np

from cpu_fallback.contracts.arrays import Integers
from gpu_bipolar._aggregation.relations import aggregate
from gpu_bipolar._association.layers import associate_measures
from gpu_bipolar._common.checkpoint import Stage, fingerprint
from gpu_bipolar._common.declaration import describe
from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.labels import normalised_mutual_information
from gpu_bipolar._common.node_ids import plain
from gpu_bipolar._common.options import SWEPT, SWEPT_OPERATORS, Options
from gpu_bipolar._common.progress import report
from gpu_bipolar._dask.tasks import batches_for
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.loading import identify_inputs, load_layers
from gpu_bipolar._pipeline.runner import Runner
from gpu_bipolar._pipeline.solver import Solver
from gpu_bipolar._pipeline.starts import labels_by_node
from gpu_bipolar._results.partition import Partition

Row: TypeAlias = dict[str, object]
Keyed: TypeAlias = tuple[Row, str]


def _has_function(options: Options) -> bool:
    return any(callable(getattr(options, name)) for name in options.declared())


@dataclass(frozen=True)
class _Grid:
    truth: Integers | None  # -1 where it is unknown
    # A checkpoint's rows by their `_key`, if some setting has a function.
    by_key: Mapping[str, Row] | None = None

    def _key(self, options: Options, solver: Solver) -> str:
        """Fingerprint a setting by its M too, since a function cannot be fingerprinted."""
        if self.by_key is None:
            return ""
        return fingerprint(options.changed(), solver.identify(), solver.problem.unit)

    def _row(self, options: Options, part: Partition) -> Row:
        """Return a setting's row of the table."""
        sizes = np.bincount(part.labels)
        row = {name: describe(getattr(options, name)) for name in SWEPT}
        row |= {"quality": part.quality, "communities": len(sizes), "largest": sizes.max(initial=0)}
        if part.stability is not None:
            row["stability"] = part.stability.mean() if len(sizes) else 1.0
        if self.truth is not None:
            known = self.truth >= 0
            row["nmi"] = normalised_mutual_information(part.labels[known], self.truth[known])
        return row

    def _rows(
        self, cells: Sequence[Options], keep: Callable[[int, Keyed], None], multiplex: Multiplex
    ) -> list[Keyed]:
        """Run some settings, and `keep` each row with its number as soon as it is known."""
        rows: list[Keyed] = []
        operators = relations = None
        for options in cells:
            report("sweep", f"setting {len(rows) + 1} of {len(cells)}", len(rows), len(cells))
            wanted = [getattr(options, name) for name in SWEPT_OPERATORS]
            if relations is None or operators != wanted:
                operators = wanted
                relations = aggregate(multiplex, options, is_reused=True)
            solver = Solver(multiplex, options, relations=relations)
            key = self._key(options, solver)
            row = (self.by_key or {}).get(key)
            if row is None:
                row = self._row(options, solver.solve(Stage()))
            rows.append((row, key))
            keep(len(rows) - 1, rows[-1])
        return rows

    def work(
        self, cells: Sequence[Options], keep: Callable[[int, Keyed], None] = lambda *_: None
    ) -> tuple[Callable[[Multiplex], list[Keyed]], int]:
        return partial(self._rows, cells, keep), sum(cell.effort for cell in cells)


def _values(name: str, given: object) -> list[Any]:
    """List one axis of the grid."""
    if isinstance(given, list | tuple | range | np.ndarray):
        values = list(given)
    else:
        values = [given]
    if not values:
        raise InputError(f"{name} is empty; give it at least one value")
    return values


def _cells(common: Options, arguments: Mapping[str, Any]) -> list[Options]:
    """List the options of every setting."""
    axes = [_values(name, arguments[name]) for name in SWEPT]
    cells = [replace(common, **dict(zip(SWEPT, values, strict=True))) for values in product(*axes)]
    if any(cell.chooses_resolution for cell in cells):
        raise InputError('a sweep takes numbers as resolutions; for "auto", use cluster')
    return cells


def _kept_rows(stage: Stage, cells: Sequence[Options]) -> tuple[list[Row], dict[str, Row]]:
    """Return the first rows, which are final, and by key those whose M must be checked."""
    rows: list[Row] = []
    by_key: dict[str, Row] = {}
    for number, options in enumerate(cells):
        kept = stage.load(f"row{number}")
        if not kept:
            break
        text, *key = map(str, kept)
        if len(rows) == number and not _has_function(options):
            rows.append(json.loads(text))
        elif any(key):
            by_key[key[0]] = json.loads(text)
    return rows, by_key


def run_grid(arguments: Mapping[str, Any]) -> list[Row]:
    """Run every combination of the arguments of `sweep`."""
    if arguments["graph"] is None:
        raise InputError("sweep needs a graph; give one of the positive sources as the graph")
    call = Call.of({name: value for name, value in arguments.items() if name not in SWEPT})
    cells = _cells(call.options, arguments)
    placement = call.placement
    truth = arguments["truth"]
    checkpoint = call.open_checkpoint("sweep", [cell.changed() for cell in cells])
    given = associate_measures(load_layers(call), call.sources, call.shapley, placement, checkpoint)
    grid = _Grid(None if truth is None else labels_by_node("truth", truth, given))
    stage = checkpoint.stage(given.stage_name("sweep"), partial(identify_inputs, given, grid.truth))
    rows, by_key = _kept_rows(stage, cells)
    if checkpoint.is_kept and any(map(_has_function, cells)):
        grid = replace(grid, by_key=by_key)
    resumed = len(rows)
    cells = cells[resumed:]

    def keep(number: int, keyed: Keyed) -> None:
        row, key = keyed
        text = json.dumps(row, default=plain)
        stage.save(f"row{resumed + number}", [np.array(text), np.array(key)])
        rows[resumed + number :] = [row]  # after a GPU's failure, the CPU starts over

    runner = Runner(given, placement)
    with quiet() as messages:
        if cells and runner.uses_tasks:
            found = runner.run_each(map(grid.work, batches_for(placement.client, cells)))
            for number, row in enumerate(chain.from_iterable(found)):
                keep(number, row)
        elif cells:
            runner.run(*grid.work(cells, keep))
    for message in dict.fromkeys(messages):
        warn(message)
    return rows
