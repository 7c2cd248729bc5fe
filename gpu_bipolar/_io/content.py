"""From a path to bytes, and from bytes to UTF-8, within limits."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import BinaryIO, Protocol

import pyarrow as pa

from gpu_bipolar._common.errors import InputError, missing_extra, warn
from gpu_bipolar._common.locations import is_url, reaching, store_of
from gpu_bipolar._common.machine import in_bytes, usable_memory

# Limits against damaged or hostile files. Origin: guesses, far above any real file tried.
LONGEST_LINE = 1 << 24
DEEPEST = 100  # levels of brackets or elements
_FREE_EXPANSION = 1 << 26  # any file may expand to this much
_EXPANSION_RATIO = 200
_BLOCK = 1 << 22


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


_DECOMPRESSORS: dict[bytes, Callable[[BinaryIO], Readable]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_BINARY_STARTS = (*_DECOMPRESSORS, b"PK\x03\x04", b"PAR1", b"ARROW1", b"\x93NUMPY", b"MATLAB")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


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


def _drain(name: str, stream: Readable, limit: int) -> bytes:
    """Read a stream of unknown length, giving up early on one without end."""
    content = io.BytesIO()
    unbroken = 0
    while block := stream.read(_BLOCK):
        if not content.tell():  # XML and JSON may rightly be one long line
            has_lines = not block.startswith((*_BINARY_STARTS, b"<", b"{", b"["))
        if b"\n" in block or b"\r" in block:
            unbroken = 0
        else:
            unbroken = unbroken + len(block)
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
    except _DAMAGE as error:
        raise InputError(f"{name} is a damaged zip file ({error}); fetch it again") from error
    limit = expansion_limit(len(content))
    if sum(member.file_size for member in members) > limit:
        raise too_large(name, limit)
    names = [member.filename for member in members if not member.is_dir()]
    return [member for member in names if not member.startswith("__MACOSX/")]


def _unpacker(name: str, content: bytes) -> Callable[[BinaryIO], Readable] | None:
    if content.startswith(b"PK\x03\x04"):
        members = zip_members(name, content)
        if len(members) == 1 and not members[0].endswith(".npy"):
            return lambda stream: zipfile.ZipFile(stream).open(members[0])
    return next((use for magic, use in _DECOMPRESSORS.items() if content.startswith(magic)), None)


def read_content(name: str, path: str) -> bytes:
    """Read a file, or standard input for "-", and undo any compression."""
    limit = _largest_content()
    try:
        if path == "-":
            content = _drain(name, sys.stdin.buffer, limit)
        elif is_url(path):
            with reaching(path):
                system, inner = store_of(path)
                with system.open_input_stream(inner, compression=None) as stream:
                    content = _drain(name, stream, limit)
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
    for _ in range(2):
        unpack = _unpacker(name, content)
        if unpack:
            try:
                content = _drain(name, unpack(io.BytesIO(content)), limit)
            except _DAMAGE as error:
                raise InputError(
                    f"{name} is damaged or cut short ({error}); fetch it again"
                ) from error
    return content


def _is_utf8(content: bytes) -> bool:
    if content.isascii():
        return True
    offsets = pa.py_buffer(b"".join(at.to_bytes(8, sys.byteorder) for at in (0, len(content))))
    try:
        pa.LargeStringArray.from_buffers(1, offsets, pa.py_buffer(content)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def line_number(content: bytes, position: int) -> int:
    ends = [content.count(end, 0, position) for end in (b"\n", b"\r", b"\r\n")]
    return 1 + ends[0] + ends[1] - ends[2]


def _guess_encoding(name: str, content: bytes) -> str:
    """Go by a byte-order mark, zero bytes, an XML declaration, or what decodes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) // 8 and min(even, odd) <= max(even, odd) // 8:
        if odd > even:
            return "utf-16-le"
        return "utf-16-be"
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", head)
    if declared:
        return declared[1].decode()
    if b"\0" in head or _is_utf8(content):
        return "utf-8"
    # Western text has its accents singly or in pairs; whole words of them are another script,
    # and a stray byte among UTF-8 sequences is damage.
    doubt = re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]", content)
    if doubt:
        raise InputError(
            f"{name}, line {line_number(content, doubt.start())}: the text is not UTF-8 and its "
            "code page cannot be told. Name it with `encoding` (--encoding cp1251, shift_jis, …)"
        )
    warn(
        f"{name} is not UTF-8 and was read as Windows-1252. If its names look wrong, "
        "set `encoding` (--encoding)"
    )
    return "cp1252"


def as_utf8(name: str, content: bytes, encoding: str | None) -> tuple[bytes, str]:
    """Give the text as UTF-8 without a byte-order mark, and the encoding it had."""
    checked = encoding is None
    encoding = encoding or _guess_encoding(name, content)
    if not (checked and encoding == "utf-8" and not content.startswith(b"<?xml")):
        try:
            content = content.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(
                f"{name} is not {encoding} text ({error}); name another `encoding` (--encoding)"
            ) from error
    if b"\0" in content:
        raise InputError(
            f"{name} is neither text nor a supported binary format; export it as CSV or Parquet"
        )
    # Old DOS tools end a file with Ctrl-Z.
    return content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"), encoding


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
