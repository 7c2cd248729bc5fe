"""Read a table as an edge list, a long table of layers, or a square matrix."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.arrays import Floats
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.network import Network, Pairs, join_pairs
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ids import folded, number_ids, number_integers, typed_ids
from gpu_bipolar._io.tables.table import Table, is_text, simplify
from gpu_bipolar._io.tables.vocabulary import NOT_WEIGHT_NAMES, WEIGHT_NAMES, end_columns

_UNIX_TIMES = (3e8, 5e12)  # from 1979 in seconds to 2128 in milliseconds


def _ends(table: Table, options: ReadOptions, taken: list[int]) -> list[int]:
    known = end_columns(table.header or []) or ()
    chosen = {
        side: table.locate(side, choice)
        for side in ("source", "target")
        if (choice := getattr(options, side)) is not None
    }
    names = list(map(simplify, table.header or []))
    # A saved data frame starts with its index, under no name.
    index = [0] if names[:1] in ([""], ["unnamed0"]) and len(names) > 2 else []
    spare = [at for at in (*known, *range(len(table.columns))) if at not in (*taken, *index)]
    weighing = [at for at, name in enumerate(names) if name in ("weight", "value")]
    spare = [at for at in dict.fromkeys(spare) if at not in (*chosen.values(), *weighing)]
    if len(spare) + len(chosen) < 2:
        raise InputError(
            f"{table.name}: an edge list needs two columns of node ids, and this has "
            f"{len(spare) + len(chosen)}. Set `delimiter` (--delimiter) if the rows were not split"
        )
    ends = [chosen[side] if side in chosen else spare.pop(0) for side in ("source", "target")]
    if ends[0] == ends[1] or set(ends) & set(taken):
        raise InputError(f"{table.name}: source, target, weight and layer must be distinct columns")
    return ends


def _weight_columns(table: Table, others: list[int]) -> list[int]:
    """Choose the weight when no option did: none, one column, or a size and a sign."""
    if table.header is None:
        return others[:1]
    names = {simplify(table.header[at]): at for at in reversed(others)}
    known = [name for name in WEIGHT_NAMES if name in names]
    if known:
        signed = known[-1] == "sign" and len(known) > 1
        return [names[known[0]], *([names["sign"]] if signed else [])]
    numeric = [
        at for at in others
        if simplify(table.header[at]) not in NOT_WEIGHT_NAMES and table.looks_numeric(at)
    ]  # fmt: skip
    if len(numeric) > 1:
        raise InputError(
            f"{table.name}: any of {', '.join(map(table.title, numeric[:8]))} could be the "
            "weight. Name one with `weight` (--weight), or give none"
        )
    if numeric:
        warn(
            f"{table.name}: column {table.title(numeric[0])} was taken as the weight; "
            "`weight` (--weight NAME, or none) settles it"
        )
    return numeric


def _weights(table: Table, columns: list[int], guessed: bool) -> Floats:
    if not columns:
        return np.ones(table.length)
    weights = table.numbers(columns[0])
    if len(columns) > 1:
        weights = np.abs(weights) * np.sign(table.numbers(columns[1]))
    times = len(weights) and _UNIX_TIMES[0] < weights.min() < weights.max() < _UNIX_TIMES[1]
    if guessed and table.header is None and times and weights.max() < 6 * weights.min():
        warn(
            f"{table.name}: column {table.title(columns[0])} was taken as the weight, but looks "
            "like Unix times; `weight` (--weight none) leaves it out"
        )
    return weights


def _edge_list(table: Table, options: ReadOptions, layer: list[int]) -> Network:
    weighing = []
    if options.weight is not None and options.weight != "none":
        weighing = [table.locate("weight", options.weight)]
    ends = _ends(table, options, weighing + layer)
    others = [at for at in range(len(table.columns)) if at not in ends + weighing + layer]
    if options.weight is None:
        weighing = _weight_columns(table, others)
    unused = [table.title(at) for at in others if at not in weighing]
    if "layer" in map(simplify, unused):
        warn(f"{table.name}: its layers were pooled; `read_layers` (--layer) keeps them apart")
    if table.from_text and not table.length:
        warn(f"{table.name} has no rows")
    weights = _weights(table, weighing, options.weight is None)
    ids, (rows, columns) = number_ids(table, ends)
    spelled = "".join(ids) if table.from_text and ids.dtype == object else ""
    if "\n" in spelled or "\r" in spelled:
        broken = pc.index(pc.match_substring_regex(pa.array(ids), "[\r\n]"), True).as_py()
        row = np.flatnonzero((rows == broken) | (columns == broken))[0]
        raise table.error(row, "an id runs over the end of the line; close its quote")
    details = {
        "format": "edge list",
        **table.details,
        "source": table.title(ends[0]),
        "target": table.title(ends[1]),
        "weight": " × ".join(map(table.title, weighing)) or None,
        "unused_columns": unused[:20],
    }
    pairs = Pairs(rows, columns, weights)
    return Network(
        table.name, pairs, ids, _from_text=table.from_text, _sorted_ids=True, details=details
    )


def _row_names(table: Table) -> list[str] | None:
    """Give the first column if it repeats the other columns' names, and respell those to match."""
    if table.header is None or table.length != len(table.columns) - 1 or table.length < 2:
        return None
    first = table.columns[0]
    names = list(map(str, first if isinstance(first, np.ndarray) else first.to_pylist()))
    if sorted(names) != sorted(table.header[1:]):
        # A header may spell the names in another letter case.
        rows, columns = (folded(pa.array(own)).to_pylist() for own in (names, table.header[1:]))
        if sorted(rows) != sorted(columns) or len(set(rows)) < len(rows):
            return None
        table.header[1:] = map(dict(zip(rows, names, strict=True)).__getitem__, columns)
    return names


