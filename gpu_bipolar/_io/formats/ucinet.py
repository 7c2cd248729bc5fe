"""UCINET's DL: keywords and lists of labels, then matrices or lists of edges."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Ids, Integers
from cpu_fallback.rows import offsets_of, row_entries
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.network import NO_PAIRS, Pairs, join_pairs, two_sides
from gpu_bipolar._io.content import invalid, line_number, unix_lines
from gpu_bipolar._io.opened import EdgeList, number_names, two_mode_ids
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ids import spelled_ids
from gpu_bipolar._io.tables.ragged import Ragged, split_rows
from gpu_bipolar._io.tables.table import Cells

_LISTS = re.compile(r"\b((?:row|col(?:umn)?|matrix|level)\s+labels|labels|data)\s*:", re.I)
_EMBEDDED = re.compile(
    r"\b(?:(row|col)(?:umn)?\s+)?(?:labels\s*[=:]?\s*embedded|embedded)\b:?", re.I
)
_FORMATS = {
    "fullmatrix": "full", "full": "full", "fm": "full", "upperhalf": "upper", "uh": "upper",
    "lowerhalf": "lower", "lh": "lower", "edgelist1": "edges", "el1": "edges", "edgelist": "edges",
    "edgelist2": "edges", "el2": "edges", "nodelist1": "nodes", "nl1": "nodes", "nodelist": "nodes",
    "nodelist2": "nodes", "nl2": "nodes",
}  # fmt: skip


class _Side:
    """The nodes of the rows, or of the columns."""

    def __init__(self, size: int, labels: list[str], embedded: bool) -> None:
        self.size = size
        self.labels = labels
        self.embedded = embedded

    def places(self, rows: Ragged, cells: Cells, owners: Integers | None = None) -> Integers:
        """Return the places of the nodes that some cells name, by number or by label."""
        if not self.embedded:
            return rows.places(cells, self.size, owners)
        self.labels, places = number_names(cells.to_pylist(), self.labels)
        if len(self.labels) > self.size:
            raise invalid(
                rows.name,
                "UCINET DL",
                f"it declares {self.size:,} nodes, and names {len(self.labels):,}",
            )
        return places

    def ids(self) -> Ids:
        numbers = range(1, self.size + 1)
        unnamed = [f"unnamed {number}" for number in numbers[len(self.labels) :]]
        return spelled_ids([*self.labels, *unnamed] if self.labels else numbers, numbers)


def _listed(rows: Ragged, layout: str, first: _Side, second: _Side) -> tuple[Pairs, Integers]:
    """Read rows of edges or of neighbours. Give each one's layer too; a row of ! ends a layer."""
    ends_layer = pc.equal(rows.column(0), "!").to_numpy(zero_copy_only=False)
    layers = np.cumsum(ends_layer)[~ends_layer]
    rows = rows.select(~ends_layer)
    sources = first.places(rows, rows.column(0))
    if layout == "nodes":
        owners, cells = rows.tails(1)
        return Pairs(
            sources[owners], second.places(rows, cells, owners), np.ones(len(owners))
        ), layers[owners]
    if (rows.widths > 3).any():
        raise rows.error(
            int(rows.widths.argmax()), "an edge has two nodes and a weight; quote names with spaces"
        )
    is_edge = rows.widths > 1
    rows = rows.select(is_edge)
    targets = second.places(rows, rows.column(1))
    return Pairs(sources[is_edge], targets, rows.numbers(rows.column(2, "1"))), layers[is_edge]


def _matrices(
    rows: Ragged, layout: str, diagonal: bool, count: int, first: _Side, second: _Side
) -> tuple[Pairs, Integers]:
    """Read `count` matrices, whole or half. Give each entry's layer too."""
    height = first.size
    width = second.size
    numbers = np.arange(height)
    starts = numbers + (not diagonal) if layout == "upper" else np.zeros(height, np.int64)
    ends = numbers + diagonal if layout == "lower" else np.full(height, width)
    skips = layout == "full" and not diagonal
    lengths = np.maximum(ends - starts - skips, 0) + first.embedded
    needed = count * (int(lengths.sum()) + width * second.embedded)
    if len(rows.cells) != needed:
        raise invalid(
            rows.name,
            "UCINET DL",
            f"its header calls for {needed:,} values, and it has {len(rows.cells):,}",
        )
    sources, targets = row_entries(starts, np.maximum(ends, starts))
    if skips:
        is_off_diagonal = sources != targets
        sources = sources[is_off_diagonal]
        targets = targets[is_off_diagonal]
    parts = [NO_PAIRS]
    owners = rows.owners()
    for places in np.arange(needed).reshape(count, -1):
        columns: Integers = np.arange(width)
        row_places: Integers = numbers
        if second.embedded:
            columns = second.places(rows, rows.cells.take(places[:width]))
            places = places[width:]
        if first.embedded:
            heads = offsets_of(lengths)[:-1]
            row_places = first.places(rows, rows.cells.take(places[heads]))
            places = np.delete(places, heads)
        values = rows.numbers(rows.cells.take(places), owners[places])
        stored = np.flatnonzero(values)
        parts.append(Pairs(row_places[sources[stored]], columns[targets[stored]], values[stored]))
    return join_pairs(parts), np.repeat(np.arange(count), [len(part.rows) for part in parts[1:]])


