"""Put the labels that users give in the order of the nodes, and make a start of them."""

from collections.abc import Collection, Hashable, Iterable, Iterator
from itertools import compress, islice
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import LabelsLike, as_local, is_frame, is_record_array, library_of
from gpu_bipolar._common.node_ids import examples, find, is_missing, object_array
from gpu_bipolar._communities.restarts import Start
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._io.options import is_path, unwrapped
from gpu_bipolar._io.roles.given_labels import GivenLabels
from gpu_bipolar._io.roles.labels import read_labels
from gpu_bipolar._results.record import Record


def positions_of(
    name: str, ids: Ids, from_text: bool, multiplex: Multiplex, *, strict: bool
) -> Integers:
    """Find ids among the nodes. Unknown ones give -1 and a warning, or if `strict` an error."""
    positions = find(ids, multiplex.nodes, by_spelling=from_text or multiplex.from_text)
    unknown = ids[positions < 0]
    if len(unknown):
        problem = f"{name} names {len(unknown):,} nodes that are unknown ({examples(unknown)})"
        if strict or len(unknown) == len(ids):
            raise InputError(f"{problem}; use the same ids throughout")
        warn(f"{problem}; they are left out")
    return positions


def place_labels(
    name: str, given: GivenLabels, multiplex: Multiplex, *, strict: bool = False
) -> Integers:
    """Return a code for each node, or -1 for one without a label."""
    size = len(multiplex.nodes)
    if given.reading is not None:
        multiplex.readings[name] = given.reading
    if given.ids is None:
        if len(given.codes) != size:
            raise InputError(
                f"{name} has {len(given.codes):,} labels for {size:,} nodes; give one for each, in "
                "the order of the nodes, or a dict from node to label"
            )
        return given.codes
    positions = positions_of(name, given.ids, given.from_text, multiplex, strict=strict)
    codes = np.full(size, -1)
    codes[positions[positions >= 0]] = given.codes[positions >= 0]
    return codes


def labels_by_node(name: str, given: LabelsLike, multiplex: Multiplex) -> Integers:
    return place_labels(name, read_labels(name, given, multiplex.nodes), multiplex)


def _is_mask(flags: Iterable[object]) -> bool:
    first = list(islice(flags, 2))
    return bool(first) and all(isinstance(flag, bool | np.bool_) for flag in first)


def _as_list(values: LabelsLike) -> list[Any]:
    """Return Python's own values, from a container of any library."""
    for method in ("tolist", "to_list", "to_pylist"):
        if hasattr(values, method):
            return getattr(values, method)()
    return list(values)


def _is_partition(fixed: LabelsLike) -> bool:
    """Return whether the input can only hold labels: a file, a result or a table."""
    is_table = is_frame(fixed) or is_record_array(fixed)
    if is_table or is_path(unwrapped(fixed).value) or isinstance(fixed, Record):
        return True
    return bool(library_of(fixed) & {"igraph", "networkit", "cdlib"})


def _are_nodes(items: list[Any], multiplex: Multiplex) -> bool:
    """Return whether a list holds nodes, rather than labels with gaps or groups."""
    if any(map(is_missing, items)):
        return False
    if all(type(item) is int for item in items) and len(items) == len(multiplex.nodes):
        return -1 not in items or -1 in multiplex.nodes.tolist()
    if not any(isinstance(item, Collection) and not isinstance(item, str) for item in items):
        return True
    # Nodes may be tuples.
    are_hashable = all(isinstance(item, Hashable) for item in items)
    return are_hashable and set(items) <= set(multiplex.nodes.tolist())


