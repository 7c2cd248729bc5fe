"""UCINET's DL: keywords and lists of labels, then matrices or lists of edges."""

import re

import numpy as np
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Ids, Integers
from cpu_fallback.rows import offsets_of, row_entries
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.network import NO_PAIRS, Pairs, join_pairs, two_sides
from gpu_bipolar._io.content import invalid, line_number, unix_lines
from gpu_bipolar._io.edge_list import EdgeList, number_names, two_mode_ids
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
        self.size, self.labels, self.embedded = size, labels, embedded

    def places(self, rows: Ragged, cells: Cells, owners: Integers | None = None) -> Integers:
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
    ends_layer = pc.equal(rows.column(0), "!").to_numpy(zero_copy_only=False)
    layers, rows = np.cumsum(ends_layer)[~ends_layer], rows.select(~ends_layer)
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
    layers, sources, rows = (
        layers[rows.widths > 1],
        sources[rows.widths > 1],
        rows.select(rows.widths > 1),
    )
    return Pairs(
        sources, second.places(rows, rows.column(1)), rows.numbers(rows.column(2, "1"))
    ), layers


def _matrices(
    rows: Ragged, layout: str, diagonal: bool, count: int, first: _Side, second: _Side
) -> tuple[Pairs, Integers]:
    height, width = first.size, second.size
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
    sources, targets = (own[sources != targets] if skips else own for own in (sources, targets))
    parts, owners = [NO_PAIRS], rows.owners()
    for places in np.arange(needed).reshape(count, -1):
        columns: Integers = np.arange(width)
        own_rows: Integers = numbers
        if second.embedded:
            columns, places = second.places(rows, rows.cells.take(places[:width])), places[width:]
        if first.embedded:
            heads = offsets_of(lengths)[:-1]
            own_rows, places = (
                first.places(rows, rows.cells.take(places[heads])),
                np.delete(places, heads),
            )
        values = rows.numbers(rows.cells.take(places), owners[places])
        stored = np.flatnonzero(values)
        parts.append(Pairs(own_rows[sources[stored]], columns[targets[stored]], values[stored]))
    return join_pairs(parts), np.repeat(np.arange(count), [len(part.rows) for part in parts[1:]])


def _labels(listed: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,]+)', listed)]


def _label_list(listed: str, count: int) -> list[str]:
    """Give `count` labels, which stand one on a line if they have spaces."""
    lines = [line.strip(' \t",') for line in listed.split("\n") if line.strip()]
    return lines if len(lines) == count else _labels(listed)


def read_dl(name: str, text: bytes, _: ReadOptions) -> EdgeList:
    if not (data := re.search(rb"(?i)\bdata\s*:", text := unix_lines(text))):
        raise invalid(name, "UCINET DL", "it has no DATA: line")
    head = text[: data.start()].decode()
    embedded = {side.lower() for side in _EMBEDDED.findall(head)}
    keywords, *lists = _LISTS.split(_EMBEDDED.sub(" ", head))
    named = {key[:3].lower(): body for key, body in zip(lists[::2], lists[1::2], strict=True)}
    counts = {
        key.lower(): int(n)
        for key, n in re.findall(r"(?i)\b(n[rcm]?)\s*[=\s]\s*([0-9]{1,12})\b", keywords)
    }
    spelled = next(iter(re.findall(r"(?i)\bformat\s*[=\s]\s*(\w+)", head)), "full").lower()
    height, width, layers = (
        counts.get("nr", counts.get("n")),
        counts.get("nc", counts.get("n")),
        counts.get("nm", 1),
    )
    if spelled not in _FORMATS or not (height and width and layers):
        raise invalid(
            name, "UCINET DL", f"it needs N, or NR and NC, and a known FORMAT, not {spelled}"
        )
    if max(height + width, layers * 1000) > max(len(text), 10**6):
        raise InputError(
            f"{name} declares {max(height, width):,} nodes and {layers:,} layers in {len(text):,} "
            "bytes"
        )
    row_labels = _label_list(named.get("row", named.get("lab", "")), height)
    column_labels = _label_list(named.get("col", ""), width) or (
        row_labels if "row" not in named else []
    )
    if len(row_labels) > height or len(column_labels) > width:
        raise invalid(name, "UCINET DL", "it has more labels than nodes; quote names with spaces")
    differ = row_labels and column_labels and row_labels != column_labels
    two_mode = height != width or spelled[-1] == "2" or bool(differ)
    first = _Side(
        height,
        row_labels if two_mode else row_labels or column_labels,
        bool(embedded & {"", "row"}),
    )
    second = _Side(width, column_labels, bool(embedded & {"", "col"}))
    if not two_mode and first.embedded == second.embedded:
        second = first
    body = re.sub(rb'("[^"\n]*")|,', lambda match: match[1] or b" ", text[data.end() :])
    rows = split_rows(name, body, comment="%", first_line=line_number(text, data.end()))
    rows, layout = rows.select(rows.widths > 0), _FORMATS[spelled]
    if layout in ("edges", "nodes"):
        (sources, targets, weights), codes = _listed(rows, layout, first, second)
    else:
        diagonal = not re.search(r"(?i)\bdiagonal\s*=?\s*(absent|no)\b", head)
        (sources, targets, weights), codes = _matrices(
            rows, layout, diagonal, layers, first, second
        )
    count = max(layers, int(codes.max(initial=0)) + 1)
    titles = _label_list(named.get("mat", named.get("lev", "")), count)
    names = (
        titles if len(set(titles)) == len(titles) == count else [str(n + 1) for n in range(count)]
    )
    ids = (
        two_mode_ids(first.ids(), second.ids())
        if two_mode
        else (first if first.labels else second).ids()
    )
    ends = sources.astype(np.int32), (targets + height * two_mode).astype(np.int32)
    directed = not two_mode and layout not in ("upper", "lower")
    sides = two_sides(height, len(ids)) if two_mode else None
    return EdgeList(
        name,
        "dl",
        ids,
        *ends,
        {"weight": weights},
        directed,
        layer_names=names,
        layer_codes=codes,
        sides=sides,
    )
