"""Compiled kernels for the readers, which run before a job's backend is chosen."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from cpu_fallback.cpp_kernels.backend import CppBackend
from cpu_fallback.cpp_kernels.edge_lists import IdTable
from gpu_bipolar._backends.placement import Placement


class _Job(NamedTuple):
    placement: Placement
    id_table: IdTable


_job: ContextVar[_Job | None] = ContextVar("job", default=None)


@contextmanager
def reading_for(placement: Placement) -> Iterator[None]:
    """Let the readers know the job that they read for."""
    token = _job.set(_Job(placement, IdTable()))
    try:
        yield
    finally:
        _job.reset(token)


def shared_id_table() -> IdTable:
    """Return the table of this job's whole ids, for use with `compiled_kernels`.

    Sources mostly name the graph's nodes, so their ids only need to be looked up.
    """
    job = _job.get()
    assert job is not None
    return job.id_table


@contextmanager
def compiled_kernels() -> Iterator[CppBackend | None]:
    """Open the C++ kernels. Yield None outside a job, or if the job does not use them."""
    job = _job.get()
    if job is None:
        yield None
        return
    with closing(job.placement.cpu_backend()) as backend:
        yield backend if isinstance(backend, CppBackend) else None
