"""From `initial` and `fixed` to where the driver starts."""

import numpy as np

from cpu_fallback.arrays import Integers
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import LabelsLike
from gpu_bipolar._common.labels import encode
from gpu_bipolar._common.node_ids import examples, object_array
from gpu_bipolar._communities.restarts import Start
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._results.given_labels import labels_with_ids, place_labels, positions_of


def _pinned_in_place(fixed: LabelsLike, multiplex: Multiplex) -> Integers:
    if isinstance(fixed, str) or not hasattr(fixed, "__len__"):
        raise InputError(f"fixed must be a dict, a list of nodes or a mask, not {fixed!r}")
    if len(fixed) and all(isinstance(item, bool | np.bool_) for item in list(fixed)[:2]):
        if len(fixed) != len(multiplex.nodes):
            raise InputError(f"fixed has {len(fixed):,} flags for {len(multiplex.nodes):,} nodes")
        return np.flatnonzero(fixed)
    ids = object_array(fixed.tolist() if hasattr(fixed, "tolist") else list(fixed))
    return positions_of("fixed", ids, False, multiplex, strict=True)


def make_start(initial: LabelsLike, fixed: LabelsLike, multiplex: Multiplex) -> Start | None:
    if initial is None and fixed is None:
        return None
    size = len(multiplex.nodes)
    labels = np.arange(size)
    labelled = pinned = np.empty(0, np.int64)
    if initial is not None:
        labelled, given = place_labels("initial", initial, multiplex)
        labels[labelled] = size + encode("initial", given)
    if fixed is not None and labels_with_ids("fixed", fixed):
        pinned, given = place_labels("fixed", fixed, multiplex, strict=True)
        labels[pinned] = 2 * size + encode("fixed", given)
    elif fixed is not None:
        pinned = _pinned_in_place(fixed, multiplex)
        if len(loose := np.setdiff1d(pinned, labelled)):
            raise InputError(
                f"fixed pins nodes that `initial` lacks ({examples(multiplex.nodes[loose])}); "
                "give `initial`, or give fixed as a dict from node to group"
            )
    # By first node, so that the names of the labels cannot matter.
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return Start(first[codes].astype(np.int32), np.unique(pinned))
