"""Work out, from its first lines, how a delimited file is laid out."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._io.guessing.header import (
    are_numbers,
    filled,
    find_header,
    names_matrix,
    stands_above_values,
)
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.delimited import Layout, is_plain_comment, split
from gpu_bipolar._io.vocabulary import CELL_ERROR, end_columns, simplify

_SAMPLE_LINES = 300
_SAMPLE_BYTES = 1 << 20
_PROBED_BYTES = 1 << 14
ONE_BYTE = "\x1f"  # ASCII's unit separator stands for a longer delimiter, which PyArrow lacks.
# Names from C++ have :: too, but do not start with a number. An IPv6 address has it once.
_DOUBLE_COLON_ROW = re.compile(rb"\d+::(?![\da-f:]*[\s,;|][\da-f]+::).+::")
_LINE = re.compile(rb"[^\r\n]+")
_DECIMAL_COMMA_ROW = re.compile(r"\s*[^\s,]+\s+[^\s,]+\s+[-+]?\d+,\d+(\s+[^\s,]+)*\s*")


class Line(NamedTuple):
    start: int
    end: int
    text: str


def _sample(text: bytes) -> tuple[list[Line], list[str]]:
    """Return the first lines that hold anything, and the comments above them."""
    lines: list[Line] = []
    comments = []
    for match in _LINE.finditer(text):
        line = match[0].decode()
        if is_plain_comment(line.lstrip('"')):
            if not lines:
                comments.append(line)
        elif re.search(r'[^\s,;|"]', line):
            lines.append(Line(match.start(), match.end(), line))
            enough = len(lines) > 3 and match.end() - lines[0].start > _SAMPLE_BYTES
            if enough or len(lines) == _SAMPLE_LINES:
                break
    return lines, comments


def _are_numbers_between_blanks(rows: list[str]) -> bool:
    """Among numbers, tabs matter only if names have spaces or cells are empty."""
    if not all(re.fullmatch(r"[-+\d.eE \t]+", line) for line in rows[1:] or rows):
        return False
    are_even = len({len(line.split()) for line in rows}) == 1
    return are_even or "\t" not in "".join(rows)


def _score_delimiter(rows: list[str], mark: str) -> tuple[int, int] | None:
    """Count the rows that it splits, and those of the commonest width; None if too few."""
    widths = [len(split(line, mark)) for line in rows]
    wide = [width for width in widths if width > 1]
    if not wide or (2 * len(wide) < len(rows) and len(rows) > 3):
        return None
    return len(wide), Counter(wide).most_common(1)[0][1]


def splits_all_rows(text: bytes, delimiter: str) -> bool:
    """Return whether a delimiter that was given for another file suits this one."""
    rows = [line.text for line in _sample(text)[0]]
    guessed = _guess_delimiter(rows)
    return guessed in (delimiter, WHITESPACE) and all(delimiter in row for row in rows[1:])


def _guess_delimiter(lines: list[str]) -> str:
    rows = [line for line in lines if not line.lstrip().startswith(("#", "%"))] or lines
    if _are_numbers_between_blanks(rows):
        return WHITESPACE
    best = WHITESPACE
    best_score = (0, 0)
    for mark in "\t;|,":
        score = _score_delimiter(rows, mark)
        if score is not None and score > best_score:
            best = mark
            best_score = score
    if best == "," and all(_DECIMAL_COMMA_ROW.fullmatch(line) for line in rows if "," in line):
        return WHITESPACE
    return best


def _has_row_names(lines: list[Line], rows: list[list[str]], is_node_data: bool) -> bool:
    """Return whether rows start with the row names of R's write.table, which have no header."""
    if len(lines) < 2:
        return False
    if all(re.match(r'"\d+"', line.text) for line in lines[1:]):
        return True
    if not is_node_data or {len(row) for row in rows[1:]} != {len(rows[0]) + 1}:
        return False
    are_quoted = all(line.text.startswith('"') for line in lines)
    # Otherwise the first line could be a title.
    has_header_below = stands_above_values(rows[1], rows[2:])
    return not has_header_below and (are_quoted or len(rows[0]) > 1)


