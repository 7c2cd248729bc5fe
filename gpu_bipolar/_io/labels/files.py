"""Files of nodes and labels: saved results, and any other table."""

import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from cpu_fallback.contracts.arrays import Ids, Int64s, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import FilePath
from gpu_bipolar._common.labels import encode, largest_first
from gpu_bipolar._common.node_ids import object_array, plain
from gpu_bipolar._io.content import as_utf8, read_content
from gpu_bipolar._io.files import read_bytes
from gpu_bipolar._io.formats.arrow import read_arrow
from gpu_bipolar._io.formats.node_link import as_node
from gpu_bipolar._io.guessing.file_format import binary_format
from gpu_bipolar._io.load import name_of
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.spreadsheet_guard import unguard
from gpu_bipolar._io.tables.ids import number_ids, typed_ids
from gpu_bipolar._io.tables.ragged import is_number
from gpu_bipolar._io.tables.table import Table, is_text
from gpu_bipolar._io.vocabulary import LABEL_NAMES, MISSING_WORDS, NODE_NAMES, simplify

# What marks a saved result.
FORMAT_NAME = "gpu-bipolar result"
FORMAT_VERSION = 1
METADATA_KEY = "gpu_bipolar"

_OUR_CSV = rb"node([,\t])community(\1(side|moved|(level|scale)_\d+|confidence|stability))*\n"
_GRAPHML = "{http://graphml.graphdrawing.org/xmlns}"
Columns = dict[str, Any]
_MARK_COLUMNS = ("side", "moved")


class LabelFile(NamedTuple):
    name: str
    nodes: Ids
    labels: Int64s  # -1 for a blank
    columns: Columns  # all that it has, as parsed
    metadata: dict[str, Any] | None  # of a saved result


def _nodes(cells: list[Any], kind: str) -> Ids:
    """Give the ids of a saved result, in the type that it records."""
    convert: Any = {"integer": int, "text": str, "json": lambda cell: as_node(json.loads(cell))}
    return object_array(list(map(convert.get(kind, as_node), cells)))


def _from_graphml(content: bytes) -> tuple[Columns, dict[str, Any]]:
    columns: Columns = {"node": [], "community": []}
    metadata = {}
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if element.get("key") == METADATA_KEY:
            metadata = json.loads(element.text or "")
        elif element.tag == f"{_GRAPHML}node":
            columns["node"].append(element.attrib["id"])
            for data in element:
                columns.setdefault(data.attrib["key"], []).append(float(data.text or ""))
        if element.tag in (f"{_GRAPHML}node", f"{_GRAPHML}edge"):
            element.clear()
    return columns, metadata


def _from_our_csv(content: bytes, delimiter: str) -> Columns:
    """Read strictly, since names keep their spaces here and none is a comment."""
    table = csv.read_csv(
        pa.BufferReader(content),
        parse_options=csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        convert_options=csv.ConvertOptions(
            column_types={"node": pa.string(), "community": pa.int64()},
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,  # an empty name is written in quotes
        ),
    )
    if any(column.null_count for column in table.columns):
        raise ValueError("a cell is empty")
    columns = {name: table[name].to_numpy() for name in table.column_names}
    communities = np.unique(columns["community"])
    aligned = "moved" in columns and communities.min(initial=0) >= 0
    if not (aligned or np.array_equal(communities, np.arange(len(communities)))):
        raise ValueError("its communities do not count from 0")
    if b'"' not in content and not pc.utf8_trim(table["node"], " ").equals(table["node"]):
        raise ValueError("the spaces around a name are not quoted")
    return columns | {"node": typed_ids(unguard(table["node"].combine_chunks()))}


def label_columns(table: Table) -> tuple[int, int]:
    """Find the column of nodes and the column of labels."""
    if len(table.columns) < 2:
        raise InputError(f"{table.name} must have a column of nodes and a column of labels")
    names = list(map(simplify, table.header or []))
    label = next((names.index(known) for known in LABEL_NAMES if known in names), None)
    node = next((names.index(known) for known in NODE_NAMES if known in names), int(label == 0))
    others = [at for at in range(len(table.columns)) if at != node and names[at : at + 1] != [""]]
    if label is None and len(others) > 1:
        warn(
            f"{table.name}: column {table.title(others[0])} was taken as the labels; name another "
            "community to use it"
        )
    return node, label if label is not None else (others or [int(node == 0)])[0]