def _labels(listed: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,]+)', listed)]


def _label_list(listed: str, count: int) -> list[str]:
    """Return `count` labels, which stand one on a line if they have spaces."""
    lines = [line.strip(' \t",') for line in listed.split("\n") if line.strip()]
    if len(lines) == count:
        return lines
    return _labels(listed)


class _Header(NamedTuple):
    """What stands before DATA:."""

    height: int
    width: int
    layers: int
    format: str  # as it is spelled
    has_diagonal: bool
    embedded: set[str]  # which labels stand in the data: "row", "col", or "" for both
    lists: dict[str, str]  # of labels, by the first three letters of their keyword


def _read_header(name: str, head: str, file_bytes: int) -> _Header:
    embedded = {axis.lower() for axis in _EMBEDDED.findall(head)}
    keywords, *parts = _LISTS.split(_EMBEDDED.sub(" ", head))
    lists = {key[:3].lower(): body for key, body in zip(parts[::2], parts[1::2], strict=True)}
    declared = re.findall(r"(?i)\b(n[rcm]?)\s*[=\s]\s*([0-9]{1,12})\b", keywords)
    counts = {key.lower(): int(count) for key, count in declared}
    spelled = next(iter(re.findall(r"(?i)\bformat\s*[=\s]\s*(\w+)", head)), "full").lower()
    height = counts.get("nr", counts.get("n"))
    width = counts.get("nc", counts.get("n"))
    layers = counts.get("nm", 1)
    if spelled not in _FORMATS or not (height and width and layers):
        raise invalid(
            name, "UCINET DL", f"it needs N, or NR and NC, and a known FORMAT, not {spelled}"
        )
    if max(height + width, layers * 1000) > max(file_bytes, 10**6):
        raise InputError(
            f"{name} declares {max(height, width):,} nodes and {layers:,} layers in "
            f"{file_bytes:,} bytes"
        )
    has_diagonal = not re.search(r"(?i)\bdiagonal\s*=?\s*(absent|no)\b", head)
    return _Header(height, width, layers, spelled, has_diagonal, embedded, lists)


def _sides(name: str, header: _Header) -> tuple[_Side, _Side, bool]:
    """Return the nodes of the rows and of the columns, and whether they are two kinds."""
    lists = header.lists
    row_labels = _label_list(lists.get("row", lists.get("lab", "")), header.height)
    column_labels = _label_list(lists.get("col", ""), header.width)
    if not column_labels and "row" not in lists:
        column_labels = row_labels
    if len(row_labels) > header.height or len(column_labels) > header.width:
        raise invalid(name, "UCINET DL", "it has more labels than nodes; quote names with spaces")
    labels_differ = bool(row_labels and column_labels and row_labels != column_labels)
    is_two_mode = header.height != header.width or header.format[-1] == "2" or labels_differ
    if not (is_two_mode or row_labels):
        row_labels = column_labels
    first = _Side(header.height, row_labels, bool(header.embedded & {"", "row"}))
    second = _Side(header.width, column_labels, bool(header.embedded & {"", "col"}))
    if not is_two_mode and first.embedded == second.embedded:
        second = first
    return first, second, is_two_mode


def _layer_names(header: _Header, codes: Integers) -> list[str]:
    count = max(header.layers, int(codes.max(initial=0)) + 1)
    titles = _label_list(header.lists.get("mat", header.lists.get("lev", "")), count)
    if len(set(titles)) == len(titles) == count:
        return titles
    return [str(number) for number in range(1, count + 1)]


def read_dl(name: str, text: bytes, _: ReadOptions) -> EdgeList:
    text = unix_lines(text)
    data = re.search(rb"(?i)\bdata\s*:", text)
    if not data:
        raise invalid(name, "UCINET DL", "it has no DATA: line")
    header = _read_header(name, text[: data.start()].decode(), len(text))
    first, second, is_two_mode = _sides(name, header)
    body = re.sub(rb'("[^"\n]*")|,', lambda match: match[1] or b" ", text[data.end() :])
    rows = split_rows(name, body, comment="%", first_line=line_number(text, data.end()))
    rows = rows.without_blanks()
    layout = _FORMATS[header.format]
    if layout in ("edges", "nodes"):
        pairs, codes = _listed(rows, layout, first, second)
    else:
        pairs, codes = _matrices(rows, layout, header.has_diagonal, header.layers, first, second)
    targets = pairs.columns
    sides = None
    if is_two_mode:
        ids = two_mode_ids(first.ids(), second.ids())
        targets = targets + header.height
        sides = two_sides(header.height, len(ids))
    else:
        ids = first.ids() if first.labels else second.ids()
    return EdgeList(
        name,
        "dl",
        ids,
        pairs.rows.astype(np.int32),
        targets.astype(np.int32),
        {"weight": pairs.weights},
        directed=not is_two_mode and layout not in ("upper", "lower"),
        layer_names=_layer_names(header, codes),
        layer_codes=codes,
        sides=sides,
    )
