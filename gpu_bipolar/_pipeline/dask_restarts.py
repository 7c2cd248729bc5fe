"""The steps of `Solver.solve` as Dask tasks, each of which builds M anew on its worker."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from cpu_fallback.contracts.arrays import Result
from gpu_bipolar._common.checkpoint import Checkpoint, Stage
from gpu_bipolar._common.errors import quiet
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.levels import Hierarchy
from gpu_bipolar._communities.resolution import ChosenResolution, kept_resolution
from gpu_bipolar._communities.restarts import Start
from gpu_bipolar._dask.tasks import batches_for
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._pipeline.runner import Runner
from gpu_bipolar._pipeline.solver import Solver
from gpu_bipolar._results.partition import Partition


@dataclass(frozen=True)
class _Setting:
    """What a worker needs, beside the layers, to make a `Solver`."""

    options: Options
    start: Start | None
    chosen: ChosenResolution | None = None

    def _take(self, step: Callable[[Solver], Result], multiplex: Multiplex) -> Result:
        solver = Solver(multiplex, self.options, self.start)
        if self.chosen is not None:
            solver.adopt(self.chosen)
        return step(solver)

    def work(self, step: Callable[[Solver], Result]) -> tuple[Callable[[Multiplex], Result], int]:
        return partial(self._take, step), self.options.effort


def _identify(solver: Solver) -> tuple[str, float | None]:
    return solver.identify(), solver.problem.unit


def _run(restarts: Sequence[int], solver: Solver) -> list[Hierarchy]:
    download = solver.problem.backend.download
    return [solver.run(restart, Stage()).converted(download) for restart in restarts]


def _conclude(runs: list[Hierarchy], solver: Solver) -> Partition:
    return solver.conclude([run.converted(solver.problem.backend.upload) for run in runs])


def _run_all(runner: Runner, setting: _Setting, stage: Stage) -> list[Hierarchy]:
    """Workers need not see the checkpoint, so whole restarts are kept rather than levels."""
    restarts = range(setting.options.restarts)
    runs = {}
    for restart in restarts:
        kept = stage.load(f"run{restart}")
        if kept:
            stored = stage.load(f"run{restart}-refined")
            refined = stored[0] if stored else None
            runs[restart] = Hierarchy(kept[1:], float(kept[0]), refined=refined)
    missing = [restart for restart in restarts if restart not in runs]
    batches = batches_for(runner.placement.client, missing)
    found = runner.run_each(setting.work(partial(_run, batch)) for batch in batches)
    for restart, run in zip(missing, chain.from_iterable(found), strict=True):
        if run.refined is not None:
            stage.save(f"run{restart}-refined", [run.refined])
        stage.save(f"run{restart}", [np.array(run.score), *run.maps])
        runs[restart] = run
    return [runs[restart] for restart in restarts]


def solve_in_tasks(
    runner: Runner, options: Options, start: Start | None, checkpoint: Checkpoint
) -> Partition:
    setting = _Setting(options, start)
    stage = Stage()
    with quiet():  # The concluding task gives the same warnings.
        if checkpoint.is_kept:
            inputs, unit = runner.run(*setting.work(_identify))
            stage = checkpoint.stage(runner.given.stage_name(), lambda: inputs, unit)
        if options.chooses_resolution:
            choosing = setting.work(partial(Solver.choose_resolution, stage=Stage()))
            setting = replace(setting, chosen=kept_resolution(stage, lambda: runner.run(*choosing)))
        runs = _run_all(runner, setting, stage)
    return runner.run(*setting.work(partial(_conclude, runs)))
