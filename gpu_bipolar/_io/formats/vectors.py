"""Vectors as text: the sparse rows of SVMlight and LIBSVM, and the dense ones of word2vec."""

import re
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from cpu_fallback.rows import offsets_of
from gpu_bipolar._common.errors import warn
from gpu_bipolar._io.columns.ids import is_distinct
from gpu_bipolar._io.known_ids import KnownIds
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.delimited import Layout, parse_delimited
from gpu_bipolar._io.tables.ids import any_match
from gpu_bipolar._io.tables.ragged import Ragged, number_cells, split_rows
from gpu_bipolar._io.tables.table import Cells, Table
from gpu_bipolar._io.values.node_column import MOSTLY_FILLED

_SAMPLE_BYTES = 1 << 16
_COMMENT = re.compile(rb"(?m)(^|[ \t])#[^\r\n]*")
_ROW = re.compile(rb"\s*[^\s:]+((?:[ \t]+[^\s:,;|]+:[-+.\deE]+)*)\s*")
_CLOCK_TIMES = re.compile(rb"(\s+\d\d?:\d\d)*")
_WORD2VEC = re.compile(rb"\s*(\d+) (\d+)[ \t]*[\r\n]+([^\r\n]+)")
_QUERY = re.compile(rb"[ \t]qid:\d+")


def _is_svmlight(text: bytes) -> bool:
    """Return whether rows hold pairs, some of them several, and not only times of day."""
    head = text[:_SAMPLE_BYTES]
    if b":" not in head:
        return False
    if len(text) > len(head):
        head = head[: max(head.rfind(b" "), head.rfind(b"\n"))]  # The last pair may be cut off.
    pairs = []
    for line in filter(bytes.strip, _COMMENT.sub(b"", head).splitlines()):
        row = _ROW.fullmatch(line)
        if row is None:
            return False
        pairs.append(row[1])
    has_several = any(row.count(b":") > 1 for row in pairs)
    return has_several and not all(map(_CLOCK_TIMES.fullmatch, pairs))


def _values(rows: Ragged) -> Cells:
    """Return each row's pairs as a map, or as a vector if few are absent. An absent one is 0."""
    owners, cells = rows.tails(1)
    pairs = pc.extract_regex(cells, "^(?P<feature>[^:]+):(?P<value>.+)$")
    if pairs.null_count:
        at = pc.index(pairs.is_null(), True).as_py()
        raise rows.error(owners[at], f"{cells[at].as_py()!r} is not a pair of feature:value")
    features, spelled = pairs.flatten()
    numbers = rows.numbers(spelled, owners)
    names, (columns,) = number_cells(rows.name, features)
    shape = len(rows.widths), len(names)
    if len(numbers) < MOSTLY_FILLED * shape[0] * shape[1]:
        return pa.MapArray.from_arrays(offsets_of(rows.widths - 1), names[columns], numbers)
    vectors = sparse.coo_array((numbers, (owners, columns)), shape).toarray()
    return pa.FixedSizeListArray.from_arrays(vectors.ravel(), len(names))


def _are_ids(first_fields: Cells, known: KnownIds | None) -> bool:
    """Return whether the first cells are ids, rather than the format's classes or outcomes."""
    if not is_distinct(first_fields):
        return False
    if known is None:
        return not any_match(first_fields, r"^[-+]?\d*\.\d")
    return 2 * known.count_in(first_fields) >= min(len(first_fields), len(known.ids))


def read_svmlight(name: str, text: bytes, options: ReadOptions) -> Table | None:
    """Read rows of a class or an id, and then pairs of feature:value, which make one column."""
    hints = options.about_nodes
    if hints is None or options.stated(["delimiter", "header"]) or not _is_svmlight(text):
        return None
    text, queries = _QUERY.subn(b"", _COMMENT.sub(b"", text))
    if queries:
        warn(f"{name}: the numbers after qid: are no features, and were left out")
    rows = split_rows(name, text).without_blanks()
    first_fields = pa.chunked_array([rows.column(0).cast(pa.string())])
    values = pa.chunked_array([_values(rows)])
    if hints.id_name == "id" or _are_ids(first_fields, hints.known):
        return Table(name, [first_fields, values], ["id", "values"], from_text=True, keyed=True)
    warn(
        f"{name}: the first field of each row does not name a node, so it was taken as a class and "
        "left out. The rows follow the order of the nodes; if it holds ids, set `id_column` to id"
    )
    return Table(name, [values], ["values"], from_text=True)


def read_word2vec(name: str, text: bytes, _: ReadOptions) -> Table | None:
    """Read the text of word2vec and node2vec: the counts, then an id and a vector on each line."""
    head = _WORD2VEC.match(text)
    if not head or len(head[3].split()) != int(head[2]) + 1 or int(head[2]) < 2:
        return None
    layout = Layout(WHITESPACE, None, int(head[2]) + 1, head.start(3), False, True, [])
    table = parse_delimited(name, text, layout, None)
    if table.length != int(head[1]):
        warn(f"{name} announces {int(head[1]):,} vectors, and has {table.length:,}")
    return replace(table, keyed=True)