def _listed_nodes(fixed: LabelsLike, multiplex: Multiplex, has_initial: bool) -> Integers | None:
    """Return the positions that a mask or a list of nodes marks; None if `fixed` names groups."""
    is_labelled_graph = hasattr(fixed, "is_directed") and not has_initial
    if is_labelled_graph or _is_partition(fixed):
        return None
    if hasattr(fixed, "keys") and hasattr(fixed, "items"):
        flags = [flag for _, flag in fixed.items()]
        if not (has_initial and all(isinstance(flag, bool | np.bool_) for flag in flags)):
            return None
        marked = object_array(list(compress(fixed.keys(), flags)))
        return positions_of("fixed", marked, False, multiplex, strict=True)
    if not hasattr(fixed, "__len__"):
        raise InputError(f"fixed must be a dict, a list of nodes or a mask, not {fixed!r}")
    items = _as_list(fixed)
    if _is_mask(items):
        if len(items) != len(multiplex.nodes):
            raise InputError(f"fixed has {len(items):,} flags for {len(multiplex.nodes):,} nodes")
        return np.flatnonzero(items)
    if not _are_nodes(items, multiplex):
        return None
    return positions_of("fixed", object_array(items), False, multiplex, strict=True)


def _without_minus_one(name: str, given: GivenLabels, multiplex: Multiplex) -> GivenLabels:
    """Take -1 for "no label", as scikit-learn does, unless the labels are signs."""
    if given.numbers is None or given.numbers.min(initial=0) < -1:
        return given
    marked = (given.numbers == -1) & (given.codes >= 0)
    if not marked.any():
        return given
    if (np.abs(given.numbers) == 1).all():
        warn(f"{name} has only -1 and 1, so -1 was taken as a group; give None for no label")
        return given
    multiplex.notes.append(f"{name}: the {marked.sum():,} nodes with -1 count as unlabelled")
    return given._replace(codes=np.where(marked, -1, given.codes))


def starting_labels(name: str, given: LabelsLike, multiplex: Multiplex) -> Integers:
    """Return a code for each node, or -1. Pins may name no unknown node."""
    labels = _without_minus_one(name, read_labels(name, given, multiplex.nodes), multiplex)
    return place_labels(name, labels, multiplex, strict=name == "fixed")


def _within_size(labels: Integers, pinned: Integers, most: int, nodes: Ids) -> Integers:
    """Let the free nodes of communities that are too large start alone."""
    crowded = pinned[np.bincount(labels[pinned])[labels[pinned]] > most]
    if len(crowded):
        raise InputError(
            f"fixed pins more than max_size = {most:,} nodes together ({examples(nodes[crowded])})"
        )
    loose = np.bincount(labels)[labels] > most
    loose[pinned] = False
    if loose.any():
        warn(
            f"initial has communities above max_size, so {np.count_nonzero(loose):,} nodes "
            f"({examples(nodes[loose])}) start alone"
        )
    return np.where(loose, np.arange(len(labels)), labels)


def make_start(
    initial: LabelsLike, fixed: LabelsLike, multiplex: Multiplex, max_size: int | None
) -> Start | None:
    """Return the starting labels and the pinned nodes; None if every node starts alone and free."""
    if initial is None and fixed is None:
        return None
    size = len(multiplex.nodes)
    labels = np.arange(size)  # Those below `size` mean that a node starts alone.
    pinned: Integers | None = np.empty(0, np.int64)
    if initial is not None:
        codes = starting_labels("initial", initial, multiplex)
        labels = np.where(codes < 0, labels, size + codes)
    if fixed is not None:
        fixed = as_local(fixed)
        if isinstance(fixed, Iterator) and not is_frame(fixed):
            fixed = list(fixed)
        pinned = _listed_nodes(fixed, multiplex, initial is not None)
    if pinned is None:
        codes = starting_labels("fixed", fixed, multiplex)
        pinned = np.flatnonzero(codes >= 0)
        labels[pinned] = labels.max(initial=size) + 1 + codes[pinned]
    elif (labels[pinned] < size).any():
        loose = pinned[labels[pinned] < size]
        raise InputError(
            f"fixed pins nodes that `initial` lacks ({examples(multiplex.nodes[loose])}); "
            "give `initial`, or give fixed as a dict from node to group"
        )
    if max_size is not None:
        labels = _within_size(labels, pinned, max_size, multiplex.nodes)
    # By first node, so that the names of the labels cannot matter.
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return Start(first[codes].astype(np.int32), np.unique(pinned).astype(np.int32))