def _is_bare_matrix(table: Table) -> bool:
    size = len(table.columns)
    if table.length != size or size < 3 or end_columns(table.header or []):
        return False
    if not all(map(table.looks_numeric, range(size))):
        return False
    if size <= 4:
        cells = np.array([column.to_pylist() for column in table.columns], object)
        if (cells == cells.T).all():
            raise InputError(
                f"{table.name} could be a {size}×{size} matrix or a list of {size} edges. "
                "Set `format` (--format matrix, or edges)"
            )
    return size > 4


def _square_matrix(table: Table) -> Network:
    names, size = _row_names(table), table.length
    if names is None and size != len(table.columns):
        raise InputError(
            f"{table.name} has {size} rows and {len(table.columns)} columns, so it is not a "
            "square matrix whose row names equal its column names. Mend the names, or set "
            "`format` (--format edges)"
        )
    labels = names or table.header
    if labels and len(set(labels)) < size:
        raise InputError(f"{table.name}: a row name is repeated; give each node its own")
    first = int(names is not None)
    places = {name: place for place, name in enumerate(labels or [])}
    # A blank cell of a matrix means no tie.
    filled = replace(
        table,
        columns=[c.fill_null("0") if is_text(c) and c.null_count else c for c in table.columns],
        find_line=None
        if any(getattr(c, "null_count", 0) for c in table.columns)
        else table.find_line,
    )
    parts = [Pairs(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))]
    for at in range(first, len(table.columns)):
        values = filled.numbers(at)
        rows = np.flatnonzero(values).astype(np.int32)
        column = places[table.header[at]] if table.header else at
        parts.append(Pairs(rows, np.full(len(rows), column, np.int32), values[rows]))
    matrix = join_pairs(parts).to_csr(size)
    ids = typed_ids(pa.array(labels)) if labels else None
    details = {"format": "square matrix", **table.details}
    return Network(table.name, matrix, ids, _is_matrix=True, _from_text=True, details=details)


def network_of(table: Table, options: ReadOptions) -> Network:
    columns_named = any(c is not None for c in (options.source, options.target, options.weight))
    if options.format == "matrix":
        options.allow_only(
            table.name,
            "a matrix",
            ["format", "delimiter", "header", "encoding", "decimal", "sheet"],
        )
        return _square_matrix(table)
    if options.format != "edges" and not columns_named:
        cornered = table.header and not table.header[0] and not end_columns(table.header)
        wide = len(table.columns) > 4 and all(map(table.looks_numeric, (1, 2, 3, 4)))
        if _row_names(table) or (cornered and wide) or _is_bare_matrix(table):
            return _square_matrix(table)
    return _edge_list(table, options, [])


def layers_of(table: Table, options: ReadOptions) -> tuple[Network, dict[str, Network]]:
    """Give all rows as one network, and each layer as its own."""
    assert options.layer is not None
    column = table.locate("layer", options.layer)
    whole = _edge_list(table, options, [column])
    names, (codes,) = number_ids(table, [column])
    pairs, layers = whole._pairs(), {}
    order = np.argsort(codes, kind="stable")
    for name, rows in zip(names, np.split(order, np.cumsum(np.bincount(codes))), strict=False):
        used, ends = number_integers([pairs.rows[rows], pairs.columns[rows]])
        layers[str(name)] = replace(
            whole,
            name=f"{table.name}[{name}]",
            _entries=Pairs(ends[0], ends[1], pairs.weights[rows]),
            _ids=whole.nodes[used],
        )
    return whole, layers
