"""An object for each shard that stays on one worker, and the calls that are made on it.

The objects are only caches. If a worker is lost, they are built again and the calls start over.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.arrays import AnyArray
from gpu_bipolar._common.errors import BackendError
from gpu_bipolar._common.foreign import DaskClient, DaskFuture
from gpu_bipolar._dask.shards import Site
from gpu_bipolar._dask.tasks import Sealed, WorkerLostError, gather, submit, worker_addresses

_MOST_ATTEMPTS = 10
_WATCH_SECONDS = 0.02
_PIECE_BYTES, _MOST_PIECES = 1 << 20, 16


class Homes:
    """The worker of each shard."""

    def __init__(self, client: DaskClient, addresses: list[str]) -> None:
        self._client, self.addresses = client, addresses

    def mend(self) -> None:
        """Give the shards of lost workers to those that have fewest."""
        if set(self.addresses) <= set(self._client.nthreads()):
            return
        live = worker_addresses(self._client)
        for shard, address in enumerate(self.addresses):
            if address not in live:
                self.addresses[shard] = min(live, key=self.addresses.count)


@dataclass
class _Member:
    state: object
    site: Site
    calls: int = 0


# They are kept apart from Dask's data, which it may spill or copy at any time.
_members: dict[str, _Member] = {}


def _seat(*arguments: Any) -> str:
    """Build a member, which lasts for as long as Dask keeps this task's result."""
    from distributed import get_worker

    *shards, make, site, more = arguments
    worker, name = get_worker(), uuid.uuid4().hex
    task = worker.get_current_task()
    site.open()
    _members[name] = _Member(make(shards, site, *more), site)

    def watch() -> None:
        own = worker.state.tasks.get(task)
        if own is None or own.state == "released" or worker.status.name.startswith("clos"):
            del _members[name]
        else:
            worker.loop.call_later(_WATCH_SECONDS, watch)

    worker.loop.add_callback(watch)
    return name


def _call(name: str, *arguments: Any) -> object:
    *results, number, method, more = arguments
    # Dask runs a task again when its result is lost.
    if (member := _members.get(name)) is None or member.calls != number:
        raise WorkerLostError
    member.calls += 1
    member.site.open()  # the current GPU belongs to a thread
    return getattr(member.state, method)(results, *more)


def _rejoin(*pieces: AnyArray) -> AnyArray:
    return np.concatenate(pieces)


class Crew:
    def __init__(
        self,
        client: DaskClient,
        homes: Homes,
        site: Site,
        make: Callable[..., object],
        recipes: Sequence[tuple[Sequence[DaskFuture], tuple[object, ...]]],
    ) -> None:
        """Each member is ``make(results, site, *more)``, for its recipe of futures and `more`."""
        self._client, self._homes = client, homes
        self._calls = [(Sealed(_seat, make, site, more), futures) for futures, more in recipes]
        self._names: list[DaskFuture] = []
        self._seats: list[str] = []
        self._number = 0  # of the next call

    def _submit(self, shard: int, call: Sealed, *futures: DaskFuture) -> DaskFuture:
        return submit(self._client, call, *futures, worker=self._seats[shard], strictly=True)

    def _scatter(self, arrays: Sequence[AnyArray]) -> list[DaskFuture]:
        try:
            return self._client.scatter(list(arrays), workers=self._seats[:1], hash=False)
        except (OSError, KeyError) as error:  # the scheduler may not know of the loss yet
            raise WorkerLostError from error

    def _share_in_pieces(self, array: AnyArray) -> DaskFuture:
        pieces = np.array_split(array, min(array.nbytes // _PIECE_BYTES + 1, _MOST_PIECES))
        return self._submit(0, Sealed(_rejoin), *(self._scatter([own])[0] for own in pieces))

    def share(self, *arrays: AnyArray) -> list[DaskFuture]:
        """Send arrays to one worker, from which the others fetch them.

        They pass through the scheduler, so large ones go a piece at a time.
        """
        if sum(own.nbytes for own in arrays) <= _PIECE_BYTES:
            return self._scatter(arrays)
        return list(map(self._share_in_pieces, arrays))

    def call(
        self, method: str, futures: Sequence[DaskFuture], *more: object, each: Sequence[object] = ()
    ) -> list[DaskFuture]:
        """Start ``method(results, *more)`` on every member, adding its own item of `each`."""
        number, self._number = self._number, self._number + 1
        calls = (
            Sealed(_call, number, method, (*more, *each[shard : shard + 1]))
            for shard in range(len(self._names))
        )
        return [self._submit(at, call, self._names[at], *futures) for at, call in enumerate(calls)]

    def perform(self, plan: Callable[[bool], list[DaskFuture]]) -> list[Any]:
        """Give the results of some calls. `plan` makes them, and is told if the members are new."""
        for _ in range(_MOST_ATTEMPTS):
            if new := not self._names:
                self._homes.mend()
                self._seats, self._number = self._homes.addresses[: len(self._calls)], 0
                self._names = [
                    self._submit(shard, call, *futures)
                    for shard, (call, futures) in enumerate(self._calls)
                ]
            try:
                return gather(self._client, plan(new), needing=self._seats)
            except WorkerLostError:
                pass
            except BackendError:  # what was shared goes down with its worker
                if self._client.status != "running" or set(self._seats) <= set(
                    self._client.nthreads()
                ):
                    raise
            self._names = []
        raise BackendError(
            f"one step lost a worker {_MOST_ATTEMPTS} times in a row, as if to lack of memory"
        )
