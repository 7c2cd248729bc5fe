"""Files that appear whole or not at all."""

import os
import posixpath
import secrets
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import FilePath
from gpu_bipolar._common.locations import Store, is_folder, is_url, reaching, shown, store_of

_OBJECT_STORES = ("s3", "gcs", "abfs")  # PyArrow's names

_drafts: set[Path] = set()
_drafting = threading.Lock()


def abandon_drafts() -> None:
    """Remove unfinished files, and allow no more, since the process is about to end."""
    _drafting.acquire(timeout=1)
    for draft in list(_drafts):
        draft.unlink(missing_ok=True)


def _draft_beside(target: Store) -> Store:
    name = f".{secrets.token_hex(4)}.part"
    return Store(target.system, posixpath.join(posixpath.dirname(target.path), name))


def _check_store(url: FilePath) -> None:
    if is_folder(url):
        raise InputError(f"cannot write {shown(url)}: it is a folder; name a file in it")
    try:
        with reaching(url):
            # Only writing tells whether a store allows it.
            system, probe = _draft_beside(store_of(url))
            system.open_output_stream(probe).close()
            with suppress(OSError):  # some keys may write, but not delete
                system.delete_file(probe)
    except OSError as error:
        raise InputError(f"cannot write {shown(url)}: {error.strerror}") from None


def _send(draft: BinaryIO, store: Store) -> None:
    draft.seek(0)
    with store.system.open_output_stream(store.path, compression=None) as stream:
        shutil.copyfileobj(draft, stream, 1 << 24)


def _replace_object(draft: BinaryIO, beside: Store, target: Store) -> None:
    """Put an uploaded draft in place, on a store that cannot rename."""
    try:
        target.system.copy_file(beside.path, target.path)
    except OSError:
        # Some keys may not read, and S3 copies at most 5 GB. Such a store shows an object only
        # once its upload is complete, and it has just taken this one.
        _send(draft, target)


@contextmanager
def _uploading(url: FilePath) -> Iterator[BinaryIO]:
    """Send a complete file under another name, and only then let it replace the old one."""
    with tempfile.TemporaryFile() as draft:
        yield draft
        with reaching(url):
            target = store_of(url)
            beside = _draft_beside(target)
            try:
                _send(draft, beside)
                if target.system.type_name in _OBJECT_STORES:
                    _replace_object(draft, beside, target)
                else:
                    target.system.move(beside.path, target.path)
            finally:
                with suppress(OSError):  # it was moved, or the key may not delete
                    beside.system.delete_file(beside.path)


def check_writable(path: FilePath) -> None:
    """Fail before the work is done, rather than after."""
    if is_url(path):
        _check_store(path)
        return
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
    """Write a file or an object, so that a failure leaves what was there."""
    try:
        with (_uploading if is_url(path) else _renaming)(path) as stream:
            yield stream
    except OSError as error:
        error.filename = error.filename or shown(path)  # a full disk names no file
        raise


@contextmanager
def _renaming(path: FilePath) -> Iterator[BinaryIO]:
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
