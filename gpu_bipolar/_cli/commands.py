"""What the commands that compute do."""

import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import gpu_bipolar as gb
from gpu_bipolar._api.sweep import AXES
from gpu_bipolar._cli.console import print_json, reporting, say, standard_output
from gpu_bipolar._cli.inputs import (
    ROLES,
    Settings,
    connected,
    measure_from,
    resolve_inputs,
    take_read_options,
    without_pandas,
)
from gpu_bipolar._common.atomic import replacing
from gpu_bipolar._common.errors import InputError, check_choice
from gpu_bipolar._dask.inputs import is_partitioned
from gpu_bipolar._io.load import Unread
from gpu_bipolar._results.plots import PLOT_KINDS, figure_class
from gpu_bipolar.measures._masses import entries_at

_PICTURE_ENDINGS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def _input_paths(settings: Settings) -> Iterator[str]:
    for key in (
        "graph",
        *ROLES,
        "fixed",
        "truth",
        "pairs",
        "measure",
        *(f"{r}_measure" for r in ROLES),
    ):
        given = settings.get(key) or []
        for item in given if isinstance(given, list) else [given]:
            path = item.value if isinstance(item, Unread) else item
            yield path.partition("=")[2] if "measure" in key else path


@dataclass
class _Outputs:
    """Where results go. Everything is checked before the work starts."""

    output: str | None
    plot: str | None
    summary: str | None
    json: bool
    quiet: bool

    @classmethod
    def take(cls, settings: Settings, *, graphml: bool = False) -> "_Outputs":
        from gpu_bipolar._results.saving import RESULT_ENDINGS, TABLE_ENDINGS, check_output

        own = cls(
            *(settings.pop(key, None) for key in ("output", "plot", "summary", "json", "quiet"))
        )
        own.output = None if own.output == "-" else own.output
        taken = {os.path.realpath(path) for path in _input_paths(settings)}
        endings = RESULT_ENDINGS if graphml else TABLE_ENDINGS
        wanted = (own.output, endings), (own.plot, _PICTURE_ENDINGS), (own.summary, TABLE_ENDINGS)
        for path, allowed in wanted:
            if path is not None:
                check_output(path, allowed)
                if os.path.realpath(path) in taken and not Path(path).is_char_device():
                    raise InputError(f"{path} is an input or another output; choose another name")
                taken.add(os.path.realpath(path))
        if own.plot:
            figure_class()
        return own

    def save_figure(self, figure: Any) -> None:
        assert self.plot is not None
        with replacing(self.plot) as stream:
            figure.savefig(stream, format=Path(self.plot).suffix[1:].lower())

    @without_pandas()
    def finish(self, columns: Mapping[str, Any], facts: dict[str, Any], lines: list[str]) -> None:
        """Print the table unless it went to a file, and the summary."""
        from gpu_bipolar._results.csv_output import write_csv

        if self.json:
            print_json(facts | ({"output": self.output} if self.output else {"columns": columns}))
        elif self.output is None:
            with standard_output() as stream:
                write_csv(stream, columns)
        for line in [] if self.quiet else lines:
            say(line)

    @without_pandas()
    def finish_table(self, columns: Mapping[str, Any], facts: dict[str, Any], line: str) -> None:
        from gpu_bipolar._results.saving import save_table

        if self.output:
            save_table(columns, self.output)
        self.finish(columns, facts, [line])


def _columns(table: Any) -> dict[str, Any]:
    return {name: table[name].to_numpy() for name in table.column_names}


