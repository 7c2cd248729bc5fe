"""What a command checks before the long part of its work, and what --dry-run shows."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._cli.console import begin, print_facts, print_json
from gpu_bipolar._cli.inputs import Settings, input_paths
from gpu_bipolar._cli.journal import JOURNAL, peak_memory
from gpu_bipolar._cli.outputs import Outputs
from gpu_bipolar._common.atomic import check_writable
from gpu_bipolar._common.errors import InputError, quiet
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.locations import is_url, joined, shown
from gpu_bipolar._common.machine import in_bytes, usable_memory
from gpu_bipolar._dask.tasks import is_partitioned
from gpu_bipolar._inputs.gpu_memory import demand_of
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._io.options import ReadOptions, unwrapped
from gpu_bipolar._pipeline.call import SOURCE_ROLES
from gpu_bipolar._results.describing import check_sort_key
from gpu_bipolar._results.explaining import position_of
from gpu_bipolar._results.partition import Partition


class DryRunEnded(Exception):
    """All inputs are read, and nothing more is to be done."""


def _check_inputs_exist(settings: Settings) -> None:
    """Refuse a missing local file before any other is read. Some options may name layers."""
    unsure = ["add", "remove"]
    if settings.get("layer") or unwrapped(settings.get("graph")).options.layer:
        unsure += SOURCE_ROLES
    for path in input_paths(settings | dict.fromkeys(unsure)):
        if path and path != "-" and not is_url(path) and not Path(path).expanduser().exists():
            raise InputError(
                f"cannot read {shown(path)}: No such file or directory; check the path"
            )


def _check_earlier(settings: Settings, outputs: Outputs) -> None:
    earlier, aligned_to = settings["update"], settings["aligned_to"]
    if earlier and aligned_to:
        raise InputError("--update keeps the ids already; give it or --aligned-to, not both")
    if aligned_to and settings["state"]:
        raise InputError("a state would not keep the ids of --aligned-to; use --update FILE")
    for name in ("changes", "events"):
        if getattr(outputs, name) and not (earlier or aligned_to):
            raise InputError(f"--{name} needs --update FILE or --aligned-to FILE")


def check_before_reading(settings: Settings, outputs: Outputs, scheduler: str | None) -> None:
    if "update" in settings:
        _check_earlier(settings, outputs)
    if settings["attributes"] and not (outputs.describe or outputs.report):
        raise InputError("--attributes needs --describe FILE or --report FILE")
    needs_inputs = outputs.plot or outputs.summary or outputs.describe or outputs.explain
    may_shard = scheduler and not settings["by"]
    if needs_inputs and may_shard and any(map(is_partitioned, input_paths(settings))):
        raise InputError(
            "--plot, --summary, --describe and --explain cannot be used on a graph in shards"
        )
    _check_inputs_exist(settings)


def _check_folder(path: str) -> None:
    """Check that a folder could be written, without making it."""
    if is_url(path):
        check_writable(joined(path, "probe"))
        return
    folder = Path(path).expanduser().absolute()
    nearest = next(place for place in (folder, *folder.parents) if place.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"cannot write {path}: {nearest} is read-only, or no folder")


class Preflight:
    """What a command will ask of its result. It is tried on the nodes before the run."""

    def __init__(self, outputs: Outputs, settings: Settings) -> None:
        self.outputs = outputs
        self.settings = settings
        self.aligned_to: GraphLike = settings.pop("aligned_to", None)
        self.attributes: GraphLike = settings.pop("attributes")  # They are read only once.

    def on_read(self, given: Multiplex, placement: Placement, effort: int) -> None:
        self._check(given)
        if self.settings["dry_run"]:
            self._show_plan(given, placement, effort)
            raise DryRunEnded
        begin("clustering", f"{len(given.nodes):,} nodes")

    def _check(self, given: Multiplex) -> None:
        blank = Partition(np.zeros(len(given.nodes), np.int64), given.nodes)
        for node in self.outputs.explain or ():
            position_of(blank, node)
        if self.attributes is not None:
            from gpu_bipolar._io.roles.features import load_features

            self.attributes = load_features(
                self.attributes, ReadOptions(), None, given.nodes, "attributes"
            )
        if self.attributes is not None or (self.outputs.describe and not self.settings["features"]):
            check_sort_key(blank, self.attributes, given, self.outputs.sort_by)
        earlier = self.aligned_to or (self.settings["update"] if self.settings["dry_run"] else None)
        if earlier:
            with quiet():
                blank.aligned_to(earlier)

    def _show_plan(self, given: Multiplex, placement: Placement, effort: int) -> None:
        """Print what a run would read, use and write."""
        folders = {key: self.settings[key] for key in ("checkpoint", "state") if self.settings[key]}
        for folder in folders.values():
            _check_folder(folder)
        inputs = {
            layer.name: {"role": layer.role, **given.readings.get(layer.name, {})}
            | ({} if given.in_shards else {"entries": layer.given_entries})
            for layer in given.given_layers
        }
        backend, memory = _placed(given, placement, effort)
        outputs = {name: shown(path) for name, path in (self.outputs.paths | folders).items()}
        notes = [*given.notes, *placement.notes]
        if self.outputs.json:
            plan = {"dry_run": True, "inputs": inputs, "nodes": len(given.nodes), "notes": notes}
            plan |= {"backend": backend, **memory, "outputs": outputs}
            print_json(plan | {"warnings": JOURNAL.warnings} | JOURNAL.costs())
            return
        lines: dict[str, object] = {f"input {name}": _listed(one) for name, one in inputs.items()}
        lines |= {f"note {at}": note for at, note in enumerate(notes, 1)}
        lines |= {"nodes": len(given.nodes), "backend": backend}
        lines |= {name.replace("_", " "): in_bytes(count) for name, count in memory.items()}
        print_facts(lines | {"outputs": _listed(outputs) or "standard output"})


def _listed(facts: Mapping[str, object]) -> str:
    known = (f"{name} {value}" for name, value in facts.items() if value not in (None, []))
    return "; ".join(known)


def _placed(given: Multiplex, placement: Placement, effort: int) -> tuple[str, dict[str, int]]:
    """Return the backend that would run a job, and the bytes that it would need."""
    if given.in_shards:  # Making the shards has checked that they fit the workers.
        return "dask", {}
    demand = demand_of(given, effort)
    backend = "dask"
    if placement.client is None:
        backend = placement.run(lambda opened: opened.name, demand)
    memory = {"estimated_memory": peak_memory() or 0, "available_memory": usable_memory()}
    if backend == "cuda":
        return backend, memory | {"estimated_gpu_memory": demand.device_bytes()}
    # The CPU holds much the same arrays. In 14 jobs, this gave 0.95 to 1.6 times the true peak.
    memory["estimated_memory"] += demand.device_bytes()
    return backend, memory
