"""Files that appear whole or not at all."""

import os
import secrets
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import FilePath

_drafts: set[Path] = set()
_drafting = threading.Lock()


def abandon_drafts() -> None:
    """Remove unfinished files, and allow no more, since the process is about to end."""
    _drafting.acquire(timeout=1)
    for draft in list(_drafts):
        draft.unlink(missing_ok=True)


def check_writable(path: FilePath) -> None:
    """Fail before the work is done, rather than after."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; name a file in it")
    # A rename needs no right to the file that it replaces, so the mark is honoured here.
    if target.is_file() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise InputError(f"cannot write {path}: the file is read-only; choose another name")
    folder = target.resolve().parent
    if (target.is_file() or not target.exists()) and not (
        folder.is_dir() and os.access(folder, os.W_OK)
    ):
        raise InputError(f"cannot write {path}: the folder {folder} is missing or read-only")


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Write beside the file, and rename only on success."""
    check_writable(path)
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        with target.open("wb") as stream:
            yield stream
        return
    target = target.resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with _drafting:
            _drafts.add(draft)
            stream = draft.open("xb")
        with stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        with _drafting:
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
        _drafts.discard(draft)
