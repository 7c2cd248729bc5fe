"""Run the jobs of `cluster`, `detect`, `sweep` and updates: here, in shards, or as Dask tasks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from cpu_fallback.contracts.arrays import Result
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.foreign import DaskFuture
from gpu_bipolar._dask.tasks import in_order, send
from gpu_bipolar._inputs.gpu_memory import demand_of
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._inputs.symmetrise import symmetrise

# A function of the symmetric layers, and its effort in runs of Louvain.
_Work = tuple[Callable[[Multiplex], Result], int]


def _run_here(given: Multiplex, placement: Placement, work: _Work[Result]) -> Result:
    job, effort = work
    if given.in_shards:
        multiplex = symmetrise(given, given.backend)
        given.drop_matrices()
        return job(multiplex)
    return placement.run(lambda backend: job(symmetrise(given, backend)), demand_of(given, effort))


@dataclass
class Runner:
    """Hands a job the symmetric layers, on the backend that is to run it.

    If a GPU fails, the job may run again on the CPU. As a task, it is pickled.
    """

    given: Multiplex
    placement: Placement

    @property
    def uses_tasks(self) -> bool:
        return self.placement.client is not None and not self.given.in_shards

    @cached_property
    def _sent(self) -> DaskFuture:
        return send(self.placement.client, self.given)

    def run_each(self, works: Iterable[_Work[Result]]) -> Iterator[Result]:
        """Yield the results in order. Tasks run side by side."""
        if self.uses_tasks:
            return in_order(self.placement, _run_here, self._sent, works)
        return (_run_here(self.given, self.placement, work) for work in works)

    def run(self, job: Callable[[Multiplex], Result], effort: int = 1) -> Result:
        return next(self.run_each([(job, effort)]))
