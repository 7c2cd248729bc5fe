"""Progress and timings, as records of the ``gpu_bipolar`` logger."""

import logging
import time
from contextlib import ContextDecorator

logger = logging.getLogger("gpu_bipolar")


def is_heard() -> bool:
    return logger.isEnabledFor(logging.INFO)


def report(stage: str, detail: str, done: int | None = None, total: int | None = None) -> None:
    if is_heard():
        logger.info("%s: %s", stage, detail, extra={"stage": stage, "done": done, "total": total})


class timed(ContextDecorator):
    """Log how long a phase takes. A generator would cost a small graph a tenth of its time."""

    def __init__(self, phase: str) -> None:
        self._phase = phase

    def _recreate_cm(self) -> "timed":
        return timed(self._phase)

    def __enter__(self) -> None:
        self._start = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        if logger.isEnabledFor(logging.DEBUG):
            about = {"phase": self._phase, "seconds": time.perf_counter() - self._start}
            logger.debug("%(phase)s took %(seconds).4f s", about, extra=about)