def _label_codes(table: Table, at: int) -> Integers:
    """Give whole numbers as they are, -1 for a blank, and lower codes for any other labels.

    NA is a blank only among numbers.
    """
    cells = table.columns[at]
    blank = cells.is_null(nan_is_null=True)
    if is_text(cells):
        marked = pc.is_in(pc.utf8_lower(cells.fill_null("")), pa.array(MISSING_WORDS))
        words = cells.filter(marked).drop_null()
        if is_number(cells.filter(pc.invert(marked)).combine_chunks()).all():
            blank = marked
        elif len(words):
            warn(
                f"{table.name}: {words[0].as_py()!r} was taken as a label; leave the cell empty "
                "for none"
            )
    codes = np.full(table.length, -1)
    present = pc.invert(blank)
    known = replace(table, columns=[cells.filter(present)], header=None)
    names, (places,) = number_ids(known, [0])
    as_written = names.dtype == np.int64 and names.min(initial=0) >= 0
    codes[present.to_numpy()] = names[places] if as_written else -2 - places
    return codes


def _from_any_table(name: str, path: str, content: bytes) -> Columns:
    """Read a table that another program wrote, with the general reader."""
    table = read_bytes(name, path, content, ReadOptions(), (*NODE_NAMES, *LABEL_NAMES))
    if not isinstance(table, Table):
        raise InputError(f"{name} must have a column of nodes and a column of labels")
    node, label = label_columns(table)
    if is_text(table.columns[node]):
        cells = [unguard(c) if at == node else c for at, c in enumerate(table.columns)]
        table = replace(table, columns=cells)
    distinct, (codes,) = number_ids(table, [node])
    columns = {"node": distinct[codes], "community": _label_codes(table, label)}
    titles = list(map(simplify, table.header or []))
    if {"node", "community"} <= set(titles):  # one of ours, saved by another program
        for at, title in enumerate(titles):
            if title in _MARK_COLUMNS:
                cells = table.columns[at].to_pylist()
            else:
                cells = [None]
            if set(map(str, cells)) <= {"-1", "0", "1"}:
                columns[title] = np.array(cells).astype(np.int8)
    return columns


def _parse(name: str, path: str, content: bytes) -> tuple[Columns, dict[str, Any] | None]:
    """Give a file's columns, and its metadata if it is a saved result."""
    if binary_format(name, content) is None:
        content = as_utf8(name, content, None)[0]
    if re.match(rb'\s*\{\s*"', content):
        document = json.loads(content)
        return document.pop("columns", {}), document
    if content.startswith(b"<?xml") and b"<!ENTITY" not in content:
        return _from_graphml(content.partition(b"?>")[2])  # it is UTF-8 by now
    if content.startswith(b"PAR1"):
        table = read_arrow(name, content, "parquet")
        stored = (table.schema.metadata or {}).get(METADATA_KEY.encode())
        if stored:
            return {key: table[key].to_numpy() for key in table.column_names}, json.loads(stored)
    ours = re.match(_OUR_CSV, content)
    if ours:
        try:
            return _from_our_csv(content, ours[1].decode()), None
        except ValueError:  # edited by hand: the general reader copes, or names the line
            pass
    return _from_any_table(name, path, content), None


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn whatever a parser stumbles on into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError, ElementTree.ParseError) as error:
        raise InputError(f"{name} is damaged ({error!r}); save the result again") from error


def _check_format(name: str, metadata: dict[str, Any]) -> None:
    if metadata.get("format") != FORMAT_NAME:
        raise InputError(f"{name} is not a saved result; give a table of nodes and labels")
    if metadata["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {metadata['format_version']}, and this release reads up "
            f"to {FORMAT_VERSION}; upgrade gpu-bipolar"
        )


def _labels_of_table(name: str, columns: Columns, renumber: bool) -> Int64s:
    """Number the labels by size, unless they are the ids of an aligned result or must be kept."""
    labels = np.array(columns["community"], np.int64)
    are_names = (labels < -1).any()
    if are_names and not renumber:
        raise InputError(f"{name} has labels that cannot serve as ids; give whole numbers from 0")
    if are_names or (renumber and "moved" not in columns):
        columns.pop("moved", None)
        labels[labels != -1] = largest_first(encode(name, labels[labels != -1]))
    return labels


def read_label_file(path: FilePath, *, renumber: bool = True) -> LabelFile:
    """Read and check a file. Without `renumber`, a table keeps its numbers for the communities."""
    name = name_of(path, "")
    content = read_content(name, os.fsdecode(path))
    with reporting_damage(name):
        columns, metadata = _parse(name, name, content)
        if metadata is None:
            nodes = columns["node"]
            labels = _labels_of_table(name, columns, renumber)
        else:
            _check_format(name, metadata)
            nodes = _nodes(columns["node"], metadata.get("node_type", ""))
            labels = np.array(columns["community"], np.int64)
        if len({len(column) for column in columns.values()}) > 1:
            raise ValueError("its columns differ in length")
        codes = encode(name, nodes)
    is_repeated = np.bincount(codes)[codes] > 1
    if is_repeated.any():
        raise InputError(f"{name} lists the node {plain(nodes[is_repeated][0])!r} twice; keep one")
    return LabelFile(name, nodes, labels, columns, metadata)
