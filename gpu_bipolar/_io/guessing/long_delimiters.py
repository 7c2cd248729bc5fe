"""Delimiters of several bytes, such as the :: of MovieLens. PyArrow splits at one byte only."""

import re

from gpu_bipolar._common.errors import InputError

ONE_BYTE = "\x1f"  # ASCII's unit separator, which takes their place
_SAMPLE_BYTES = 1 << 14
# Names from C++ have :: too, but do not start with a number. An IPv6 address has it once.
_DOUBLE_COLON_ROW = re.compile(rb"\d+::(?![\da-f:]*[\s,;|][\da-f]+::).+::")


def guess_long_delimiter(text: bytes) -> str | None:
    """Tell rows of three or more fields between ::, which start with a number below any header."""
    lines = [line for line in text[:_SAMPLE_BYTES].splitlines() if line.strip()]
    if len(text) > _SAMPLE_BYTES:
        lines = lines[:-1]  # It may be cut off.
    if len(lines) < 2 or len({line.count(b"::") for line in lines}) > 1:
        return None
    return "::" if all(map(_DOUBLE_COLON_ROW.match, lines[1:])) else None


def _with_stand_in(field_start: re.Match[bytes]) -> bytes:
    delimiter, quoted_field = field_start.groups(b"")
    if not delimiter:
        return quoted_field
    return ONE_BYTE.encode() + quoted_field


def with_one_byte(name: str, text: bytes, delimiter: str) -> bytes:
    """Replace a delimiter by `ONE_BYTE`, except inside a quoted field."""
    stand_in = ONE_BYTE.encode()
    if stand_in in text:
        raise InputError(
            f"{name} has the control character 0x1F, so it cannot be split at {delimiter!r}; "
            "remove that character"
        )
    mark = delimiter.encode()
    if b'"' not in text:
        return text.replace(mark, stand_in)
    field_start = rb"(?m)(?:^|(" + re.escape(mark) + rb'))( *"(?:[^"]|"")*")?'
    return re.sub(field_start, _with_stand_in, text)
