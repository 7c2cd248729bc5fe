"""Files of nodes and labels: saved results, and any other table."""

import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import FilePath
from gpu_bipolar._common.labels import encode
from gpu_bipolar._common.locations import is_folder
from gpu_bipolar._common.node_ids import object_array
from gpu_bipolar._io.content import as_utf8, read_content
from gpu_bipolar._io.formats.arrow import read_arrow
from gpu_bipolar._io.formats.node_link import as_node
from gpu_bipolar._io.formats.numpy_arrays import read_array
from gpu_bipolar._io.guessing.file_format import binary_format
from gpu_bipolar._io.labels.given import GivenLabels, check_no_overlap, of_result
from gpu_bipolar._io.labels.lists import community_lines, pajek_partition
from gpu_bipolar._io.labels.objects import labels_of_object
from gpu_bipolar._io.labels.tables import labels_of_table
from gpu_bipolar._io.load import name_of
from gpu_bipolar._io.node_data.files import json_lines, open_node_files, read_node_table
from gpu_bipolar._io.node_data.holders import is_split_frame
from gpu_bipolar._io.node_data.id_columns import KnownIds, known_ids
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.several import parts_of
from gpu_bipolar._io.spreadsheet_guard import unguard
from gpu_bipolar._io.tables.ids import typed_ids
from gpu_bipolar._io.tables.table import Table, as_list
from gpu_bipolar._io.vocabulary import LABEL_NAMES, NODE_NAMES, simplify

# What marks a saved result.
FORMAT_NAME = "gpu-bipolar result"
FORMAT_VERSION = 1
METADATA_KEY = "gpu_bipolar"

_OUR_CSV = rb"node([,\t])community(\1(side|moved|(level|scale)_\d+|confidence|stability))*\n"
_GRAPHML = "{http://graphml.graphdrawing.org/xmlns}"
Columns = dict[str, Any]
_MARK_COLUMNS = ("side", "moved")
_HEADER_NAMES = (*NODE_NAMES, *LABEL_NAMES)


class LabelFile(NamedTuple):
    name: str
    given: GivenLabels
    columns: Columns  # the others that a result may have, as parsed
    metadata: dict[str, Any] | None = None  # of a saved result
    is_plain_json: bool = False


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


def _marks(table: Table) -> Columns:
    """Find the sides and the moves in one of our tables that another program has saved."""
    titles = list(map(simplify, table.header or []))
    if not {"node", "community"} <= set(titles):
        return {}
    cells = {
        title: as_list(table.columns[titles.index(title)])
        for title in _MARK_COLUMNS
        if title in titles
    }
    return {
        title: np.array(marks).astype(np.int8)
        for title, marks in cells.items()
        if set(map(str, marks)) <= {"-1", "0", "1"}
    }


def _from_any_table(name: str, content: bytes, known: KnownIds | None) -> LabelFile:
    """Read a table that another program wrote, with the general reader."""
    table = read_node_table(name, name, content, ReadOptions(), known, _HEADER_NAMES)
    return _of_table(table, known)


def _from_parts(name: str, paths: list[FilePath], known: KnownIds | None) -> LabelFile:
    """Read one table from several files, or from a folder."""
    table = open_node_files(name, paths, ReadOptions(), known, _HEADER_NAMES)
    if not isinstance(table, Table):
        raise InputError(f"{name} holds no table of nodes and labels; name the file itself")
    return _of_table(table, known)


def _of_table(table: Table, known: KnownIds | None) -> LabelFile:
    given = labels_of_table(table, known)._replace(from_text=True)
    return LabelFile(table.name, given, _marks(table))


def _from_columns(name: str, columns: Columns, metadata: dict[str, Any] | None) -> LabelFile:
    """Check what one of our own files holds."""
    nodes = columns["node"]
    if metadata is not None:
        nodes = _nodes(nodes, metadata.get("node_type", ""))
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError("its columns differ in length")
    check_no_overlap(name, nodes, encode(name, nodes))
    given = of_result(nodes, np.array(columns["community"], np.int64))
    return LabelFile(name, given._replace(from_text=True), columns, metadata)


def _from_saved(name: str, columns: Columns, metadata: dict[str, Any]) -> LabelFile:
    _check_format(name, metadata)
    return _from_columns(name, columns, metadata)


def _from_json(name: str, document: Any, known: KnownIds | None) -> LabelFile:
    if isinstance(document, dict) and not is_split_frame(document):
        if document.keys() & {"format", "format_version", "columns"}:
            return _from_saved(name, document.pop("columns", {}), document)
        # A node-link graph lists its nodes, and a clustering of CDlib its communities.
        lists = (document.get(key) for key in ("nodes", "communities"))
        document = next((found for found in lists if isinstance(found, list)), document)
    given = labels_of_object(name, document, None if known is None else known.ids)
    if given.ids is not None and all(isinstance(node, str) for node in given.ids):
        given = given._replace(ids=typed_ids(pa.array(given.ids, pa.string())))
    return LabelFile(name, given._replace(from_text=True), {}, is_plain_json=True)


def _from_text(name: str, text: bytes, known: KnownIds | None) -> LabelFile:
    if re.match(rb'\s*[\[{]\s*["\[{\d]', text):
        return _from_json(name, json_lines(text) or json.loads(text), known)
    if text.startswith(b"<?xml") and b"<!ENTITY" not in text and METADATA_KEY.encode() in text:
        return _from_saved(name, *_from_graphml(text.partition(b"?>")[2]))  # it is UTF-8 by now
    ours = re.match(_OUR_CSV, text)
    if ours:
        # If it was edited by hand, the general reader copes, or names the line.
        with suppress(ValueError):
            return _from_columns(name, _from_our_csv(text, ours[1].decode()), None)
        return _from_any_table(name, text, known)
    given = pajek_partition(name, text, known) or community_lines(name, text, known)
    if given is not None:
        return LabelFile(name, given, {})
    return _from_any_table(name, text, known)


def _parse(name: str, content: bytes, known: KnownIds | None) -> LabelFile:
    kind = binary_format(name, content)
    if kind is None:
        return _from_text(name, as_utf8(name, content, None)[0], known)
    if kind in ("npy", "npz"):
        nodes = None if known is None else known.ids
        return LabelFile(name, labels_of_object(name, read_array(name, content), nodes), {})
    if content.startswith(b"PAR1"):
        table = read_arrow(name, content, "parquet")
        stored = (table.schema.metadata or {}).get(METADATA_KEY.encode())
        if stored:
            columns = {key: table[key].to_numpy() for key in table.column_names}
            return _from_saved(name, columns, json.loads(stored))
    return _from_any_table(name, content, known)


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


def read_label_file(path: FilePath, nodes: Ids | None = None) -> LabelFile:
    """Read and check a file. `nodes`, if known, tell which of its cells name them."""
    name = name_of(path, "")
    paths = parts_of(path) or [path]
    if len(paths) > 1 or (path != "-" and is_folder(paths[0])):
        return _from_parts(name, paths, known_ids(nodes))
    content = read_content(name, os.fsdecode(paths[0]))
    with reporting_damage(name):
        return _parse(name, content, known_ids(nodes))
