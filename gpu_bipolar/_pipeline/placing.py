"""Load the sources for where a job is to run: here, as Dask tasks, or in shards."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpu_bipolar._backends.placement import Placement, Result
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.options import Options
from gpu_bipolar._dask.inputs import is_partitioned
from gpu_bipolar._inputs.align import Dataset
from gpu_bipolar._inputs.symmetrise import Evidence, gather
from gpu_bipolar._pipeline.sources import Collector, Source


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
