"""Work out, from its first lines, how a delimited file is laid out."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from gpu_bipolar._common.errors import warn
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.table import NUMBER
from gpu_bipolar._io.vocabulary import (
    CELL_ERROR,
    MISSING_WORDS,
    TWO_MODE_NAMES,
    end_columns,
    simplify,
)

_SAMPLE_LINES = 300
_SAMPLE_BYTES = 1 << 20
_TITLE_LINES = 12
_MATRIX_WORDS = (*MISSING_WORDS, "true", "false")
_NO_DELIMITER = "\x1f"
_LINE = re.compile(rb"[^\r\n]+")
_PLAIN_COMMENT = re.compile(r"\s*[#%]([\s#%!=*-]|$)")
_DECIMAL_COMMA_ROW = re.compile(r"\s*[^\s,]+\s+[^\s,]+\s+[-+]?\d+,\d+(\s+[^\s,]+)*\s*")
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')


class Line(NamedTuple):
    start: int
    end: int
    text: str


@dataclass
class Layout:
    delimiter: str
    header: list[str] | None
    width: int
    start: int  # where the rows begin
    ids_are_numbers: bool  # then a line that starts with # or % is surely a comment
    has_hashtags: bool  # some second id starts with #, so a first one may too
    titles: list[str]
    two_mode: bool = False  # KONECT says so in its first comment


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        fields = [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
    elif '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([re.sub("[\r\n]", " ", line)], delimiter=delimiter,
                                 skipinitialspace=True), [])  # fmt: skip
    else:
        fields = line.split(delimiter)
    return [field.strip() for field in fields]


def is_plain_comment(line: str) -> bool:
    """Tell a comment from a row whose first id is a hashtag."""
    return bool(_PLAIN_COMMENT.match(line))


def _sample(text: bytes) -> tuple[list[Line], list[str]]:
    """Give the first lines that hold anything, and the comments above them."""
    lines: list[Line] = []
    comments = []
    for match in _LINE.finditer(text):
        line = match[0].decode()
        if is_plain_comment(line.lstrip('"')):
            comments += [] if lines else [line]
        elif re.search(r'[^\s,;|"]', line):
            lines.append(Line(match.start(), match.end(), line))
            enough = len(lines) > 3 and match.end() - lines[0].start > _SAMPLE_BYTES
            if enough or len(lines) == _SAMPLE_LINES:
                break
    return lines, comments


def _numeric(fields: Collection[str]) -> bool:
    return all(NUMBER.fullmatch(field) for field in fields)


def _delimiter(lines: list[str]) -> str:
    rows = [line for line in lines if not line.lstrip().startswith(("#", "%"))] or lines
    body = rows[1:] or rows
    if all(re.fullmatch(r"[-+\d.eE \t]+", line) for line in body):
        # Among numbers, tabs matter only if names have spaces or cells are empty.
        even = len({len(line.split()) for line in rows}) == 1
        if even or "\t" not in "".join(rows):
            return WHITESPACE
    scores = {}
    for mark in "\t;|,":
        widths = [len(split(line, mark)) for line in rows]
        wide = [width for width in widths if width > 1]
        if 2 * len(wide) >= len(rows) or (wide and len(rows) <= 3):
            scores[mark] = len(wide), Counter(wide).most_common(1)[0][1]
    best = max(scores, key=scores.__getitem__, default=WHITESPACE)
    if best == "," and all(_DECIMAL_COMMA_ROW.fullmatch(line) for line in rows if "," in line):
        return WHITESPACE
    return best


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_header(row: list[str], below: list[list[str]]) -> bool:
    """Tell names that are not in the vocabulary: they stand above numbers."""
    if len(row) > 2 and not row[0]:  # the corner of a matrix, or a saved index
        return True
    # A number in it, or an id that comes again, makes it a row, perhaps a wrong one.
    recurs = any(name in other[:2] for other in below for name in row[:2])
    recurs = recurs and not all(_numeric(other[1:]) for other in below)  # unless it is a matrix
    if any(_numeric([cell]) for cell in row) or (recurs and len(row) <= 3):
        return False
    columns = (
        [other[at] for other in below if other[at : at + 1] > [""]] for at in range(len(row))
    )
    logical = {"true", "false"}
    return any(
        cells and (_numeric(cells) or set(map(str.lower, cells)) <= logical) for cells in columns
    ) and not logical & set(map(str.lower, row))


def _names_matrix(row: list[str], below: list[list[str]]) -> bool:
    """Tell column names that come again as row names."""
    names = [other[0] for other in below]
    cells = ([c for c in other[1:] if c.lower() not in _MATRIX_WORDS] for other in below)
    if len(names) < 2 or not all(map(_numeric, cells)):
        return False
    if len(row) > 4 and not _numeric(row[:1]) and _numeric([*row[1:], *names]):
        return len(set(row)) == len(row) == len(below[0])  # a cross table of numbered nodes
    if len(below[0]) == len(row) + 1:
        return names == row[: len(names)]
    return not _numeric(row[:1]) and names == row[1 : len(names) + 1]


def _numbered_by_r(lines: list[Line]) -> bool:
    """Tell the quoted row numbers of write.table, which have no name in the header."""
    return bool(lines) and all(re.match(r'"\d+"', line.text) for line in lines)


def _doubtful_header(name: str, row: list[str], below: list[list[str]]) -> bool:
    """Decide on a first row of words above rows of words."""
    ids = [cell for other in below for cell in other[:2]]
    if len(row) < 2 or row[0] in ids or row[1] in ids or any(_numeric([cell]) for cell in row):
        return False
    if (simplify(row[0]), simplify(row[1])) in TWO_MODE_NAMES:
        return True
    shapes = {re.sub(r"\d+|(?<=.).$", "", cell) for cell in ids}
    if end_columns(row) and re.sub(r"\d+|(?<=.).$", "", row[0]) not in shapes and len(row[0]) > 1:
        return True
    if end_columns(row) or len(set(ids)) < len(ids) // 3:
        warn(
            f"{name}: the first row ({row[0]}, {row[1]}) was taken as an edge. If it holds "
            "column names, set `header` (--header); --no-header silences this"
        )
    return False


def _has_known_names(row: list[str], known: Collection[str]) -> bool:
    """Tell a row of known names, or of words under a known first name."""
    names = list(map(simplify, row))
    led = names[0] in known and not any(_numeric([cell]) for cell in row)
    return bool(known) and (led or set(names) <= {*known, ""})


def _header_row(
    name: str,
    rows: list[list[str]],
    width: int,
    options: ReadOptions,
    known: Collection[str],
    numbered: bool,
) -> tuple[int, bool]:
    """Find the first row after any titles, and whether it is a header."""
    asked = [options.source, options.target, options.weight, options.layer]
    wanted = {simplify(column) for column in asked if column and not str(column).isdecimal()}
    wanted -= {"none"}
    for number, row in enumerate(rows[:_TITLE_LINES] if options.header is not False else []):
        names = set(map(simplify, row))
        named = end_columns(row, doubtful=False) or (wanted and wanted <= names)
        if (named or _has_known_names(row, known)) and _filled(row) >= min(width, 2):
            if named and number + 1 < len(rows) and end_columns(rows[number + 1], doubtful=False):
                continue  # a title that happens to say "from" and "to"
            return number, True
        if _filled(row) == width and _numeric(row[-1:]):
            break
    first = 0
    while first < min(_TITLE_LINES, len(rows) - 1) and width > 1:
        row = rows[first]
        lone = _filled(row) == 1
        short_header = len(row) == width - 1 and numbered
        prose = len(row) != width and not (short_header or _names_matrix(row, rows[first + 1 :]))
        above_table = _is_header(rows[first + 1], rows[first + 2 :]) or _numeric(rows[first + 1])
        marked = row[0].startswith(("#", "%"))
        if _numeric(row[:1]) or not (lone or (prose and (above_table or marked))):
            break
        first += 1
    row, below = rows[first], rows[first + 1 :]
    if options.header is not None:
        return first, options.header
    if numbered and len(row) == width - 1:
        return first, True
    return first, (
        _is_header(row, below) or _names_matrix(row, below) or _doubtful_header(name, row, below)
    )


def find_layout(name: str, text: bytes, options: ReadOptions, known: Collection[str]) -> Layout:
    """Sniff the layout. A row made of `known` names is a header too."""
    lines, comments = _sample(text)
    delimiter = options.delimiter
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0].text)):
        delimiter, lines = delimiter or declared[1], lines[1:]
    if not lines:
        return Layout(delimiter or ",", None, 2, len(text), False, False, [])
    if delimiter is None and simplify(lines[0].text) in known:
        delimiter = _NO_DELIMITER  # the header names one column, whose cells may hold lists
    delimiter = delimiter or _delimiter([line.text for line in lines])
    rows = [split(line.text, delimiter) for line in lines]
    unmarked = [row for row in rows if not row[0].startswith(("#", "%"))]
    ids_are_numbers = len(unmarked) > 1 and all(_numeric(row[:1]) for row in unmarked[1:])
    while ids_are_numbers and rows[0][0].startswith(("#", "%")):
        if re.match(CELL_ERROR, rows[0][0]):
            break
        comments.append(lines.pop(0).text)
        rows.pop(0)
    counts = Counter(map(len, rows))
    width = max(counts, key=lambda count: (count > 1 or len(rows) > 3, counts[count], count))
    first, has_header = _header_row(name, rows, width, options, known, _numbered_by_r(lines[1:]))
    titles = [line.text for line in lines[:first]]
    if titles and (not has_header or any(_filled(row) == width for row in rows[:first])):
        warn(
            f"{name}: {titles[0][:60]!r} was taken as a title and skipped ({first} lines in all). "
            "Start titles with # to silence this"
        )
    header = rows[first] if has_header else None
    if header is not None:
        if len(header) == width - 1 and (
            _names_matrix(header, rows[first + 1 :]) or _numbered_by_r(lines[first + 1 :])
        ):
            header = ["", *header]  # R leaves the corner out
        width = len(header)
    elif comments and options.header is None:
        names = split(comments[-1].lstrip("#% \t"), delimiter)
        header = names if len(names) == width and end_columns(names) else None
    start = lines[first].end if has_header else lines[first].start
    has_hashtags = any(len(row) == width > 1 and row[1].startswith("#") for row in rows)
    two_mode = bool(comments and re.match(r"%\s*bip\b", comments[0]))
    return Layout(delimiter, header, width, start, ids_are_numbers, has_hashtags, titles, two_mode)
