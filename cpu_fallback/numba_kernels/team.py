"""The threads of one backend.

Numba's own thread pools are not used: depending on the one installed, they abort the process after
a fork or when two threads call at once. An executor waits for each thread to start and to end, and
builds a future for every call, which together cost a medium graph a tenth of its time.
"""

import _thread
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any

from cpu_fallback.arrays import Item, Result


def _serve(jobs: SimpleQueue[Callable[[], object] | None]) -> None:
    while (job := jobs.get()) is not None:
        with suppress(Exception):  # the caller runs the same kernel, and meets the same error
            job()
        del job  # it holds its arrays


class Team:
    """The calling thread and its helpers, which start when they are first needed."""

    def __init__(self, threads: int) -> None:
        self._most_helpers, self._helpers = threads - 1, 0
        self._jobs: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._hiring = _thread.allocate_lock()

    def _hand_out(self, jobs: Sequence[Callable[[], object]]) -> None:
        for job in jobs:
            self._jobs.put(job)
        with self._hiring:
            while self._helpers < min(len(jobs), self._most_helpers):
                _thread.start_new_thread(_serve, (self._jobs,))
                self._helpers += 1

    def dismiss(self) -> None:
        with self._hiring:
            for _ in range(self._helpers):
                self._jobs.put(None)
            self._jobs, self._helpers = SimpleQueue(), 0

    __del__ = dismiss

    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        waiting = list(enumerate(items))[::-1]
        if len(waiting) < 2 or not self._most_helpers:
            return [work(item) for _, item in reversed(waiting)]
        results: list[Any] = [None] * len(waiting)
        outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

        def drain(caught: type[BaseException]) -> None:
            while True:
                try:
                    position, item = waiting.pop()
                except IndexError:
                    return
                try:
                    results[position] = work(item)
                    outcomes.put(None)
                except caught as error:
                    waiting.clear()
                    outcomes.put(error)

        self._hand_out([partial(drain, BaseException)] * min(self._most_helpers, len(waiting) - 1))
        try:
            drain(Exception)
            for _ in results:
                if (error := outcomes.get()) is not None:
                    raise error
        finally:
            waiting.clear()  # after an error or Ctrl-C, the other threads stop too
        return results

    def together(self, work: Callable[[Item], None], workspaces: Sequence[Item]) -> None:
        """Run a kernel that shares out its own tasks and returns once all of them are done.

        Nobody waits for a helper: one that starts late finds no task and touches nothing.
        """
        if len(workspaces) > 1:
            self._hand_out([partial(work, own) for own in workspaces[1:]])
        work(workspaces[0])
