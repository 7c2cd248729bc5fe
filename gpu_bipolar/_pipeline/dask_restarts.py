"""A run whose restarts are Dask tasks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from cpu_fallback.arrays import Result
from gpu_bipolar._aggregation.relations import aggregate
from gpu_bipolar._aggregation.theta import Problem, apply_theta
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint, Stage
from gpu_bipolar._common.errors import quiet
from gpu_bipolar._common.foreign import DaskFuture
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.driver import Hierarchy
from gpu_bipolar._communities.resolution import kept_resolution, settle_resolution
from gpu_bipolar._communities.restarts import Start, identify, run_once
from gpu_bipolar._dask.tasks import batches_for, in_order, send
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._pipeline.conclusion import conclude
from gpu_bipolar._pipeline.placing import work_on
from gpu_bipolar._results.partition import Partition


@dataclass(frozen=True)
class Restarts:
    """`solve` runs on the client, and the other methods on workers."""

    given: Multiplex
    options: Options
    start: Start | None
    resolution: float | None = None  # once it has been chosen

    def _work(self, placement: Placement, job: Callable[[Multiplex, Problem], Result]) -> Result:
        def with_problem(multiplex: Multiplex) -> Result:
            options = self.options
            problem = apply_theta(multiplex, aggregate(multiplex, options), options)
            return job(multiplex, problem.at(self.resolution or problem.resolution))

        return work_on(self.given, placement, with_problem, self.options.effort)

    def _identify(self, placement: Placement, _: None) -> tuple[str, float | None]:
        def job(multiplex: Multiplex, problem: Problem) -> tuple[str, float | None]:
            return identify(problem, self.start, self.given.nodes), problem.unit

        with quiet():  # the concluding task warns
            return self._work(placement, job)

    def _settle(self, placement: Placement, _: None) -> tuple[float, list[str]]:
        with quiet():
            return self._work(
                placement, lambda _, own: settle_resolution(own, self.options, self.start, Stage())
            )

    def _search(self, placement: Placement, numbers: Sequence[int]) -> list[Hierarchy]:
        def job(multiplex: Multiplex, problem: Problem) -> list[Hierarchy]:
            runs = (run_once(problem, self.options, self.start, n, Stage()) for n in numbers)
            return [run.converted(problem.backend.download) for run in runs]

        with quiet():
            return self._work(placement, job)

    def _conclude(self, placement: Placement, runs: list[Hierarchy]) -> Partition:
        def job(multiplex: Multiplex, problem: Problem) -> Partition:
            there = [run.converted(problem.backend.upload) for run in runs]
            return conclude(multiplex, problem, self.options, self.start, there)

        part = self._work(placement, job)
        part.notes += placement.notes
        return part

    def solve(self, placement: Placement, checkpoint: Checkpoint) -> Partition:
        sent = send(placement.client, self)
        stage = Stage()
        if checkpoint.is_kept:
            inputs, unit = next(in_order(placement, Restarts._identify, sent, [None]))
            stage = checkpoint.stage(self.given.stage_name, lambda: inputs, unit)
        if not self.options.chooses_resolution:
            return self._run(placement, stage, sent)
        resolution, notes = kept_resolution(
            stage, lambda: next(in_order(placement, Restarts._settle, sent, [None]))
        )
        given = replace(self.given, notes=self.given.notes + notes)
        settled = replace(self, given=given, resolution=resolution)
        return settled._run(placement, stage, send(placement.client, settled))

    def _run(self, placement: Placement, stage: Stage, sent: DaskFuture) -> Partition:
        """Run the restarts. `sent` is this job, on the cluster."""
        numbers = range(self.options.restarts)
        # Workers need not share the folder, so whole restarts are kept rather than levels.
        runs = {
            number: Hierarchy(kept[1:], float(kept[0]))
            for number in numbers
            if (kept := stage.load(f"run{number}"))
        }
        missing = [number for number in numbers if number not in runs]
        found = in_order(placement, Restarts._search, sent, batches_for(placement.client, missing))
        for number, run in zip(missing, chain.from_iterable(found), strict=True):
            stage.save(f"run{number}", [np.array(run.score), *run.maps])
            runs[number] = run
        every_run = [runs[number] for number in numbers]
        part: Partition = next(in_order(placement, Restarts._conclude, sent, [every_run]))
        return part
