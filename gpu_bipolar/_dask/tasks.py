"""Independent work as Dask tasks."""

import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Collection, Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from importlib import import_module
from itertools import chain, islice
from typing import Any

from cpu_fallback.contracts.arrays import Item, Result
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import BackendError, quiet, warn
from gpu_bipolar._common.foreign import DaskClient, DaskFuture, GraphLike, library_of
from gpu_bipolar._common.locations import ending, is_folder, is_url
from gpu_bipolar._common.machine import usable_memory
from gpu_bipolar._common.progress import report
from gpu_bipolar._io.options import is_path, unwrapped
from gpu_bipolar._version import __version__

# Origin of these: guesses, tried on local clusters only.
_TASKS_PER_WORKER = 4
_WATCH_SECONDS = 1.0  # between two checks of the workers, while a result is awaited
_MOST_PAUSED_WATCHES = 60


class WorkerLostError(Exception):
    """Something that was kept on one worker is gone."""


class RemoteCall:
    """``function(*results, *arguments)``, in a form that Dask does not search for tasks."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._function = function
        self._arguments = arguments
        self.__name__ = getattr(function, "__name__", "task").strip("_")  # Dask groups tasks by it

    def __call__(self, *results: object) -> object:
        return self._function(*results, *self._arguments)


class RemoteListCall(RemoteCall):
    """``function(*arguments, results)``, for any number of futures."""

    def __call__(self, *results: object) -> object:
        return self._function(*self._arguments, list(results))


def submit(
    client: DaskClient,
    call: RemoteCall,
    *futures: DaskFuture,
    worker: str | None = None,
    strictly: bool = False,
) -> DaskFuture:
    """Run the call on the futures' results, preferably or `strictly` on one worker."""
    if worker:
        place = {"workers": [worker], "allow_other_workers": not strictly}
    else:
        place = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(call, *futures, pure=False, **place)


def send(client: DaskClient, value: object) -> DaskFuture:
    """Send a value once. As a task, unlike scattered data, it outlives any worker."""
    return submit(client, RemoteCall(_identity, value))


def _identity(value: Item) -> Item:
    return value


def reduce_tasks(client: DaskClient, join: RemoteCall, futures: list[DaskFuture]) -> DaskFuture:
    """Join the results two by two, in order, on the workers."""
    while len(futures) > 1:
        pairs = zip(futures[::2], futures[1::2], strict=False)
        futures = [*(submit(client, join, *two) for two in pairs), *futures[len(futures) & ~1 :]]
    return futures[0]


def _check_versions(client: DaskClient) -> None:
    def ask() -> str:  # a local function is sent whole, so any release can run it
        return import_module("gpu_bipolar").__version__

    for worker, version in client.run(ask, on_error="return").items():
        if isinstance(version, ImportError) or (
            isinstance(version, str) and version != __version__
        ):
            raise BackendError(
                f"the worker {worker} has gpu-bipolar {version}, and the client has {__version__}; "
                "install the same release on all"
            )


def worker_addresses(client: DaskClient) -> list[str]:
    if not client.nthreads():
        # An adaptive cluster starts a worker only for a task.
        try:
            send(client, None).result(timeout=600)
        except TimeoutError as error:
            raise BackendError("the Dask cluster has had no worker for ten minutes") from error
    _check_versions(client)
    workers = set(client.nthreads())
    return sorted(workers - _paused_workers(client).keys() or workers)


def _paused_workers(client: DaskClient) -> dict[str, int]:
    """Return the number of tasks that wait on each paused worker."""

    def ask(dask_scheduler: Any) -> dict[str, int]:
        return {
            worker.address: len(worker.processing)
            for worker in dask_scheduler.workers.values()
            if worker.status.name == "paused"
        }

    return client.run_on_scheduler(ask)


def _blocking_workers(client: DaskClient, needing: Collection[str]) -> list[str]:
    """List the paused workers that hold a job up: no other one could do their work."""
    paused = _paused_workers(client)
    if paused.keys() >= client.nthreads().keys():
        return list(paused)
    return [address for address, tasks in paused.items() if tasks or address in needing]


