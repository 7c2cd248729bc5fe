"""Independent work as Dask tasks."""

import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import replace
from itertools import islice

from cpu_fallback.arrays import Item, Result
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import BackendError, quiet, warn
from gpu_bipolar._common.foreign import DaskClient, DaskFuture
from gpu_bipolar._common.progress import report

_TASKS_A_WORKER = 4


class Sealed:
    """Keeps Dask from taking a call apart in search of tasks."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._function, self._arguments = function, arguments

    def __call__(self, *results: object) -> object:
        return self._function(*results, *self._arguments)


def submit(
    client: DaskClient, call: Sealed, *futures: DaskFuture, worker: str | None = None
) -> DaskFuture:
    """Run the call on the futures' results, preferably on one worker."""
    place = {"workers": [worker], "allow_other_workers": True} if worker else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(call, *futures, pure=False, **place)


def send(client: DaskClient, value: object) -> DaskFuture:
    """Send a value once. As a task, unlike scattered data, it outlives any worker."""
    return submit(client, Sealed(_identity, value))


def _identity(value: Item) -> Item:
    return value


def worker_addresses(client: DaskClient) -> list[str]:
    try:
        client.wait_for_workers(1, timeout=600)
    except TimeoutError as error:
        raise BackendError("the Dask cluster has had no worker for ten minutes") from error
    return sorted(client.nthreads())


def worker_count(client: DaskClient) -> int:
    return len(worker_addresses(client))


def batches_for(client: DaskClient, items: Sequence[Item]) -> list[Sequence[Item]]:
    """Cut work into a few tasks for each worker, since every task aggregates the sources anew."""
    step = max(-(-len(items) // (_TASKS_A_WORKER * worker_count(client))), 1)
    return [items[start : start + step] for start in range(0, len(items), step)]


def on_this_worker(placement: Placement) -> Placement:
    from distributed import get_worker

    return replace(placement, threads=placement.threads or get_worker().state.nthreads, notes=[])


def _perform(
    shared: object, function: Callable[..., Result], placement: Placement, item: object
) -> tuple[Result, list[str]]:
    with quiet() as messages:
        return function(shared, on_this_worker(placement), item), messages


def in_order(
    placement: Placement, function: Callable[..., Result], shared: object, items: Iterable[object]
) -> Generator[Result, None, None]:
    """Yield ``function(shared, worker's placement, item)`` for each item, a few tasks ahead."""
    from distributed import Future

    client, local = placement.client, replace(placement, client=None)
    sent = shared if isinstance(shared, Future) else send(client, shared)
    waiting = (submit(client, Sealed(_perform, function, local, item), sent) for item in items)
    running = deque(islice(waiting, 2 * worker_count(client)))
    done = 0
    while running:
        result, messages = running.popleft().result()
        running.extend(islice(waiting, 1))
        report("tasks", f"{(done := done + 1):,} done")
        for message in messages:
            warn(message)
        yield result
