"""Make a result of a saved one, or of any table of nodes and labels."""

from typing import Any, TypeVar

import numpy as np

from cpu_fallback.contracts.arrays import Integers
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.foreign import FilePath
from gpu_bipolar._common.labels import encode, largest_first
from gpu_bipolar._common.node_ids import examples
from gpu_bipolar._io.labels.files import (
    Columns,
    LabelFile,
    read_label_file,
    reporting_damage,
)
from gpu_bipolar._io.load import name_of
from gpu_bipolar._results.record import RUNNERS_UP, Record

_RECORDED = ("objective", "backend", "options", "notes", "strengths")
# Columns, with the field and the type of each.
_FIELDS = {
    "confidence": ("confidence", np.float64),
    "stability": ("stability", np.float64),
    "side": ("sides", np.int8),
    "moved": ("_moved", np.bool_),
}

Loaded = TypeVar("Loaded", bound=Record)


def _with_metadata(saved: LabelFile, metadata: dict[str, Any], kind: type[Loaded]) -> Loaded:
    return kind(
        saved.labels,
        saved.nodes,
        np.nan if metadata["quality"] is None else metadata["quality"],
        **{key: metadata[key] for key in _RECORDED},
        resolution=metadata.get("resolution"),
        shares=metadata.get("shares"),
        evidence=metadata.get("evidence"),
        warnings=tuple(metadata.get("warnings", ())),
        _provenance=metadata.get("provenance"),
        births=metadata.get("births"),
        deaths=metadata.get("deaths"),
        _unused_id=int(metadata.get("unused_id", 0)),
    )


def _restore_votes(part: Record, columns: Columns) -> None:
    """Restore what `memberships` needs, which only saved results hold."""
    if RUNNERS_UP[0] in columns:
        communities = [np.array(columns[name], np.int64) for name in RUNNERS_UP]
        probabilities = [np.array(columns[f"{name}_probability"], float) for name in RUNNERS_UP]
        part._others = np.column_stack(communities), np.column_stack(probabilities)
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
    part.levels = [*numbered("level_"), part.labels]


def _load(path: FilePath, kind: type[Loaded], *, renumber: bool = True) -> Loaded:
    saved = read_label_file(path, renumber=renumber)
    with reporting_damage(saved.name):
        if saved.metadata is None:
            part = kind(saved.labels, saved.nodes)
        else:
            part = _with_metadata(saved, saved.metadata, kind)
            _restore_votes(part, saved.columns)
        _restore_columns(part, saved.columns)
    return part


def load_as_written(path: FilePath) -> Record:
    """Keep a file's own numbers for its communities, with -1 where it leaves one blank."""
    return _load(path, Record, renumber=False)


def load_partition(path: FilePath, kind: type[Loaded]) -> Loaded:
    part = _load(path, kind)
    labelled = part.labels >= 0
    if labelled.all():
        return part
    warn(
        f"{name_of(path, '')}: the nodes {examples(part.nodes[~labelled])} have no label, and were "
        "left out"
    )
    return kind(largest_first(encode("labels", part.labels[labelled])), part.nodes[labelled])
