"""Delimited text and workbooks: guess the layout, parse, and check that the outcome is a table."""

from contextlib import suppress

from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._io.content import check_line_lengths
from gpu_bipolar._io.edge_list import EdgeList
from gpu_bipolar._io.formats.excel import workbook_as_text
from gpu_bipolar._io.formats.sif import read_sif
from gpu_bipolar._io.guessing.counted_rows import size_line, two_mode_size_line
from gpu_bipolar._io.guessing.layout import find_layout
from gpu_bipolar._io.guessing.ragged_rows import check_not_neighbours, is_sif_table, read_uneven
from gpu_bipolar._io.guessing.totals import without_totals
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import TEXT_OPTIONS
from gpu_bipolar._io.tables.delimited import UnevenRows, parse_delimited
from gpu_bipolar._io.tables.table import Table


def _parse(name: str, text: bytes, options: ReadOptions) -> Table:
    check_line_lengths(name, text)
    layout = find_layout(name, text, options, options.known_names)
    return without_totals(parse_delimited(name, text, layout, options.decimal))


def without_size_line(name: str, text: bytes) -> bytes:
    """Drop the first row of an edge list, which is known to count the nodes and the edges."""
    sizes = two_mode_size_line(text) or size_line(text)
    assert sizes is not None
    counts = [int(number) for number in sizes.groups() if number]
    warn(
        f"{name}: the first row ({' '.join(map(str, counts))}) counts the nodes and edges, "
        "and was skipped. If it is an edge, set `format` (--format edges)"
    )
    return text[: sizes.start(1)] + text[sizes.end(len(counts)) :]


def _read_despite(
    fault: UnevenRows, name: str, text: bytes, options: ReadOptions
) -> Table | EdgeList:
    """Try rows of unequal length as another kind of graph file."""
    if options.known_names:
        raise InputError(f"{fault}; for a list of tags, join them in one cell, as a|b") from None
    fault = UnevenRows(
        fault.layout,
        f"{fault}; for rows of a node and its neighbours, set `format` (--format adjlist)",
    )
    if options.format in ("auto", "edges"):
        with suppress(UnevenRows):
            return read_uneven(name, text, options, fault)
    raise InputError(str(fault)) from None


def read_delimited(name: str, text: bytes, options: ReadOptions) -> Table | EdgeList:
    options.allow_only(name, "delimited text", TEXT_OPTIONS)
    try:
        with quiet() as doubts:  # they are about a table, which this may turn out not to be
            table = _parse(name, text, options)
    except UnevenRows as fault:
        return _read_despite(fault, name, text, options)
    names_columns = options.known_names or options.source or options.target or options.layer
    if options.format == "auto" and not names_columns:
        if is_sif_table(name, text, table):
            return read_sif(name, text, options)
        check_not_neighbours(table)
    for doubt in doubts:
        warn(doubt)
    return table


def read_workbook(name: str, content: bytes, options: ReadOptions) -> Table:
    table = _parse(name, *workbook_as_text(name, content, options))
    del table.details["delimiter"]
    table.details["format"] = "xlsx"
    return table
