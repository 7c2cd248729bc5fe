"""Lines 5 to 10 of Algorithm 3, for `cluster`, for `sweep` and for restarts on Dask workers."""

from collections.abc import Sequence

from cpu_fallback.contracts.arrays import Bools
from gpu_bipolar._aggregation.relations import Relations, aggregate
from gpu_bipolar._aggregation.theta import apply_theta
from gpu_bipolar._common.checkpoint import Stage
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.levels import Hierarchy
from gpu_bipolar._communities.resolution import ChosenResolution, choose_resolution
from gpu_bipolar._communities.restarts import Start, identify, run_once
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._pipeline.conclusion import conclude
from gpu_bipolar._results.partition import Partition


class Solver:
    """One setting of the options, on symmetric layers that are on their backend."""

    def __init__(
        self,
        multiplex: Multiplex,
        options: Options,
        start: Start | None = None,
        relations: Relations | None = None,
    ) -> None:
        """Build M. A caller that keeps the operators from one setting passes its `relations`."""
        self._multiplex = multiplex
        self._options = options
        self._start = start
        if relations is None:
            # Lines 5 to 8: F* = ψ(N(Φ⁻(F⁻¹, …)), Φ⁺(F⁺¹, …)).
            relations = aggregate(multiplex, options)
        # Line 9: M = θ(A, F*).
        self.problem = apply_theta(multiplex, relations, options)
        self._notes = multiplex.notes

    def solve(self, stage: Stage) -> Partition:
        """Line 10: Duo Louvain(A, M). With Dask, each of these steps is a task."""
        self.adopt(self.choose_resolution(stage))
        runs = [self.run(restart, stage) for restart in range(self._options.restarts)]
        return self.conclude(runs)

    def identify(self) -> str:
        """Return the fingerprint by which a checkpoint knows this job."""
        return identify(self.problem, self._start, self._multiplex.nodes)

    def choose_resolution(self, stage: Stage) -> ChosenResolution:
        return choose_resolution(self.problem, self._options, self._start, stage)

    def adopt(self, chosen: ChosenResolution) -> None:
        self.problem = self.problem.at(chosen.resolution)
        self._multiplex.notes = self._notes + chosen.notes

    def run(self, restart: int, stage: Stage) -> Hierarchy:
        return run_once(self.problem, self._options, self._start, restart, stage)

    def conclude(
        self, runs: Sequence[Hierarchy], is_held: Bools | None = None, *, may_merge: bool = True
    ) -> Partition:
        job = self._multiplex, self.problem, self._options, self._start
        return conclude(*job, runs, is_held, may_merge=may_merge)
