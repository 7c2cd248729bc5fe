"""What the commands that compute do."""

import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray
from gpu_bipolar._api.cluster import run_cluster
from gpu_bipolar._api.detect import run_detect
from gpu_bipolar._api.metrics import compare
from gpu_bipolar._api.shapley import associated_graph, shapley
from gpu_bipolar._api.sweep import plot_sweep, sweep
from gpu_bipolar._api.update import update
from gpu_bipolar._cli.checks import DryRunEnded, Preflight, check_before_reading
from gpu_bipolar._cli.console import begin, print_json, reporting, say, standard_output
from gpu_bipolar._cli.flags import SHAPLEY
from gpu_bipolar._cli.inputs import (
    Settings,
    SharedFlags,
    connected,
    features_as_source,
    input_paths,
    measure_from,
    resolved_changes,
    resolved_inputs,
    take_read_options,
    without_pandas,
)
from gpu_bipolar._cli.outputs import Outputs
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.locations import shown
from gpu_bipolar._common.options import SWEPT
from gpu_bipolar._common.pairs import entries_at
from gpu_bipolar._pipeline.baseline import ALL_DATA_ADVICE
from gpu_bipolar._results.aligning import changes_of
from gpu_bipolar._results.partition import Partition

if TYPE_CHECKING:
    import pyarrow as pa

_OBJECTIVE_NAMES = {"modularity": "modularity", "cpm": "constant Potts quality"}


def _columns(table: "pa.Table") -> dict[str, AnyArray]:
    """Leave a column with nulls to Arrow, since NumPy would make floats of whole numbers."""
    return {
        name: column if column.null_count else column.to_numpy()
        for name, column in zip(table.column_names, table.columns, strict=True)
    }


def _grouped(notes: list[str]) -> list[str]:
    """Say once what holds for several inputs."""
    inputs: dict[str, list[str]] = {}
    for note in notes:
        name, _, said = note.rpartition(": ")
        inputs.setdefault(said, []).append(name)
    return [f"{', '.join(names)}: {said}".removeprefix(": ") for said, names in inputs.items()]


def _about_scales(part: Partition) -> list[str]:
    if part.scales is None:
        return []
    counts = "; ".join(f"{len(np.unique(scale)):,}" for scale in part.scales)
    return [f"communities at each scale: {counts}"]


def _change_facts(part: Partition) -> dict[str, object]:
    if part.moved is None:
        return {}
    return {"moved": len(part.moved), "births": part.births, "deaths": part.deaths}


def _about_changes(part: Partition) -> list[str]:
    if part.moved is None:
        return []
    born = len(part.births or ())
    ended = len(part.deaths or ())
    return [f"{len(part.moved):,} nodes moved; {born:,} communities are new, and {ended:,} ended"]


def _with_lists_as_text(table: "pa.Table") -> dict[str, AnyArray]:
    """Return the lists as text, which any format of table can hold."""
    lists = [field.name for field in table.schema if field.type.num_fields]
    columns = _columns(table.drop_columns(lists))
    for name in lists:
        cells = ["; ".join(map(str, items or ())) for items in table[name].to_pylist()]
        columns[name] = np.array(cells, object)
    return columns


def _write_views(part: Partition, outputs: Outputs, attributes: GraphLike) -> None:
    from gpu_bipolar._results.saving import save_table

    if outputs.changes:
        save_table(changes_of(part), outputs.changes)
    if outputs.describe:
        table = part.describe(attributes, level=outputs.level, sort_by=outputs.sort_by)
        cohesion = np.nan_to_num(table["cohesion"].to_numpy())
        save_table(_with_lists_as_text(table) | {"cohesion": cohesion}, outputs.describe)
    if outputs.tree:
        save_table(_columns(part.tree()), outputs.tree)
    if outputs.events:
        save_table(_with_lists_as_text(part.events), outputs.events)
    if outputs.summary:
        save_table(_columns(part.summary()), outputs.summary)
    if outputs.memberships:
        save_table(_columns(part.memberships()), outputs.memberships)
    if outputs.report:
        part.report(outputs.report, attributes)
    if outputs.plot:
        outputs.save_figure(part.plot(outputs.plot_kind))