def _is_marked(row: list[str]) -> bool:
    return row[0].startswith(("#", "%"))


def _ids_are_numbers(rows: list[list[str]]) -> bool:
    """Look at the first column, below what may be a header."""
    unmarked = [row for row in rows if not _is_marked(row)]
    return len(unmarked) > 1 and all(are_numbers(row[:1]) for row in unmarked[1:])


def _commonest_width(rows: list[list[str]]) -> int:
    """Among very few rows, those of one field are taken as titles."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (width > 1 or len(rows) > 3, counts[width], width))


def _warn_of_titles(name: str, titles: list[str], are_doubtful: bool) -> None:
    if titles and are_doubtful:
        warn(
            f"{name}: {titles[0][:60]!r} was taken as a title and skipped ({len(titles)} lines in "
            "all). Start titles with # to silence this"
        )


def _with_corner(rows: list[list[str]], width: int, has_row_names: bool) -> list[str]:
    """Return the first row as a header, adding the corner that R leaves out."""
    header = rows[0]
    if len(header) == width - 1 and (names_matrix(header, rows[1:]) or has_row_names):
        return ["", *header]
    return header


def _header_in_comment(comment: str, delimiter: str, width: int) -> list[str] | None:
    """SNAP's files name their columns in their last comment."""
    names = split(comment.lstrip("#% \t"), delimiter)
    if len(names) == width and end_columns(names):
        return names
    return None


def _settle_delimiter(
    lines: list[Line], given: str | None, known: Collection[str]
) -> tuple[str, list[Line]]:
    """Return the delimiter, and the lines without one that declares it, as Excel's "sep=;" does."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0].text) if lines else None
    if declared:
        return given or declared[1], lines[1:]
    if given or not lines:
        return given or ",", lines
    is_from_r = len(lines) > 1 and re.match(r'"[^"]*"\s+\S', lines[1].text)
    if simplify(lines[0].text) in known and not is_from_r:
        return ONE_BYTE, lines  # the header names one column, whose cells may hold lists
    return _guess_delimiter([line.text for line in lines]), lines


def find_layout(name: str, text: bytes, options: ReadOptions) -> Layout:
    hints = options.about_nodes
    known = () if hints is None else [*hints.names, *filter(None, [hints.id_name])]
    lines, comments = _sample(text)
    delimiter, lines = _settle_delimiter(lines, options.delimiter, known)
    if not lines:
        return Layout(delimiter, None, 2, len(text), False, False, [])
    rows = [split(line.text, delimiter) for line in lines]
    ids_are_numbers = _ids_are_numbers(rows)
    while ids_are_numbers and _is_marked(rows[0]) and not re.match(CELL_ERROR, rows[0][0]):
        comments.append(lines.pop(0).text)
        rows.pop(0)

    width = _commonest_width(rows)
    has_row_names = _has_row_names(lines, rows, bool(known))
    first, has_header = find_header(name, rows, width, options, known, has_row_names)
    titles = [line.text for line in lines[:first]]
    could_be_rows = any(filled(row) == width for row in rows[:first])
    _warn_of_titles(name, titles, could_be_rows or not has_header)
    header = None
    start = lines[first].start
    if has_header:
        header = _with_corner(
            rows[first:], width, _has_row_names(lines[first:], rows[first:], bool(known))
        )
        width = len(header)
        start = lines[first].end
    elif comments and options.header is None:
        header = _header_in_comment(comments[-1], delimiter, width)

    has_hashtags = any(len(row) == width > 1 and row[1].startswith("#") for row in rows)
    two_mode = bool(comments and re.match(r"%\s*bip\b", comments[0]))
    return Layout(delimiter, header, width, start, ids_are_numbers, has_hashtags, titles, two_mode)


def guess_long_delimiter(text: bytes) -> str | None:
    """Return :: if it splits the rows into three or more fields, of which the first is a number."""
    lines = [line for line in text[:_PROBED_BYTES].splitlines() if line.strip()]
    if len(text) > _PROBED_BYTES:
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
