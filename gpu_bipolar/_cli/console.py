"""Standard error carries progress and warnings; standard output carries only results."""

import json
import logging
import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import BinaryIO

from gpu_bipolar._common.errors import EvidenceWarning
from gpu_bipolar._common.node_ids import printable
from gpu_bipolar._common.progress import logger

_SILENT_SECONDS = 2.0
_SECONDS_BETWEEN_LINES = 5.0
_BROKEN_PIPE = 141


def say(text: str) -> None:
    """Print a line as plain text: names in it can neither act as markup nor move the cursor."""
    print(printable(text), file=sys.stderr)


class _Lines(logging.Handler):
    """Writes progress to a log. A short job names only its inputs, and whether it resumed."""

    def __init__(self) -> None:
        super().__init__()
        self._last: dict[str, float] = {}
        self._silent_until = time.monotonic() + _SILENT_SECONDS

    def emit(self, record: logging.LogRecord) -> None:
        stage = getattr(record, "stage", "")
        now = time.monotonic()
        is_due = stage not in self._last or now - self._last[stage] > _SECONDS_BETWEEN_LINES
        may_speak = now > self._silent_until or stage == "checkpoint"
        if stage == "reading" or (is_due and may_speak):
            self._last[stage] = now
            say(record.getMessage())


class _Bar(logging.Handler):
    def __init__(self, stack: ExitStack) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        super().__init__()
        text = TextColumn("{task.description}", markup=False)
        columns = SpinnerColumn(), BarColumn(20), TimeElapsedColumn(), text
        bar = Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        )
        self._bar = stack.enter_context(bar)
        self._task = bar.add_task("starting", total=None)

    def emit(self, record: logging.LogRecord) -> None:
        # update() takes a total of None as "unchanged", but here it means "unknown".
        self._bar.tasks[0].total = getattr(record, "total", None)
        done = getattr(record, "done", None) or 0
        self._bar.update(self._task, description=printable(record.getMessage()), completed=done)


@contextmanager
def reporting(*, quiet: bool) -> Iterator[list[str]]:
    """Show progress and warnings while a job runs, and collect the warnings."""
    messages: list[str] = []

    def show(message: object, *_: object) -> None:
        if str(message) not in messages:
            messages.append(str(message))
            say(f"warning: {message}")

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", EvidenceWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        if not quiet:
            handler = _Bar(stack) if sys.stderr.isatty() else _Lines()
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
            stream.write(f"{name:{width}}  {shown}\n".encode())
