"""Compiled kernels for the readers, which run before a job's backend is chosen."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gpu_bipolar._backends.compile_budget import NUMBA_BUDGET
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.machine import usable_cores

if TYPE_CHECKING:
    from cpu_fallback.numba_kernels.matrix_backend import NumbaMatrices
    from cpu_fallback.numba_kernels.numbering import IdTable

# Fewer rows are read by NumPy and Arrow in about the time that loading Numba takes.
# Origin: a guess.
_COMPILED_FROM = 1 << 20


@dataclass
class _Job:
    placement: Placement
    id_table: "IdTable | None" = None


_job: ContextVar[_Job | None] = ContextVar("job", default=None)


@contextmanager
def reading_for(placement: Placement) -> Iterator[None]:
    """Let the readers know the job that they read for."""
    token = _job.set(_Job(placement))
    try:
        yield
    finally:
        _job.reset(token)


def shared_id_table() -> "IdTable":
    """Give the table of this job's whole ids, for use with `compiled_kernels`.

    Sources mostly name the graph's nodes, so their ids only need to be looked up.
    """
    from cpu_fallback.numba_kernels.numbering import IdTable

    job = _job.get()
    assert job is not None
    job.id_table = job.id_table or IdTable()
    return job.id_table


def _open(rows: int) -> "NumbaMatrices | None":
    job = _job.get()
    if rows < _COMPILED_FROM or job is None or job.placement.backend == "numpy":
        return None
    placement = job.placement
    # A job on a GPU would load Numba for the reading alone.
    will_load = NUMBA_BUDGET.is_repaid(2 * rows) and not placement.expects_gpu(2 * rows)
    if not (placement.backend == "numba" or NUMBA_BUDGET.is_loaded or will_load):
        return None
    try:
        from cpu_fallback.numba_kernels.matrix_backend import NumbaMatrices
    except (ImportError, OSError):
        return None  # The job itself reports this.
    return NumbaMatrices(placement.threads or usable_cores())


@contextmanager
def compiled_kernels(rows: int) -> Iterator["NumbaMatrices | None"]:
    """Give Numba's kernels for so many rows; None unless the job is going to load them anyway."""
    kernels = _open(rows)
    if kernels is None:
        yield None
        return
    with closing(kernels):
        yield kernels