def _facts(part: Partition, warned: list[str], seconds: float) -> dict[str, object]:
    """Return what --json prints."""
    sizes = np.bincount(part._ranked()[0])
    return {
        "nodes": len(part.labels),
        "communities": len(sizes),
        "largest": sizes[:10],
        "quality": part.quality,
        "objective": part.objective,
        "backend": part.backend,
        "seed": part.seed,
        "resolution": part.resolution,
        "options": part.options,
        "shares": part.shares,
        "strengths": part.strengths,
        "evidence": part.evidence,
        **_change_facts(part),
        "notes": part.notes,
        "warnings": warned,
        "seconds": seconds,
    }


def _closing_lines(part: Partition, warned: list[str], seconds: float) -> list[str]:
    """Return what a person is told at the end."""
    count = len(part._ranked()[1])
    objective = _OBJECTIVE_NAMES.get(part.objective, f"{part.objective} modularity")
    rating = f"{objective} {part.quality:.4f}"
    if part.evidence is not None:  # Modularity at a chosen resolution would tell a reader little.
        rating = f"evidence {part.evidence:+.2g}, which passes the test against chance above 0"
    return [
        *_grouped([note for note in part.notes if note not in warned]),
        *_about_scales(part),
        *_about_changes(part),
        *(f"{name}: influence {share:.1%}" for name, share in (part.shares or {}).items()),
        *(f"{name}: strength {value:+.2f}" for name, value in (part.strengths or {}).items()),
        f"{len(part.labels):,} nodes in {count:,} communities, with {rating} "
        f"(backend {part.backend}, {seconds:.1f} s)",
    ]


def _replaces_earlier(settings: Settings, outputs: Outputs) -> bool:
    earlier = input_paths(settings, ["update", "aligned_to"])
    places = {os.path.realpath(shown(path)) for path in earlier}
    return outputs.output is not None and os.path.realpath(shown(outputs.output)) in places


def _find_communities(
    settings: Settings,
    resolved: Callable[[Settings], AbstractContextManager[None]],
    find: Callable[[Settings], Partition],
) -> None:
    """Do what the commands share: check, read, `find`, write and report."""
    from gpu_bipolar._results.saving import text_columns

    started = time.perf_counter()
    outputs = Outputs.take(settings, graphml=True)
    scheduler = settings.pop("scheduler", None)
    check_before_reading(settings, outputs, scheduler)
    replaces_earlier = _replaces_earlier(settings, outputs)
    with (
        reporting("reading", "clustering", "writing", quiet=outputs.quiet) as warned,
        connected(scheduler) as client,
        resolved(settings),
    ):
        preflight = Preflight(outputs, settings)
        try:
            part = find(settings | {"client": client, "on_read": preflight.on_read})
        except DryRunEnded:
            return
        begin("writing", f"{len(part._ranked()[1]):,} communities")
        if preflight.aligned_to:
            part = part.aligned_to(preflight.aligned_to)
        part.warnings = tuple(warned)
        if replaces_earlier and any(ALL_DATA_ADVICE in message for message in warned):
            raise InputError(
                f"{shown(str(outputs.output))} was not replaced, since the data lacks most of what "
                "it was made of. If that is meant, write to another file"
            )
        # The result comes first, so that a fault in a view does not cost it. But a job that is
        # tried again needs the earlier result, so that is replaced last.
        if outputs.output and not replaces_earlier:
            part.save(outputs.output, details=outputs.details)
        _write_views(part, outputs, preflight.attributes)
        explanations = [part.explain(node) for node in outputs.explain or ()]
        if outputs.output and replaces_earlier:
            part.save(outputs.output, details=outputs.details)
    seconds = time.perf_counter() - started
    columns = text_columns(part, details=outputs.details)
    facts = _facts(part, warned, seconds)
    if explanations:
        facts["explanations"] = list(map(vars, explanations))
    outputs.finish(columns, facts, _closing_lines(part, warned, seconds))
    for explanation in [] if outputs.json else explanations:
        for line in repr(explanation).splitlines():
            say(line, "explain")


