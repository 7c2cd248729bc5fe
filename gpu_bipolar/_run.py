"""Carry out a run where it was asked for: here, as Dask tasks, or in shards."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cpu_fallback.structures import Array
from gpu_bipolar._align import Dataset
from gpu_bipolar._association import ShapleyOptions
from gpu_bipolar._checkpoint import Checkpoint, Stage, fingerprint
from gpu_bipolar._dask.inputs import is_partitioned
from gpu_bipolar._dask.tasks import in_order, send
from gpu_bipolar._errors import InputError, quiet
from gpu_bipolar._evidence import Evidence, gather
from gpu_bipolar._louvain import Hierarchy
from gpu_bipolar._options import Options
from gpu_bipolar._partition import Partition
from gpu_bipolar._search import conclude, identify, pose, search, solve
from gpu_bipolar._selection import Placement, Result
from gpu_bipolar._sources import Collector, Source
from gpu_bipolar._start import Start, make_start


@dataclass
class Prepared:
    """A dataset, and where it is to be worked on."""

    dataset: Dataset
    placement: Placement
    shards: Any = None  # the sharded backend that holds its edges, if any

    def work(self, job: Callable[[Evidence], Result]) -> Result:
        if self.shards is not None:
            return job(gather(self.shards, self.dataset))
        return self.placement.run(
            lambda backend: job(gather(backend, self.dataset)), self.dataset.demand
        )

    @property
    def uses_tasks(self) -> bool:
        return self.placement.client is not None and self.shards is None


def prepare(sources: list[Source], options: Options, collector: Collector) -> Prepared:
    placement = collector.placement
    if placement.client is None or not any(is_partitioned(source.data) for source in sources):
        return Prepared(collector.collect(sources), placement)
    from gpu_bipolar._dask.ingest import shard_sources

    if unfit := [*options.changed(["method", "polish"]), *collector.shapley.changed()]:
        raise InputError(
            f"{', '.join(unfit)} cannot be used on a graph in shards. Leave it out, or load the "
            "graph with gpu_bipolar.read so that each run takes one worker"
        )
    dataset, backend = shard_sources(sources, options.symmetrize, placement)
    return Prepared(dataset, placement, backend)


@dataclass(frozen=True)
class _Restarts:
    """A run split into tasks."""

    dataset: Dataset
    options: Options
    start: Start | None

    def perform(self, placement: Placement, step: int | list[Hierarchy] | None) -> Any:
        """Run a restart, conclude from all of them, or for None identify the job."""

        def job(evidence: Evidence) -> Any:
            if isinstance(step, list):
                problem = pose(evidence, self.options)
                part = conclude(
                    evidence, problem, self.options, self.start, step, self.dataset.nodes
                )
                part.notes += placement.notes
                return part
            with quiet():  # the concluding task warns
                problem = pose(evidence, self.options)
            if step is None:
                return identify(evidence, problem, self.start, self.dataset.nodes)
            return search(evidence.backend, problem, self.options, self.start, step, Stage())

        return Prepared(self.dataset, placement).work(job)


def _solve_as_tasks(job: _Restarts, placement: Placement, checkpoint: Checkpoint) -> Partition:
    perform = partial(in_order, placement, _Restarts.perform, send(placement.client, job))
    # Workers need not share the folder, so whole restarts are kept rather than levels.
    stage = checkpoint.stage("cluster", lambda: next(perform([None])))
    kept: dict[int, list[Array] | None] = {
        n: stage.load(f"run{n}") for n in range(job.options.restarts)
    }
    runs = {n: Hierarchy(arrays[1:], float(arrays[0])) for n, arrays in kept.items() if arrays}
    missing = [number for number in kept if number not in runs]
    for number, found in zip(missing, perform(missing), strict=True):
        stage.save(f"run{number}", [np.array(found.score), *found.maps])
        runs[number] = found
    part: Partition = next(perform([[runs[number] for number in kept]]))
    return part


def run(
    sources: list[Source],
    options: Options,
    shapley: ShapleyOptions,
    placement: Placement,
    initial: Any,
    fixed: Any,
    folder: Any = None,
) -> Partition:
    roles = [source.role for source in sources]
    record = options.record()
    settings = {name: record[name] for name in options.changed(record)}
    checkpoint = Checkpoint(folder, fingerprint("cluster", roles, settings, shapley.changed()))
    prepared = prepare(
        sources, options, Collector(options.symmetrize, placement, shapley, checkpoint)
    )
    dataset = prepared.dataset
    start = make_start(initial, fixed, dataset)
    if prepared.uses_tasks:
        part = _solve_as_tasks(_Restarts(dataset, options, start), placement, checkpoint)
    else:
        part = prepared.work(
            lambda evidence: solve(evidence, options, start, dataset.nodes, checkpoint)
        )
    part.nodes = dataset.nodes
    part.options |= shapley.changed()
    part.notes += dataset.notes + placement.notes
    part._inputs = None if prepared.shards else (dataset, options)
    return part
