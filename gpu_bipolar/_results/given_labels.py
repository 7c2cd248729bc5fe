"""Labels that the user gives for some or all nodes: warm starts, pins and ground truth."""

from collections.abc import Mapping, Set

import numpy as np

from cpu_fallback.arrays import Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import LabelsLike
from gpu_bipolar._common.labels import encode
from gpu_bipolar._common.node_ids import examples, find, object_array
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._io.load import is_path
from gpu_bipolar._results.record import Record


def labels_with_ids(name: str, given: LabelsLike) -> tuple[Ids, Ids, bool] | None:
    """Give ids, labels and whether the ids came from text, if the labels carry ids."""
    if is_path(given):
        from gpu_bipolar._results.loading import load_partition

        saved = load_partition(given, Record)
        return saved.nodes, saved.labels, True
    if isinstance(given, Record):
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


def positions_of(
    name: str, ids: Ids, from_text: bool, multiplex: Multiplex, *, strict: bool
) -> Integers:
    positions = find(ids, multiplex.nodes, by_spelling=from_text or multiplex.from_text)
    if len(unknown := ids[positions < 0]):
        problem = f"{name} names {len(unknown):,} nodes that are unknown ({examples(unknown)})"
        if strict or len(unknown) == len(ids):
            raise InputError(f"{problem}; use the same ids throughout")
        warn(f"{problem}; they are left out")
    return positions


def place_labels(
    name: str, given: LabelsLike, multiplex: Multiplex, *, strict: bool = False
) -> tuple[Integers, Ids]:
    """Give the positions of the labelled nodes, and their labels as given."""
    size = len(multiplex.nodes)
    if keyed := labels_with_ids(name, given):
        positions = positions_of(name, keyed[0], keyed[2], multiplex, strict=strict)
        return positions[positions >= 0], keyed[1][positions >= 0]
    if len(codes := encode(name, given)) != size:
        raise InputError(
            f"{name} has {len(codes):,} labels for {size:,} nodes; give one for each, in the "
            "order of the nodes, or a dict from node to label"
        )
    return np.arange(size), codes


def label_every_node(name: str, given: LabelsLike, multiplex: Multiplex) -> Integers:
    positions, labels = place_labels(name, given, multiplex)
    codes = np.full(len(multiplex.nodes), -1)
    codes[positions] = encode(name, labels)
    if len(lacking := multiplex.nodes[codes < 0]):
        raise InputError(
            f"{name} lacks {len(lacking):,} nodes ({examples(lacking)}); label them all"
        )
    return codes
