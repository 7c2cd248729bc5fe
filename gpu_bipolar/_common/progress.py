"""Progress and timings, as records of the ``gpu_bipolar`` logger."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("gpu_bipolar")


def report(stage: str, detail: str, done: int | None = None, total: int | None = None) -> None:
    logger.info("%s: %s", stage, detail, extra={"stage": stage, "done": done, "total": total})


@contextmanager
def timed(phase: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds = time.perf_counter() - start
    logger.debug("%s took %.4f s", phase, seconds, extra={"phase": phase, "seconds": seconds})