def cluster(settings: Settings) -> None:
    from gpu_bipolar._results.saving import save_table, text_columns

    started, outputs = time.perf_counter(), _Outputs.take(settings, graphml=True)
    details, plot_kind, scheduler = (
        settings.pop(key) for key in ("details", "plot_kind", "scheduler")
    )
    check_choice("plot kind", plot_kind, PLOT_KINDS)
    if plot_kind != "auto" and not outputs.plot:
        raise InputError("--plot-kind needs --plot FILE")
    if (
        (outputs.plot or outputs.summary)
        and scheduler
        and any(map(is_partitioned, _input_paths(settings)))
    ):
        raise InputError("--plot and --summary cannot be used on a graph in shards")
    with reporting(quiet=outputs.quiet) as warned, connected(scheduler) as client:
        resolve_inputs(settings)
        part = gb.cluster(**settings, client=client)
        if outputs.output:
            part.save(outputs.output, details=details)
        if outputs.summary:
            save_table(_columns(part.summary()), outputs.summary)
        if outputs.plot:
            outputs.save_figure(part.plot(plot_kind))
    sizes, seconds = np.bincount(part.labels), time.perf_counter() - started
    facts = {"nodes": len(part.labels), "communities": len(sizes), "largest": sizes[:10]}
    facts |= {
        key: getattr(part, key)
        for key in ("quality", "objective", "backend", "seed", "options", "strengths", "notes")
    }
    lines = [
        *part.notes,
        *(f"{name}: strength {value:+.2f}" for name, value in (part.strengths or {}).items()),
        f"{len(part.labels):,} nodes in {len(sizes):,} communities; objective {part.objective} = "
        f"{part.quality:.4f}; backend {part.backend}; {seconds:.1f} s",
    ]
    facts |= {"warnings": warned, "seconds": seconds}
    outputs.finish(text_columns(part, details=details), facts, lines)


def _axis(name: str, given: list[str]) -> list[Any]:
    if name not in ("gamma", "resolution"):
        return [value for text in given for value in ([text] if ":" in text else text.split(","))]
    try:
        return [float(value) for text in given for value in text.split(",")]
    except ValueError as error:
        raise InputError(f"--{name} takes numbers such as 0.25,0.5: {error}") from error


def sweep(settings: Settings) -> None:
    outputs = _Outputs.take(settings)
    axes: Settings = {name: _axis(name, given) for name in AXES if (given := settings.pop(name))}
    with reporting(quiet=outputs.quiet) as warned, connected(settings.pop("scheduler")) as client:
        resolve_inputs(settings)
        table = gb.sweep(**settings, **axes, client=client)
        if outputs.plot:
            outputs.save_figure(gb.plot_sweep(table))
    facts = {"settings": len(table), "warnings": warned}
    outputs.finish_table(_columns(table), facts, f"{len(table):,} settings")


def shapley(settings: Settings) -> None:
    outputs, options = _Outputs.take(settings), take_read_options(settings)
    if not (associated := settings.pop("associated")):
        defaults = {"pairs": None, "phi": "mean", "removal": "restrict", "sign": "abs"}
        if stray := [name for name, default in defaults.items() if settings.pop(name) != default]:
            raise InputError(f"--{stray[0]} concerns the associated graph; add --associated")
    with reporting(quiet=outputs.quiet) as warned, connected(settings.pop("scheduler")) as client:
        measure = measure_from(settings.pop("measure"), options)
        result: Any = (gb.associated_graph if associated else gb.shapley)(
            measure, **settings, client=client
        )
    if associated:
        # A pair whose estimate was clipped to zero still has an error.
        rows, others = (result.matrix + result.stderr).nonzero()
        rows, others = rows[rows < others], others[rows < others]
        columns = {"source": result.nodes[rows], "target": result.nodes[others]}
        columns["weight"] = entries_at(result.matrix, rows, others)
        columns["stderr"] = entries_at(result.stderr, rows, others)
    else:
        columns = {"node": result.nodes, "shapley": result.values, "stderr": result.stderr}
    facts = {key: getattr(result, key) for key in ("method", "samples", "backend")}
    drawn = f" from {result.samples:,} permutations" if result.samples else ""
    line = f"{measure.n:,} players, by {result.method}{drawn}"
    outputs.finish_table(columns, {"players": measure.n, **facts, "warnings": warned}, line)
