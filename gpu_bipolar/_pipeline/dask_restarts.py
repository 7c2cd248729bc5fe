"""A run whose restarts are Dask tasks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from cpu_fallback.contracts.arrays import Result
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint, Stage
from gpu_bipolar._common.errors import quiet
from gpu_bipolar._common.foreign import DaskFuture
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.levels import Hierarchy
from gpu_bipolar._communities.resolution import ChosenResolution, kept_resolution
from gpu_bipolar._communities.restarts import Start
from gpu_bipolar._dask.tasks import batches_for, in_order, send
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._pipeline.placing import work_on
from gpu_bipolar._pipeline.solver import Solver
from gpu_bipolar._results.partition import Partition


@dataclass(frozen=True)
class RestartTasks:
    """The steps of `Solver.solve` as tasks, each of which builds M anew on its worker."""

    given: Multiplex
    options: Options
    start: Start | None
    chosen: ChosenResolution | None = None

    # On workers.

    def _with_solver(self, placement: Placement, step: Callable[[Solver], Result]) -> Result:
        def job(multiplex: Multiplex) -> Result:
            solver = Solver(multiplex, self.options, self.start)
            if self.chosen is not None:
                solver.adopt(self.chosen)
            return step(solver)

        return work_on(self.given, placement, job, self.options.effort)

    def _identify(self, placement: Placement, _: None) -> tuple[str, float | None]:
        with quiet():  # the concluding task warns
            return self._with_solver(
                placement, lambda solver: (solver.identify(), solver.problem.unit)
            )

    def _choose_resolution(self, placement: Placement, _: None) -> ChosenResolution:
        with quiet():
            return self._with_solver(placement, lambda solver: solver.choose_resolution(Stage()))

    def _run(self, placement: Placement, restarts: Sequence[int]) -> list[Hierarchy]:
        def step(solver: Solver) -> list[Hierarchy]:
            download = solver.problem.backend.download
            return [solver.run(restart, Stage()).converted(download) for restart in restarts]

        with quiet():
            return self._with_solver(placement, step)

    def _conclude(self, placement: Placement, runs: list[Hierarchy]) -> Partition:
        def step(solver: Solver) -> Partition:
            upload = solver.problem.backend.upload
            return solver.conclude([run.converted(upload) for run in runs])

        part = self._with_solver(placement, step)
        part.notes += placement.notes
        return part

    # On the client. `sent` is this object, on the cluster.

    def solve(self, placement: Placement, checkpoint: Checkpoint) -> Partition:
        sent = send(placement.client, self)
        stage = Stage()
        if checkpoint.is_kept:
            inputs, unit = next(in_order(placement, RestartTasks._identify, sent, [None]))
            stage = checkpoint.stage(self.given.stage_name, lambda: inputs, unit)
        if self.options.chooses_resolution:
            task = in_order(placement, RestartTasks._choose_resolution, sent, [None])
            chosen = kept_resolution(stage, lambda: next(task))
            sent = send(placement.client, replace(self, chosen=chosen))
        runs = self._run_all(placement, stage, sent)
        part: Partition = next(in_order(placement, RestartTasks._conclude, sent, [runs]))
        return part

    def _run_all(self, placement: Placement, stage: Stage, sent: DaskFuture) -> list[Hierarchy]:
        """Workers need not see the checkpoint, so whole restarts are kept rather than levels."""
        restarts = range(self.options.restarts)
        runs = {}
        for restart in restarts:
            kept = stage.load(f"run{restart}")
            if kept:
                stored = stage.load(f"run{restart}-refined")
                refined = stored[0] if stored else None
                runs[restart] = Hierarchy(kept[1:], float(kept[0]), refined=refined)
        missing = [restart for restart in restarts if restart not in runs]
        found = in_order(placement, RestartTasks._run, sent, batches_for(placement.client, missing))
        for restart, run in zip(missing, chain.from_iterable(found), strict=True):
            if run.refined is not None:
                stage.save(f"run{restart}-refined", [run.refined])
            stage.save(f"run{restart}", [np.array(run.score), *run.maps])
            runs[restart] = run
        return [runs[restart] for restart in restarts]
