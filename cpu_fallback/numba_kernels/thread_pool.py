"""The threads of one backend.

Numba's thread pools are not used: depending on the one installed, they abort the process after a
fork or when two threads call at once. An executor waits for each thread to start and to end, and
builds a future for every call, which together cost a medium graph a tenth of its time.
"""

import _thread
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeAlias

from cpu_fallback.contracts.arrays import Item, Result

Job: TypeAlias = Callable[[], object]


def _serve(jobs: SimpleQueue[Job | None]) -> None:
    """Run jobs until None comes."""
    while (job := jobs.get()) is not None:
        with suppress(Exception):  # the caller runs the same kernel, and meets the same error
            job()
        del job  # it holds its arrays


class ThreadPool:
    """The calling thread and its helpers, which start when they are first needed."""

    def __init__(self, threads: int) -> None:
        self._most_helpers = threads - 1
        self._helpers = 0
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._lock = _thread.allocate_lock()

    def _submit(self, jobs: Sequence[Job]) -> None:
        for job in jobs:
            self._jobs.put(job)
        with self._lock:
            while self._helpers < min(len(jobs), self._most_helpers):
                _thread.start_new_thread(_serve, (self._jobs,))
                self._helpers += 1

    def _end_helpers(self) -> None:
        while self._helpers:
            self._jobs.put(None)
            self._helpers -= 1

    def shutdown(self) -> None:
        """Let the helpers end. Later work starts new ones."""
        with self._lock:
            self._end_helpers()
            self._jobs = SimpleQueue()

    # This uses no global, since those may be gone when the interpreter exits.
    __del__ = _end_helpers

    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Give ``work(item)`` for every item, in order. The first error ends the work."""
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

        helpers = min(self._most_helpers, len(waiting) - 1)
        self._submit([partial(drain, BaseException)] * helpers)
        try:
            drain(Exception)
            for _ in results:
                error = outcomes.get()
                if error is not None:
                    raise error
        finally:
            waiting.clear()  # after an error or Ctrl-C, the other threads stop too
        return results

    def together(self, work: Callable[[Item], None], workspaces: Sequence[Item]) -> None:
        """Run a kernel that shares out its tasks by itself, and returns once all of them are done.

        Nobody waits for a helper: one that starts late finds no task and touches nothing.
        """
        if len(workspaces) > 1:
            self._submit([partial(work, workspace) for workspace in workspaces[1:]])
        work(workspaces[0])