def _are_done(futures: Sequence[DaskFuture]) -> bool:
    """Wait for one watch.

    Dask's own time-outs leave cycles of frames, which keep shards alive until they are collected.
    """
    start = time.monotonic()
    while not all(future.done() for future in futures):
        waited = time.monotonic() - start
        if waited > _WATCH_SECONDS:
            return False
        time.sleep(0.0005 + waited / 50)
    return True


def gather(
    client: DaskClient, futures: Sequence[DaskFuture], needing: Collection[str] = ()
) -> list[Any]:
    """Wait for results, but not for a worker paused for good, or a needed one that left."""
    from distributed import KilledWorker

    stuck: Counter[str] = Counter()
    try:
        while True:
            if _are_done(futures):
                return client.gather(futures)
            if needing and not set(needing) <= set(client.nthreads()):
                raise WorkerLostError
            blocking = _blocking_workers(client, needing)
            stuck = Counter({address: stuck[address] + 1 for address in blocking})
            for address, count in stuck.items():
                report("waiting", f"the worker {address} has paused for want of memory")
                if count >= _MOST_PAUSED_WATCHES:
                    raise MemoryError(f"the worker {address} stays paused at its memory limit")
    except KilledWorker as error:
        raise BackendError(
            f"a task keeps losing its worker, as if to lack of memory: {error}"
        ) from None
    except CancelledError as error:
        raise BackendError(f"the Dask scheduler was lost, or cancelled the job: {error}") from None


def least_memory(client: DaskClient) -> int:
    """Return the bytes that the smallest worker may take."""

    def limit(dask_worker: Any) -> int:
        return dask_worker.memory_manager.memory_limit or usable_memory()

    return min(client.run(limit, on_error="ignore").values(), default=usable_memory())


def worker_count(client: DaskClient) -> int:
    return len(worker_addresses(client))


def batches_for(client: DaskClient, items: Sequence[Item]) -> list[Sequence[Item]]:
    """Cut work into a few tasks for each worker, since every task aggregates the sources anew."""
    step = max(-(-len(items) // (_TASKS_PER_WORKER * worker_count(client))), 1)
    return [items[start : start + step] for start in range(0, len(items), step)]


def worker_threads() -> int:
    from distributed import get_worker

    return get_worker().state.nthreads


def _perform(
    shared: object, function: Callable[..., Result], placement: Placement, item: object
) -> tuple[Result, list[str], list[str]]:
    """Return the result, with the warnings and the notes that the client is to pass on."""
    placement = replace(placement, notes=[])
    with quiet() as messages:
        return function(shared, placement, item), messages, placement.notes


def in_order(
    placement: Placement, function: Callable[..., Result], shared: object, items: Iterable[object]
) -> Generator[Result, None, None]:
    """Yield ``function(shared, worker's placement, item)`` for each item, a few tasks ahead."""
    from distributed import Future

    client = placement.client
    items = iter(items)
    # Tasks that run side by side on a worker share its threads.
    slots = sum(client.nthreads().values()) or 1
    workers = worker_count(client)
    first = list(islice(items, max(slots, 2 * workers)))
    threads = placement.threads or max(slots // max(len(first), workers), 1)
    items = chain(first, items)
    local = replace(placement, client=None, threads=threads)
    if isinstance(shared, Future):
        sent = shared
    else:
        sent = send(client, shared)
    waiting = (submit(client, RemoteCall(_perform, function, local, item), sent) for item in items)
    running = deque(islice(waiting, len(first)))
    done = 0
    while running:
        result, messages, notes = gather(client, [running.popleft()])[0]
        running.extend(islice(waiting, 1))
        done += 1
        report("tasks", f"{done:,} done")
        for message in messages:
            warn(message)
        for note in notes:
            placement.say(note)
        yield result


def is_partitioned(data: GraphLike) -> bool:
    data = unwrapped(data).value
    if is_path(data):
        return is_folder(data) or (is_url(data) and ending(data) == ".parquet")
    return "dask" in library_of(data) or "dask_expr" in library_of(data)
