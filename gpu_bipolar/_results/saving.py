"""Write results. `loading` reads them again; docs/stored-formats.md states the format."""

import html
import json
import math
from collections.abc import Collection, Mapping
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import AnyArray
from gpu_bipolar._common import locations
from gpu_bipolar._common.atomic import check_writable, replacing
from gpu_bipolar._common.errors import InputError, refusing_broken_text
from gpu_bipolar._common.foreign import FilePath
from gpu_bipolar._common.network import pairs_of
from gpu_bipolar._io.formats.results import FORMAT_NAME, FORMAT_VERSION, METADATA_KEY
from gpu_bipolar._io.tables.table import Cells
from gpu_bipolar._results.csv_output import arrow_column, batches, write_csv, write_joined
from gpu_bipolar._results.matrices import symmetric_layers
from gpu_bipolar._results.record import Record
from gpu_bipolar._version import __version__

TABLE_ENDINGS = (".csv", ".tsv", ".json", ".parquet")
RESULT_ENDINGS = (*TABLE_ENDINGS, ".graphml")
REPORT_ENDINGS = (".html", ".htm")
_NOT_IN_XML = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x{fffe}\x{ffff}]"


def check_output(path: FilePath, endings: Collection[str]) -> str:
    """Return the ending that picks the format; none, or .txt, means CSV."""
    ending = locations.ending(path)
    if ending in ("", ".txt"):
        ending = ".csv"
    if ending not in endings:
        raise InputError(
            f"cannot tell the format of {locations.shown(path)}; end its name in "
            f"{', '.join(endings)}"
        )
    check_writable(path)
    return ending


def _storable(node: object) -> object:
    if isinstance(node, np.generic):
        return node.item()
    raise InputError(
        f"the node {node!r} cannot be saved so that it loads again: ids must be text, numbers "
        "or tuples of them. Rename the nodes, or save as .csv, which writes any id as text"
    )


def to_json(value: object, *, ascii_only: bool = False) -> str:
    return json.dumps(value, default=_storable, ensure_ascii=ascii_only)


def _metadata(part: Record) -> dict[str, object]:
    """Return what a saved result holds beside its columns."""
    return {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "quality": None if math.isnan(part.quality) else part.quality,
        "seed": part.seed,
        **part._saved_fields(),
    }


def _typed_columns(part: Record, *, for_xml: bool) -> tuple[dict[str, Cells], dict[str, object]]:
    """Return Arrow columns and metadata. Ids that fit no column type are written as JSON."""
    columns = part._all_columns()
    kind = "integer"
    if part.nodes.dtype == object:
        if set(map(type, part.nodes)) <= {str}:
            kind = "text"
        else:
            kind = "json"
        if kind == "text" and for_xml:
            unfit = pc.any(pc.match_substring_regex(arrow_column(part.nodes), _NOT_IN_XML))
            if unfit.as_py():
                kind = "json"
        if kind == "json":
            columns["node"] = np.array([to_json(n, ascii_only=True) for n in part.nodes], object)
    arrow = {name: arrow_column(values) for name, values in columns.items()}
    return arrow, _metadata(part) | {"node_type": kind}


def _xml_text(column: Cells) -> Cells:
    text = column.cast(pa.string())
    for letter in '&<>"\t\n\r' if pa.types.is_string(column.type) else "":
        text = pc.replace_substring(text, letter, f"&#{ord(letter)};" if letter != "&" else "&amp;")
    return text


def _write_graphml(stream: BinaryIO, part: Record) -> None:
    columns, metadata = _typed_columns(part, for_xml=True)
    ids = _xml_text(columns.pop("node"))
    keys = [("graph", METADATA_KEY, "string"), ("edge", "weight", "double")]
    keys += [("node", n, "long" if c.type == pa.int64() else "double") for n, c in columns.items()]
    record = html.escape(to_json(metadata, ascii_only=True), quote=False)
    head = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">',
        *(f'<key id="{n}" for="{on}" attr.name="{n}" attr.type="{kind}"/>' for on, n, kind in keys),
        '<graph edgedefault="undirected">',
        f'<data key="{METADATA_KEY}">{record}</data>\n',
    ]
    stream.write("\n".join(head).encode())
    for batch in batches(len(ids)):
        data = [
            piece
            for name, column in columns.items()
            for piece in (f'<data key="{name}">', _xml_text(column[batch]), "</data>")
        ]
        write_joined(stream, '<node id="', ids[batch], '">', *data, "</node>\n")
    if part._has_inputs:
        rows, others, weights = pairs_of(symmetric_layers(part._data()[0])[0])
        kept = np.flatnonzero((rows <= others) & (weights != 0))
        for batch in batches(len(kept)):
            one = rows[kept[batch]]
            two = others[kept[batch]]
            # Readers count a loop twice.
            halved = pa.array(weights[kept[batch]] / (1 + (one == two)))
            write_joined(
                stream, '<edge source="', ids.take(one), '" target="', ids.take(two),
                '"><data key="weight">', _xml_text(halved), "</data></edge>\n",
            )  # fmt: skip
    stream.write(b"</graph>\n</graphml>\n")


def _check_for_text(columns: Mapping[str, Cells]) -> None:
    """Refuse a NUL, by which readers tell a file that is not text."""
    for column in columns.values():
        cells = arrow_column(column)
        if not pa.types.is_string(cells.type):
            continue
        unfit = cells.filter(pc.match_substring(cells, "\0"))
        if len(unfit):
            raise InputError(
                f"the name {unfit[0].as_py()!r} holds a NUL, which a text table cannot; save as "
                ".parquet or .json"
            )


def _write_table(
    stream: BinaryIO,
    ending: str,
    columns: Mapping[str, Cells],
    metadata: Mapping[str, object] | None = None,
) -> None:
    if ending == ".parquet":
        from pyarrow import parquet

        table = pa.table({name: arrow_column(values) for name, values in columns.items()})
        extra = metadata and {METADATA_KEY: to_json(metadata)}
        parquet.write_table(table.replace_schema_metadata(extra), stream)
    elif ending == ".json":
        lists = {
            n: c.tolist() if isinstance(c, np.ndarray) else c.to_pylist()
            for n, c in columns.items()
        }
        stream.write(
            to_json({**metadata, "columns": lists} if metadata else lists).encode() + b"\n"
        )
    else:
        _check_for_text(columns)
        write_csv(stream, columns, "\t" if ending == ".tsv" else ",")


def save_table(columns: Mapping[str, AnyArray], path: FilePath) -> None:
    ending = check_output(path, TABLE_ENDINGS)
    with replacing(path) as stream:
        _write_table(stream, ending, columns)


def text_columns(part: Record, *, details: bool) -> dict[str, AnyArray]:
    if details:
        return part._columns(levels=True)
    return part._main_columns()


def save_partition(part: Record, path: FilePath, *, details: bool) -> None:
    ending = check_output(path, RESULT_ENDINGS)
    with refusing_broken_text(), replacing(path) as stream:
        if ending == ".graphml":
            _write_graphml(stream, part)
        elif ending == ".parquet":
            _write_table(stream, ending, *_typed_columns(part, for_xml=False))
        elif ending == ".json":
            _write_table(stream, ending, part._all_columns(), _metadata(part))
        else:
            _write_table(stream, ending, text_columns(part, details=details))
