"""A run whose restarts are Dask tasks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from gpu_bipolar._aggregation.theta import Problem
from gpu_bipolar._backends.placement import Placement, Result
from gpu_bipolar._common.checkpoint import Checkpoint, Stage
from gpu_bipolar._common.errors import quiet
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.driver import Hierarchy
from gpu_bipolar._dask.tasks import batches_for, in_order, send
from gpu_bipolar._inputs.align import Dataset
from gpu_bipolar._inputs.symmetrise import Evidence
from gpu_bipolar._pipeline.placing import Prepared
from gpu_bipolar._pipeline.starts import Start
from gpu_bipolar._pipeline.steps import conclude, identify, pose, search
from gpu_bipolar._results.partition import Partition


@dataclass(frozen=True)
class Restarts:
    """`solve` runs on the client, and the other methods on workers."""

    dataset: Dataset
    options: Options
    start: Start | None

    def _work(self, placement: Placement, job: Callable[[Evidence, Problem], Result]) -> Result:
        prepared = Prepared(self.dataset, placement)
        return prepared.work(lambda evidence: job(evidence, pose(evidence, self.options)))

    def _identify(self, placement: Placement, _: None) -> str:
        def job(evidence: Evidence, problem: Problem) -> str:
            return identify(evidence, problem, self.start, self.dataset.nodes)

        with quiet():  # the concluding task warns
            return self._work(placement, job)

    def _search(self, placement: Placement, numbers: Sequence[int]) -> list[Hierarchy]:
        def job(evidence: Evidence, problem: Problem) -> list[Hierarchy]:
            backend = evidence.backend
            return [search(backend, problem, self.options, self.start, n, Stage()) for n in numbers]

        with quiet():
            return self._work(placement, job)

    def _conclude(self, placement: Placement, runs: list[Hierarchy]) -> Partition:
        def job(evidence: Evidence, problem: Problem) -> Partition:
            return conclude(evidence, problem, self.options, self.start, runs, self.dataset.nodes)

        part = self._work(placement, job)
        part.notes += placement.notes
        return part

    def solve(self, placement: Placement, checkpoint: Checkpoint) -> Partition:
        sent, numbers = send(placement.client, self), range(self.options.restarts)
        # Workers need not share the folder, so whole restarts are kept rather than levels.
        stage = checkpoint.stage(
            "cluster", lambda: next(in_order(placement, Restarts._identify, sent, [None]))
        )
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
