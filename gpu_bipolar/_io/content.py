"""From a path to bytes, and from bytes to UTF-8, within limits."""

import codecs
import importlib
import io
import re
import sys
import zipfile
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import IO

from gpu_bipolar._common.errors import InputError, missing_extra, warn
from gpu_bipolar._common.locations import Store, is_url, reaching, retried, store_of
from gpu_bipolar._common.machine import in_bytes, usable_memory

# Limits against damaged or hostile files. Origin: guesses, far above any real file tried.
LONGEST_LINE = 1 << 24
DEEPEST = 100  # levels of brackets or elements
_FREE_EXPANSION = 1 << 26  # any file may expand to this much
_EXPANSION_RATIO = 200
_BLOCK = 1 << 22

_ZIP = b"PK\x03\x04"
_BINARY_STARTS = (_ZIP, b"PAR1", b"ARROW1", b"\x93NUMPY", b"MATLAB")
_ENCODINGS = (
    "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
)  # fmt: skip


def _largest_content() -> int:
    return usable_memory() // 3


def expansion_limit(packed: int) -> int:
    return min(max(_FREE_EXPANSION, _EXPANSION_RATIO * packed), _largest_content())


def too_large(name: str, limit: int) -> InputError:
    return InputError(
        f"{name} holds more than {in_bytes(limit)}, which is the limit: a third of the memory, "
        f"and at most {_EXPANSION_RATIO} times a compressed file's size. If the data is real, "
        "unpack it first or convert it to Parquet"
    )


def _drain(name: str, stream: IO[bytes], limit: int) -> bytes:
    """Read a stream of unknown length, giving up early on one without end."""
    content = io.BytesIO()
    unbroken = 0
    while block := stream.read(_BLOCK):
        if not content.tell():  # XML and JSON may rightly be one long line.
            has_lines = not block.startswith((b"<", b"{", b"[", *_BINARY_STARTS))
        unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
        if has_lines and unbroken > LONGEST_LINE:
            raise long_line(name)
        if content.tell() + len(block) > limit:
            raise too_large(name, limit)
        content.write(block)
    return content.getvalue()


def long_line(name: str) -> InputError:
    return InputError(
        f"{name} has a line longer than the limit of {LONGEST_LINE >> 20} MiB; "
        "an edge list has one pair on each line"
    )


def zip_members(name: str, content: bytes) -> list[str]:
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except (zipfile.BadZipFile, OSError, RuntimeError) as error:
        raise InputError(f"{name} is a damaged zip file ({error}); fetch it again") from error
    limit = expansion_limit(len(content))
    if sum(member.file_size for member in members) > limit:
        raise too_large(name, limit)
    names = [member.filename for member in members if not member.is_dir()]
    return [member for member in names if not member.startswith("__MACOSX/")]


def _unpacked(name: str, content: bytes, limit: int) -> bytes:
    """Undo gzip, bzip2, xz, zstd, or a zip of one file."""
    packed = io.BytesIO(content)
    try:
        if content.startswith(_ZIP):
            members = zip_members(name, content)
            if len(members) != 1 or members[0].endswith(".npy"):
                return content
            return _drain(name, zipfile.ZipFile(packed).open(members[0]), limit)
        if content[:_BLOCK].isascii():  # This spares most jobs the start-up of xopen.
            return content
        from xopen import xopen

        stream = xopen(packed, "rb", threads=0)
        return content if stream is packed else _drain(name, stream, limit)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        raise InputError(f"{name} is damaged or cut short ({error}); fetch it again") from error


def _download(name: str, store: Store, limit: int) -> bytes:
    with store.system.open_input_stream(store.path, compression=None) as stream:
        return _drain(name, stream, limit)


def read_content(name: str, path: str) -> bytes:
    """Read a file, or standard input for "-", and undo any compression."""
    limit = _largest_content()
    try:
        if path == "-":
            content = _drain(name, sys.stdin.buffer, limit)
        elif is_url(path):
            with reaching(path):
                content = retried(partial(_download, name, store_of(path), limit))
        elif not (file := Path(path).expanduser()).is_file():
            with file.open("rb") as stream:
                content = _drain(name, stream, limit)
        elif file.stat().st_size > limit:
            raise too_large(name, limit)
        else:
            content = file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}; check the path") from None
    limit = expansion_limit(len(content))
    return _unpacked(name, _unpacked(name, content, limit), limit)  # A .gz may be zipped too.


def line_number(content: bytes, position: int) -> int:
    ends = [content.count(end, 0, position) for end in (b"\n", b"\r", b"\r\n")]
    return 1 + ends[0] + ends[1] - ends[2]


def detected_encoding(content: bytes) -> str:
    if content.isascii() and b"\0" not in content:  # This spares most jobs chardet's start-up.
        return "ascii"
    import chardet

    examined = len(content) if content[:_BLOCK].isascii() else _BLOCK
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=examined)
    return (found["encoding"] or "utf-8").lower()


def as_utf8(name: str, content: bytes, encoding: str | None) -> tuple[bytes, str]:
    """Return the text as UTF-8 without a byte-order mark, and the encoding that it had."""
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", content)
    stated = encoding or (declared[1].decode() if declared else None)
    encoding = stated or detected_encoding(content)
    try:
        if stated or encoding != "ascii":
            text = content.decode(encoding)
            content = content if encoding == "utf-8" else text.encode()
        if b"\0" in content:
            raise UnicodeError("it holds a NUL")
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{name} is not {encoding} text ({error}). Name its `encoding` (--encoding); if it is "
            "neither text nor a supported binary format, export it as CSV or Parquet"
        ) from error
    if not stated and encoding == "windows-1252":
        warn(
            f"{name} is not UTF-8 and was read as Windows-1252. If its names look wrong, "
            "set `encoding` (--encoding cp1251, shift_jis, …)"
        )
    # Old DOS tools end a file with Ctrl-Z.
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    return content, "utf-8" if encoding == "ascii" else encoding


def check_line_lengths(name: str, text: bytes) -> None:
    start = 0
    while len(text) - start > LONGEST_LINE:
        window = start, start + LONGEST_LINE + 1
        start = text.rfind(b"\n", *window) + 1 or text.rfind(b"\r", *window) + 1
        if not start:
            raise long_line(name)


def unix_lines(text: bytes) -> bytes:
    if b"\r" in text:
        return re.sub(rb"\r\n?", b"\n", text)
    return text


def import_parser(module: str, kind: str, package: str | None = None) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(f"reading {kind}", package or module, "formats") from error


def invalid(name: str, kind: str, problem: object) -> InputError:
    return InputError(f"{name} is not valid {kind}: {problem}")


def too_deep(name: str) -> InputError:
    return InputError(f"{name} is nested more than {DEEPEST} levels deep, which is the limit")


def count_lines(text: bytes, start: int) -> int:
    """Count the lines from a position on, blank ones too."""
    ends = text.count(b"\n", start) or text.count(b"\r", start)
    return ends + (start < len(text) and text[-1:] not in b"\r\n")
