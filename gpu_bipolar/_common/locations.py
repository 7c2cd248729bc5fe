"""Where a file is: a local path or a URL."""

import os
import posixpath
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote, unquote

from cpu_fallback.contracts.arrays import Result
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import FilePath

if TYPE_CHECKING:
    from pyarrow.fs import FileInfo, FileSystem

# pathlib halves the slashes. Keys may hold any character, so they end at the last @.
_URL = re.compile(
    r"(?P<scheme>[a-z][a-z0-9+.-]+)://(?P<keys>[^/@?]*:[^?]*@|[^/@?]*@)?(?P<place>[^?]*)(?P<query>\?.*)?",
    re.I | re.S,
)
_MANGLED = re.compile(r"(s3a?|gc?s|abfss?|az|hdfs|https?):/[^/]", re.I)
_CHAINED = re.compile(r"[a-z][a-z0-9+.-]+(://[^\[]*)?::(.*::)?[a-z][a-z0-9+.-]+://", re.I)
# Seconds before each new try of a read.
_PAUSES = (0.2, 1.0)
_hidden: dict[str, str] = {}  # from each secret to what is shown in its place
_ARROW_SCHEMES = ("s3", "gs", "gcs", "hdfs", "viewfs", "abfs", "abfss", "file")


def is_url(path: FilePath) -> bool:
    text = os.fsdecode(path)
    if _MANGLED.match(text):
        raise InputError(
            f"{shown(text.replace(':/', '://', 1))} has lost a slash; give a URL as text, not a "
            "Path"
        )
    if _CHAINED.match(text):
        raise InputError(
            f"{shown(text)} is a chain of fsspec's protocols, which cannot be used; give the "
            "last URL alone"
        )
    return _URL.fullmatch(text) is not None


def hide(secret: str, stand_in: str) -> None:
    """Have this process show a text as its stand-in from now on."""
    _hidden.update(dict.fromkeys([secret, quote(secret, safe=""), repr(secret)[1:-1]], stand_in))


def without_hidden(text: str) -> str:
    for secret in sorted(_hidden, key=len, reverse=True):
        text = text.replace(secret, _hidden[secret])
    return text


def shown(path: FilePath) -> str:
    """Return a location without the keys and the query, which may be secret."""
    text = without_hidden(os.fsdecode(path))
    if _CHAINED.match(text):
        return "::".join(map(shown, text.split("::")))
    url = _URL.fullmatch(text)
    if url:
        return f"{url['scheme']}://{url['place']}"
    return text


def joined(folder: FilePath, name: str) -> str:
    text = os.fsdecode(folder)
    url = _URL.fullmatch(text)
    if not url:
        return str(Path(folder) / name)
    place = posixpath.normpath(posixpath.join(url["place"], name))
    return text[: url.start("place")] + place + (url["query"] or "")


def parent(path: FilePath) -> str:
    if is_url(path):
        return joined(path, "..")
    return str(Path(path).parent)


def ending(path: FilePath) -> str:
    return Path(shown(path)).suffix.lower()


def _without_secrets(text: str, path: FilePath) -> str:
    url = _URL.fullmatch(os.fsdecode(path))
    if url is None:
        return text
    text = text.replace(url[0], shown(path))
    for secret in re.findall(r"[^:@&?]{4,}", (url["keys"] or "") + (url["query"] or "")):
        text = text.replace(secret, "…").replace(unquote(secret), "…")
    return text


@contextmanager
def reaching(path: FilePath) -> Iterator[None]:
    """Turn whatever a store's library raises into an OSError that holds no key."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each store has errors of its own
        if isinstance(error, FileNotFoundError):
            cause = "No such file"
        else:
            cause = str(error)
        raise OSError(
            getattr(error, "errno", None), _without_secrets(cause, path), shown(path)
        ) from None


def retried(read: Callable[[], Result]) -> Result:
    """Try a read up to three times, since a store may be busy."""
    for pause in _PAUSES:
        try:
            return read()
        except (FileNotFoundError, PermissionError, IsADirectoryError, ValueError, MemoryError):
            raise
        except Exception:  # Each store has errors of its own.
            time.sleep(pause)
    return read()


class Store(NamedTuple):
    """A location as a file system and a path in it, which mean the same on every worker."""

    system: "FileSystem"
    path: str

    def info(self) -> "FileInfo":
        return retried(lambda: self.system.get_file_info(self.path))

    def is_folder(self) -> bool:
        return self.info().type.name == "Directory"

    def names(self) -> list[str]:
        from pyarrow.fs import FileSelector

        selector = FileSelector(self.path, allow_not_found=True)
        found = retried(lambda: self.system.get_file_info(selector))
        return [entry.base_name for entry in found]

    def read(self) -> bytes:
        return retried(self._read_once)

    def _read_once(self) -> bytes:
        with self.system.open_input_stream(self.path, compression=None) as stream:
            return stream.read()


def _through_fsspec(url: str, scheme: str) -> Store:
    from pyarrow.fs import FSSpecHandler, PyFileSystem

    try:
        import fsspec

        fsspec.get_filesystem_class(scheme)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{shown(url)}: the scheme {scheme} is unknown ({error}). Use one of "
            f"{', '.join(_ARROW_SCHEMES)}, or install fsspec and its package for that scheme"
        ) from None
    system, path = retried(lambda: fsspec.core.url_to_fs(url))
    return Store(PyFileSystem(FSSpecHandler(system)), path)


def store_of(path: FilePath) -> Store:
    """Return the file system that holds a path or a URL, and the path within it."""
    from pyarrow.fs import FileSystem, LocalFileSystem

    text = os.fsdecode(path)
    url = _URL.fullmatch(text) if is_url(path) else None
    if url is None:
        return Store(LocalFileSystem(), str(Path(path).expanduser().absolute()))
    scheme = url["scheme"].lower()
    query = url["query"] or "?"
    if scheme not in _ARROW_SCHEMES:
        return _through_fsspec(text, scheme)
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if scheme == "s3" and endpoint and "endpoint_override" not in query:
        # Otherwise PyArrow would still ask Amazon for the bucket's region.
        if query != "?":
            query += "&"
        query += f"endpoint_override={quote(endpoint, safe='')}"
    keys = ""
    if url["keys"]:
        keys = quote(unquote(url["keys"].removesuffix("@")), safe=":") + "@"
    uri = f"{scheme}://{keys}{quote(unquote(url['place']), safe='/:=')}{query.rstrip('?')}"
    system, inner = retried(lambda: FileSystem.from_uri(uri))
    return Store(system, inner.rstrip("/"))


def is_folder(path: FilePath) -> bool:
    if not is_url(path):
        return Path(path).expanduser().is_dir()
    try:
        with reaching(path):
            return not shown(path).startswith("http") and store_of(path).is_folder()
    except OSError as error:
        raise InputError(f"cannot reach {shown(path)}: {error.strerror}") from None


def read_if_present(path: FilePath) -> bytes | None:
    if not is_url(path):
        file = Path(path)
        if not file.exists():
            return None
        return file.read_bytes()
    with reaching(path):
        store = store_of(path)
        if not store.info().is_file:
            return None
        return store.read()
