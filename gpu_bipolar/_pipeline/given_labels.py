"""Put the labels that users give in the order of a job's nodes."""

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import LabelsLike
from gpu_bipolar._common.node_ids import examples, find
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._io.roles.given_labels import GivenLabels
from gpu_bipolar._io.roles.labels import read_labels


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
    """Give a code for each node, or -1 for one without a label."""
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
