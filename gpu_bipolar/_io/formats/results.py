"""The files that `Partition.save` writes, when they are read as labels."""

import io
import json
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
from gpu_bipolar._common.node_ids import object_array
from gpu_bipolar._io.content import DEEPEST
from gpu_bipolar._io.opened import Items
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ids import typed_ids, unguard

# What marks a saved result.
FORMAT_NAME = "gpu-bipolar result"
FORMAT_VERSION = 1
METADATA_KEY = "gpu_bipolar"

_OUR_CSV = rb"node([,\t])community(\1(side|moved|(level|scale|branch)_\d+|confidence|stability))*\n"
_GRAPHML = "{http://graphml.graphdrawing.org/xmlns}"
Columns = dict[str, Any]


class SavedResult(NamedTuple):
    columns: Columns  # with the nodes in their own type
    metadata: dict[str, Any] | None  # A CSV file has none.


def as_node(value: object, depth: int = 0) -> object:
    """JSON has lists where the ids were tuples."""
    if depth > DEEPEST:
        raise ValueError("an id is nested too deeply")
    if isinstance(value, list):
        return tuple(as_node(item, depth + 1) for item in value)
    return value


def _nodes(cells: list[Any], kind: str) -> Ids:
    """Return the ids of a saved result, in the type that it records."""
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


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn whatever a parser stumbles on into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError, ElementTree.ParseError) as error:
        raise InputError(f"{name} is damaged ({error!r}); save the result again") from error


def _saved(name: str, columns: Columns, metadata: dict[str, Any]) -> Items:
    if metadata.get("format") != FORMAT_NAME:
        raise InputError(f"{name} is not a saved result; give a table of nodes and labels")
    if metadata["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {metadata['format_version']}, and this release reads up "
            f"to {FORMAT_VERSION}; upgrade gpu-bipolar"
        )
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError("its columns differ in length")
    nodes = _nodes(columns["node"], metadata.get("node_type", ""))
    typed = {"node": nodes, "community": np.array(columns["community"], np.int64)}
    return Items(name, SavedResult(columns | typed, metadata))


def _wants_labels(options: ReadOptions) -> bool:
    return options.about_nodes is not None and options.about_nodes.holds_groups


def saved_in_parquet(name: str, table: pa.Table, options: ReadOptions) -> Items | None:
    stored = (table.schema.metadata or {}).get(METADATA_KEY.encode())
    if not (stored and _wants_labels(options)):
        return None
    with reporting_damage(name):
        columns = {key: table[key].to_numpy() for key in table.column_names}
        return _saved(name, columns, json.loads(stored))


def saved_in_json(name: str, document: Any, options: ReadOptions) -> Items | None:
    if not (isinstance(document, dict) and document.keys() & {"format", "format_version"}):
        return None
    if not _wants_labels(options):
        return Items(name, document.get("columns", document))
    with reporting_damage(name):
        return _saved(name, document.pop("columns", {}), document)


def read_saved_text(name: str, text: bytes, options: ReadOptions) -> Items | None:
    if not _wants_labels(options):
        return None
    if text.startswith(b"<?xml") and b"<!ENTITY" not in text and METADATA_KEY.encode() in text:
        with reporting_damage(name):
            return _saved(name, *_from_graphml(text.partition(b"?>")[2]))  # It is UTF-8 by now.
    ours = re.match(_OUR_CSV, text)
    if ours:
        with suppress(ValueError):  # If it was edited, the general reader copes or names the line.
            return Items(name, SavedResult(_from_our_csv(text, ours[1].decode()), None))
    return None
