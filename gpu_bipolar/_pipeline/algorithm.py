"""One run, from the sources that a call names to its result."""

from typing import Any

from gpu_bipolar._association.analysis import ShapleyOptions
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint, fingerprint
from gpu_bipolar._common.options import Options
from gpu_bipolar._pipeline.dask_restarts import Restarts
from gpu_bipolar._pipeline.placing import prepare
from gpu_bipolar._pipeline.sources import Collector, Source
from gpu_bipolar._pipeline.starts import make_start
from gpu_bipolar._pipeline.steps import solve
from gpu_bipolar._results.partition import Partition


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
        part = Restarts(dataset, options, start).solve(placement, checkpoint)
    else:
        part = prepared.work(
            lambda evidence: solve(evidence, options, start, dataset.nodes, checkpoint)
        )
    part.nodes = dataset.nodes
    part.options |= shapley.changed()
    part.notes += dataset.notes + placement.notes
    part._inputs = None if prepared.shards else (dataset, options)
    return part
