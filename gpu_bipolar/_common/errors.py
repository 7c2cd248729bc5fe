"""The errors and warnings that users see."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the cure."""


class BackendError(RuntimeError):
    """The backend that was asked for cannot run this job."""


class EvidenceWarning(UserWarning):
    """The run goes on, but some data or option does not count as its user may expect."""


@contextmanager
def quiet() -> Iterator[list[str]]:
    """Collect this thread's warnings instead of issuing them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def refusing_broken_text() -> Iterator[None]:
    """Name text with a lone surrogate, as from a file name in another encoding."""
    try:
        yield
    except UnicodeEncodeError as error:
        around = error.object[max(error.start - 20, 0) : error.end + 20]
        raise InputError(
            f"the text {around!a} is not valid Unicode, so no table or file can hold it; "
            "decode it with its true encoding"
        ) from None


@contextmanager
def recording() -> Iterator[list[str]]:
    """Keep a list of the warnings that this thread issues."""
    messages: list[str] = []
    token = _records.set((*_records.get(), messages))
    try:
        yield messages
    finally:
        _records.reset(token)


def remember(messages: Collection[str]) -> None:
    """Add warnings to the open records, without issuing them again."""
    for record in _records.get():
        record.extend(message for message in messages if message not in record)


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package this is."""
    messages = _collected.get()
    if messages is not None:
        messages.append(message)
        return
    remember([message])
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("gpu_bipolar", "contextlib")):
        frame = frame.f_back
        depth = depth + 1
    warnings.warn(message, EvidenceWarning, stacklevel=depth)


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    if isinstance(value, str) and value in choices:
        return
    near = difflib.get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"unknown {option} {value!r}; choose from {', '.join(choices)}.{hint}")


def missing_extra(purpose: str, package: str, extra: str) -> InputError:
    return InputError(
        f"{purpose} needs {package}: run `pip install {package}`, "
        f"or install gpu-bipolar with its `{extra}` extra"
    )
