"""An actor for each shard: an object that stays on one worker, and takes calls in order.

Actors are only caches. If a worker is lost, they are built again and the calls start over. Dask's
actors cannot do that.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray
from gpu_bipolar._common.errors import BackendError
from gpu_bipolar._common.foreign import DaskClient, DaskFuture
from gpu_bipolar._dask.tasks import (
    RemoteCall,
    RemoteListCall,
    WorkerLostError,
    gather,
    submit,
    worker_addresses,
)
from gpu_bipolar._dask.worker import WorkerConfig

# Origin of these: guesses, tried on local clusters only.
_MOST_ATTEMPTS = 10
_WATCH_SECONDS = 0.02  # between a worker's checks whether an actor is still needed
_PIECE_BYTES = 1 << 20  # of an array that passes through the scheduler
_MOST_PIECES = 16


class ShardAddresses:
    """The worker of each shard."""

    def __init__(self, client: DaskClient, addresses: list[str]) -> None:
        self._client = client
        self.addresses = addresses

    def replace_lost(self) -> None:
        """Reassign the shards of lost workers to the workers that have fewest."""
        if set(self.addresses) <= set(self._client.nthreads()):
            return
        live = worker_addresses(self._client)
        for shard, address in enumerate(self.addresses):
            if address not in live:
                self.addresses[shard] = min(live, key=self.addresses.count)


@dataclass
class _Actor:
    state: object
    config: WorkerConfig
    calls: int = 0


# They are kept apart from Dask's data, which it may spill or copy at any time.
_actors: dict[str, _Actor] = {}


def _start_actor(
    make: Callable[..., object],
    config: WorkerConfig,
    more: tuple[object, ...],
    shards: list[object],
) -> str:
    """Build an actor and return its name. It lasts as long as Dask keeps this task's result."""
    from distributed import get_worker

    worker = get_worker()
    name = uuid.uuid4().hex
    task_key = worker.get_current_task()
    config.open()
    _actors[name] = _Actor(make(shards, config, *more), config)

    def watch() -> None:
        task = worker.state.tasks.get(task_key)
        if task is None or task.state == "released" or worker.status.name.startswith("clos"):
            del _actors[name]
        else:
            worker.loop.call_later(_WATCH_SECONDS, watch)

    worker.loop.add_callback(watch)
    return name


def _call_actor(
    number: int, method: Callable[..., object], more: tuple[object, ...], results: list[Any]
) -> object:
    """Make an actor's call of that `number`. The first result is the actor's name."""
    name, *inputs = results
    actor = _actors.get(name)
    # Dask runs a task again when its result is lost.
    if actor is None or actor.calls != number:
        raise WorkerLostError
    actor.calls += 1
    actor.config.open()  # the current GPU belongs to a thread
    return method(actor.state, inputs, *more)


def _rejoin(*pieces: AnyArray) -> AnyArray:
    return np.concatenate(pieces)


class ShardActors:
    """The client's handle on one actor for each shard."""

    def __init__(
        self,
        client: DaskClient,
        shard_addresses: ShardAddresses,
        config: WorkerConfig,
        make: Callable[..., object],
        recipes: Sequence[tuple[Sequence[DaskFuture], tuple[object, ...]]],
    ) -> None:
        """Each actor is ``make(results, config, *more)``, for its recipe of futures and `more`."""
        self._client = client
        self._shard_addresses = shard_addresses
        self._starts = [
            (RemoteListCall(_start_actor, make, config, more), futures) for futures, more in recipes
        ]
        self._names: list[DaskFuture] = []
        self._worker_addresses: list[str] = []
        self._number = 0  # of the next call

    def _submit(self, shard: int, call: RemoteCall, *futures: DaskFuture) -> DaskFuture:
        return submit(
            self._client, call, *futures, worker=self._worker_addresses[shard], strictly=True
        )

    def _scatter(self, arrays: Sequence[AnyArray]) -> list[DaskFuture]:
        try:
            return self._client.scatter(
                list(arrays), workers=self._worker_addresses[:1], hash=False
            )
        except (OSError, KeyError) as error:  # the scheduler may not know of the loss yet
            raise WorkerLostError from error

    def _broadcast_in_pieces(self, array: AnyArray) -> DaskFuture:
        pieces = np.array_split(array, min(array.nbytes // _PIECE_BYTES + 1, _MOST_PIECES))
        return self._submit(
            0, RemoteCall(_rejoin), *(self._scatter([piece])[0] for piece in pieces)
        )

    def broadcast(self, *arrays: AnyArray) -> list[DaskFuture]:
        """Send arrays to one worker, from which the others fetch them.

        They pass through the scheduler, so large ones go a piece at a time.
        """
        if sum(array.nbytes for array in arrays) <= _PIECE_BYTES:
            return self._scatter(arrays)
        return list(map(self._broadcast_in_pieces, arrays))

    def call(
        self,
        method: Callable[..., object],
        futures: Sequence[DaskFuture],
        *more: object,
        by_shard: Sequence[object] = (),
    ) -> list[DaskFuture]:
        """Start ``method(actor, results, *more)`` on each shard, adding its item of `by_shard`."""
        started = []
        for shard, name in enumerate(self._names):
            arguments = (*more, *by_shard[shard : shard + 1])
            call = RemoteListCall(_call_actor, self._number, method, arguments)
            started.append(self._submit(shard, call, name, *futures))
        self._number += 1
        return started

    def _start(self) -> None:
        self._shard_addresses.replace_lost()
        self._worker_addresses = self._shard_addresses.addresses[: len(self._starts)]
        self._number = 0
        self._names = [
            self._submit(shard, call, *futures)
            for shard, (call, futures) in enumerate(self._starts)
        ]

    def _has_lost_worker(self) -> bool:
        if self._client.status != "running":
            return False
        return not set(self._worker_addresses) <= set(self._client.nthreads())

    def perform(self, plan: Callable[[bool], list[DaskFuture]]) -> list[Any]:
        """Run the calls that `plan` makes. It is told whether the actors are new."""
        for _ in range(_MOST_ATTEMPTS):
            are_new = not self._names
            if are_new:
                self._start()
            try:
                return gather(self._client, plan(are_new), needing=self._worker_addresses)
            except WorkerLostError:
                pass
            except BackendError:  # what was broadcast goes down with its worker
                if not self._has_lost_worker():
                    raise
            self._names = []
        raise BackendError(
            f"one step lost a worker {_MOST_ATTEMPTS} times in a row, as if to lack of memory"
        )
