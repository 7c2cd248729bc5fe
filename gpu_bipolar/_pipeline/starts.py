"""Labels that the user gives for some or all nodes: warm starts, pins and ground truth."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.structures import Array
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.labels import encode
from gpu_bipolar._common.network import object_array
from gpu_bipolar._inputs.align import Dataset, examples, find
from gpu_bipolar._io.load import is_path
from gpu_bipolar._results.partition import Partition


@dataclass(frozen=True)
class Start:
    """Starting labels below the number of nodes, and the nodes that may not leave theirs."""

    labels: Array
    pinned: Array


def labels_with_ids(name: str, given: Any) -> tuple[Array, Array, bool] | None:
    """Give ids, labels and whether the ids came from text, if the labels carry ids."""
    if is_path(given):
        from gpu_bipolar._results.loading import load_partition

        saved = load_partition(given)
        return saved.nodes, saved.labels, True
    if isinstance(given, Partition):
        return given.nodes, given.labels, False
    if isinstance(given, Mapping) or (hasattr(given, "items") and hasattr(given, "index")):
        items = list(given.items())
        return object_array([id_ for id_, _ in items]), object_array([at for _, at in items]), False
    if isinstance(given, list | tuple) and given and all(isinstance(s, Set) for s in given):
        ids = object_array([node for group in given for node in group])
        if len(set(ids.tolist())) < len(ids):
            raise InputError(f"{name} has a node in two sets; communities may not overlap")
        return ids, np.repeat(np.arange(len(given)), list(map(len, given))), False
    return None


def _positions(name: str, ids: Array, from_text: bool, dataset: Dataset, *, strict: bool) -> Array:
    positions = find(ids, dataset.nodes, by_spelling=from_text or dataset.from_text)
    if len(unknown := ids[positions < 0]):
        problem = f"{name} names {len(unknown):,} nodes that are unknown ({examples(unknown)})"
        if strict or len(unknown) == len(ids):
            raise InputError(f"{problem}; use the same ids throughout")
        warn(f"{problem}; they are left out")
    return positions


def place_labels(
    name: str, given: Any, dataset: Dataset, *, strict: bool = False
) -> tuple[Array, Array]:
    """Give the positions of the labelled nodes, and their labels as given."""
    size = len(dataset.nodes)
    if keyed := labels_with_ids(name, given):
        positions = _positions(name, keyed[0], keyed[2], dataset, strict=strict)
        return positions[positions >= 0], keyed[1][positions >= 0]
    if len(codes := encode(name, given)) != size:
        raise InputError(
            f"{name} has {len(codes):,} labels for {size:,} nodes; give one for each, in the "
            "order of the nodes, or a dict from node to label"
        )
    return np.arange(size), codes


def label_every_node(name: str, given: Any, dataset: Dataset) -> Array:
    positions, labels = place_labels(name, given, dataset)
    codes = np.full(len(dataset.nodes), -1)
    codes[positions] = encode(name, labels)
    if len(lacking := dataset.nodes[codes < 0]):
        raise InputError(
            f"{name} lacks {len(lacking):,} nodes ({examples(lacking)}); label them all"
        )
    return codes


def _pinned_in_place(fixed: Any, dataset: Dataset) -> Array:
    if isinstance(fixed, str) or not hasattr(fixed, "__len__"):
        raise InputError(f"fixed must be a dict, a list of nodes or a mask, not {fixed!r}")
    if len(fixed) and all(isinstance(item, bool | np.bool_) for item in list(fixed)[:2]):
        if len(fixed) != len(dataset.nodes):
            raise InputError(f"fixed has {len(fixed):,} flags for {len(dataset.nodes):,} nodes")
        return np.flatnonzero(fixed)
    ids = object_array(fixed.tolist() if hasattr(fixed, "tolist") else list(fixed))
    return _positions("fixed", ids, False, dataset, strict=True)


def make_start(initial: Any, fixed: Any, dataset: Dataset) -> Start | None:
    if initial is None and fixed is None:
        return None
    size = len(dataset.nodes)
    labels = np.arange(size)
    labelled = pinned = np.empty(0, np.int64)
    if initial is not None:
        labelled, given = place_labels("initial", initial, dataset)
        labels[labelled] = size + encode("initial", given)
    if fixed is not None and labels_with_ids("fixed", fixed):
        pinned, given = place_labels("fixed", fixed, dataset, strict=True)
        labels[pinned] = 2 * size + encode("fixed", given)
    elif fixed is not None:
        pinned = _pinned_in_place(fixed, dataset)
        if len(loose := np.setdiff1d(pinned, labelled)):
            raise InputError(
                f"fixed pins nodes that `initial` lacks ({examples(dataset.nodes[loose])}); "
                "give `initial`, or give fixed as a dict from node to group"
            )
    # By first node, so that the names of the labels cannot matter.
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return Start(first[codes].astype(np.int32), np.unique(pinned))
