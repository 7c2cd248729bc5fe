"""Standard error carries progress and warnings; standard output carries only results."""

import json
import logging
import os
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import BinaryIO

from gpu_bipolar._cli.journal import JOURNAL
from gpu_bipolar._common.errors import EvidenceWarning
from gpu_bipolar._common.locations import without_hidden
from gpu_bipolar._common.node_ids import printable
from gpu_bipolar._common.progress import logger, report

_FIRST_PAUSE = 5.0  # seconds before a line of progress. Each later pause is half as long again.
_LISTED_FILES = 8  # of those that are read
_NEARLY_DONE = 0.95  # of a stage. A full bar would stop its clock.
_BROKEN_PIPE = 141


def say(text: str, stage: str | None = None) -> None:
    print(JOURNAL.line(text, stage), file=sys.stderr)


def begin(stage: str, detail: str) -> None:
    """Start one of the stages that `reporting` was told of."""
    JOURNAL.begin(stage)
    report(stage, detail)


class _Lines(logging.Handler):
    """Logs the start of each stage, the first files, and ever more seldom the progress."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: Counter[str] = Counter()
        self._pause = _FIRST_PAUSE
        self._due = time.monotonic() + self._pause

    def emit(self, record: logging.LogRecord) -> None:
        step = getattr(record, "stage", "")
        self._seen[step] += 1
        most = {JOURNAL.stage: 1, "reading": _LISTED_FILES, "checkpoint": 1}.get(step, 0)
        if self._seen[step] > most:
            if time.monotonic() < self._due:
                return
            self._pause *= 1.5
        self._due = time.monotonic() + self._pause
        say(record.getMessage().removeprefix(f"{JOURNAL.stage}: "))


class _Bar(logging.Handler):
    """One bar for the whole job, with an equal part for each stage. It never goes back."""

    def __init__(self, stack: ExitStack, stages: Sequence[str]) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        super().__init__()
        text = TextColumn("{task.description}", markup=False)
        columns = SpinnerColumn(), BarColumn(20), TimeElapsedColumn(), text
        bar = Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        )
        self._stages = stages
        self._bar = stack.enter_context(bar)
        self._task = bar.add_task(stages[0], total=len(stages))

    def emit(self, record: logging.LogRecord) -> None:
        stage = JOURNAL.stage or self._stages[0]
        number = self._stages.index(stage)
        done = (getattr(record, "done", None) or 0) / (getattr(record, "total", None) or 1)
        completed = max(number + min(done, _NEARLY_DONE), self._bar.tasks[0].completed)
        detail = record.getMessage().removeprefix(f"{stage}: ")
        text = JOURNAL.line(f"{number + 1}/{len(self._stages)} {stage}: {detail}")
        self._bar.update(self._task, description=text, completed=completed)


@contextmanager
def reporting(*stages: str, quiet: bool) -> Iterator[list[str]]:
    """Show progress and warnings while a job runs, and collect the warnings.

    The first of its stages begins at once.
    """
    messages = JOURNAL.warnings

    def show(message: object, *_: object) -> None:
        text = without_hidden(str(message))
        if text not in messages:
            messages.append(text)
            say(f"warning: {text}")

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", EvidenceWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        JOURNAL.begin(stages[0])
        if not quiet:
            JOURNAL.is_log = not sys.stderr.isatty()
            handler = _Lines() if JOURNAL.is_log else _Bar(stack, stages)
            stack.callback(logger.setLevel, logger.level)
            stack.callback(logger.removeHandler, handler)
            logger.addHandler(handler)
            logger.setLevel(logging.INFO)
        yield messages


@contextmanager
def standard_output() -> Iterator[BinaryIO]:
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except BrokenPipeError:  # as in `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(_BROKEN_PIPE) from None


def print_json(document: Mapping[str, object]) -> None:
    JOURNAL.wants_json = False  # There is one object, even if something fails after it.
    with standard_output() as stream:
        stream.write(json.dumps(document, default=lambda array: array.tolist()).encode() + b"\n")


def print_facts(facts: Mapping[str, object]) -> None:
    width = max(map(len, facts))
    with standard_output() as stream:
        for name, value in facts.items():
            if isinstance(value, str) and value.isprintable():
                shown = value
            else:
                shown = repr(value)
            stream.write(f"{printable(name):{width}}  {shown}\n".encode())
