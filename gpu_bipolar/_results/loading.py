"""Make a result of a saved one, or of any table of nodes and labels."""

from typing import Any, TypeVar

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Int64s, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import FilePath
from gpu_bipolar._common.labels import encode, largest_first
from gpu_bipolar._common.node_ids import examples
from gpu_bipolar._inputs.row_states import RowStates
from gpu_bipolar._io.formats.results import Columns, reporting_damage
from gpu_bipolar._io.roles.labels import LabelInput, open_labels
from gpu_bipolar._results.record import RUNNERS_UP, SAVED_FIELDS, Record

# Columns, with the field and the type of each.
_FIELDS = {
    "confidence": ("confidence", np.float64),
    "stability": ("stability", np.float64),
    "side": ("sides", np.int8),
    "moved": ("_moved", np.bool_),
}

Loaded = TypeVar("Loaded", bound=Record)


def with_metadata(
    labels: Int64s, nodes: Ids, metadata: dict[str, Any], kind: type[Loaded]
) -> Loaded:
    # Earlier releases saved fewer fields.
    keys = {name: name.lstrip("_") for name in SAVED_FIELDS}
    saved = {name: metadata[key] for name, key in keys.items() if key in metadata}
    saved["warnings"] = tuple(saved.get("warnings", ()))
    quality = metadata["quality"]
    return kind(labels, nodes, np.nan if quality is None else quality, **saved)


def _restore_private(part: Record, columns: Columns) -> None:
    """Restore what `memberships` and `update` need, which only saved results hold."""
    if RUNNERS_UP[0] in columns:
        communities = [np.array(columns[name], np.int64) for name in RUNNERS_UP]
        probabilities = [np.array(columns[f"{name}_probability"], float) for name in RUNNERS_UP]
        part._others = np.column_stack(communities), np.column_stack(probabilities)
    if columns.keys() >= set(RowStates._fields):
        part._states = RowStates(*(np.array(columns[name], np.int64) for name in RowStates._fields))
    if "first_probability" in columns:
        part._first_votes = np.array(columns["first_probability"], float)


def _restore_columns(part: Record, columns: Columns) -> None:
    """Restore the columns that a CSV may hold too."""

    def numbered(prefix: str) -> list[Integers]:
        return [np.array(columns[key], np.int64) for key in columns if key.startswith(prefix)]

    for key, (attribute, dtype) in _FIELDS.items():
        if key in columns:
            setattr(part, attribute, np.array(columns[key], dtype))
    scales = numbered("scale_")
    if scales:
        part._scales = [None if np.array_equal(scale, part.labels) else scale for scale in scales]
    part._branches = numbered("branch_") or None
    part.levels = [*numbered("level_"), part.labels]


def _labels_of(saved: LabelInput) -> Int64s:
    """Keep the ids of a saved or an aligned result, and number other labels by size."""
    codes = saved.given.codes
    numbers = saved.given.numbers
    are_ids = numbers is not None and (numbers[codes >= 0] >= 0).all()
    if are_ids and (saved.metadata is not None or "moved" in saved.columns):
        assert numbers is not None
        return numbers
    saved.columns.pop("moved", None)
    labels = np.full(len(codes), -1)
    labels[codes >= 0] = largest_first(encode(saved.name, codes[codes >= 0]))
    return labels


def result_of(saved: LabelInput, kind: type[Loaded]) -> Loaded:
    """Return what a file holds, with -1 for a node that it leaves without a label."""
    labels = _labels_of(saved)
    nodes = saved.given.ids
    if nodes is None:
        nodes = np.arange(len(labels))
    with reporting_damage(saved.name):
        if saved.metadata is None:
            part = kind(labels, nodes)
        else:
            part = with_metadata(labels, nodes, saved.metadata, kind)
            _restore_private(part, saved.columns)
        _restore_columns(part, saved.columns)
    return part


def load_partition(path: FilePath, kind: type[Loaded]) -> Loaded:
    saved = open_labels("", path)
    if saved.is_plain_json:
        raise InputError(f"{saved.name} is not a saved result; give a table of nodes and labels")
    part = result_of(saved, kind)
    labelled = part.labels >= 0
    if labelled.all():
        return part
    warn(
        f"{saved.name}: the nodes {examples(part.nodes[~labelled])} have no label, and were "
        "left out"
    )
    return kind(largest_first(encode("labels", part.labels[labelled])), part.nodes[labelled])