def cluster_command(settings: Settings) -> None:
    """Find communities by Louvain or Leiden. It prints node,community as CSV."""
    if settings["memberships"] and not settings["polish"]:
        raise InputError("--memberships needs --polish, or the command detect")

    def find(arguments: Settings) -> Partition:
        features_as_source(arguments)
        return run_cluster(arguments)

    _find_communities(settings, resolved_inputs, find)


def detect_command(settings: Settings) -> None:
    """Find communities with no options to choose. It prints node,community as CSV."""
    _find_communities(settings, resolved_inputs, run_detect)


def update_command(settings: Settings) -> None:
    """Apply changes to a state, and print its communities as node,community."""

    def find(_: Settings) -> Partition:
        begin("clustering", shown(settings["state"]))
        return update(**settings)

    _find_communities(settings, resolved_changes, find)


def _axis(name: str, given: list[str]) -> list[str] | list[float]:
    if name not in ("gamma", "resolution"):
        return [value for text in given for value in ([text] if ":" in text else text.split(","))]
    try:
        return [float(value) for text in given for value in text.split(",")]
    except ValueError as error:
        raise InputError(f"--{name} takes numbers such as 0.25,0.5: {error}") from error


def sweep_command(settings: Settings) -> None:
    """Cluster at many settings. It prints a row for each combination."""
    outputs = Outputs.take(settings)
    axes: Settings = {name: _axis(name, given) for name in SWEPT if (given := settings.pop(name))}
    with (
        reporting("sweep", quiet=outputs.quiet) as warned,
        connected(settings.pop("scheduler")) as client,
        resolved_inputs(settings),
    ):
        features_as_source(settings)
        table = sweep(**settings, **axes, client=client)
        if outputs.plot:
            outputs.save_figure(plot_sweep(table))
    facts = {"settings": len(table), "warnings": warned}
    outputs.finish_table(_columns(table), facts, f"{len(table):,} settings")


def shapley_command(settings: Settings) -> None:
    """Print a fuzzy measure's Shapley values, or its associated graph."""
    outputs = Outputs.take(settings)
    options = take_read_options(settings)
    associated = settings.pop("associated")
    if not associated:
        names = ("pairs", "phi", "removal", "sign")
        defaults = {flag.name: flag.default for flag in SHAPLEY if flag.name in names}
        stray = [name for name, default in defaults.items() if settings.pop(name) != default]
        if stray:
            raise InputError(f"--{stray[0]} concerns the associated graph; add --associated")
    with (
        reporting("shapley", quiet=outputs.quiet) as warned,
        connected(settings.pop("scheduler")) as client,
    ):
        measure = measure_from(settings.pop("measure"), options)
        result: Any = (associated_graph if associated else shapley)(
            measure, **settings, client=client
        )
    if associated:
        # A pair whose estimate was clipped to zero still has an error.
        rows, others = (result.matrix + result.stderr).nonzero()
        is_upper = rows < others
        rows = rows[is_upper]
        others = others[is_upper]
        columns = {"source": result.nodes[rows], "target": result.nodes[others]}
        columns["weight"] = entries_at(result.matrix, rows, others)
        columns["stderr"] = entries_at(result.stderr, rows, others)
    else:
        columns = {"node": result.nodes, "shapley": result.values, "stderr": result.stderr}
    facts = {key: getattr(result, key) for key in ("method", "samples", "backend")}
    if result.samples:
        drawn = f" from {result.samples:,} permutations"
    else:
        drawn = ""
    line = f"{measure.n:,} players, by {result.method}{drawn}"
    outputs.finish_table(columns, {"players": measure.n, **facts, "warnings": warned}, line)


def compare_command(settings: Settings) -> None:
    """Show how two results, or any two files of labels, differ."""
    flags = SharedFlags(settings)
    tentative = flags.options.changed()  # One file may be a result of ours.
    with reporting("reading", quiet=True) as warned, without_pandas():
        found = compare(*(flags.attach(settings[key], tentative) for key in ("first", "second")))
        flags.warn_of_unused()
    if settings["json"]:
        print_json(vars(found) | {"flows": found.flows.to_pylist(), "warnings": warned})
    else:
        with standard_output() as stream:
            stream.write(f"{found}\n".encode())
