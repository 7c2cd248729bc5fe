"""Labels as every reader gives them."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import AnyArray, Ids, Int64s, Integers
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import LabelsLike
from gpu_bipolar._common.labels import encode
from gpu_bipolar._common.node_ids import examples, is_missing, object_array, plain

_LARGEST_NUMBER = 2**62


class GivenLabels(NamedTuple):
    ids: Ids | None  # None if they follow the order of the nodes
    codes: Integers  # from 0; -1 for a node without a label
    from_text: bool = False
    ordered: bool = True  # false for a list of communities
    numbers: Int64s | None = None  # the labels as written, if all are whole; -1 for none
    words: AnyArray | None = None  # if not, the label of each code
    columns: tuple[str, str] | None = None  # of a table: those of the nodes and of the labels

    def names(self) -> AnyArray:
        """Give the label of each code, as it was written."""
        count = self.codes.max(initial=-1) + 1
        if self.numbers is None:
            return np.arange(count) if self.words is None else self.words
        names = np.zeros(count + 1, np.int64)
        names[self.codes] = self.numbers
        return names[:count]


def _whole_numbers(values: AnyArray) -> Int64s | None:
    if values.dtype == object:
        kinds = set(map(type, values))
        if bool in kinds or not all(issubclass(kind, Real) for kind in kinds):
            return None
        if kinds == {int}:
            with suppress(OverflowError):
                values = values.astype(np.int64)
    elif values.dtype.kind not in "iuf":
        return None
    if not (np.abs(values) < _LARGEST_NUMBER).all():
        return None
    numbers = values.astype(np.int64)
    return numbers if (numbers == values).all() else None


def in_order(name: str, labels: LabelsLike) -> GivenLabels:
    """Read one label for each node."""
    if sparse.issparse(labels):
        raise InputError(f"{name} is a sparse matrix; give one label for each node")
    if isinstance(labels, str) or not hasattr(labels, "__len__"):
        raise InputError(f"{name} must hold one label for each node, not {labels!r}")
    if hasattr(labels, "__array__"):
        values = np.asarray(labels)
    else:
        values = np.fromiter(labels, object, len(labels))
    if values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}; give one label for each node")
    if values.dtype == object:
        missing = np.fromiter(map(is_missing, values), bool, len(values))
    else:
        missing = values != values
    if np.ma.isMaskedArray(labels):
        missing |= np.ma.getmaskarray(labels)
    present = values[~missing]
    codes = np.full(len(values), -1)
    codes[~missing] = encode(name, present)
    whole = _whole_numbers(present)
    if whole is None:
        words = np.empty(codes.max(initial=-1) + 1, object)
        words[codes[~missing]] = present
        return GivenLabels(None, codes, words=words)
    numbers = np.full(len(values), -1)
    numbers[~missing] = whole
    return GivenLabels(None, codes, numbers=numbers)


def of_result(nodes: Ids, labels: Int64s) -> GivenLabels:
    """Close the gaps of labels that may be far larger than their count."""
    codes: Integers = labels
    if labels.max(initial=0) >= len(labels):
        codes = np.where(labels < 0, -1, encode("labels", labels))
    return GivenLabels(nodes, codes, numbers=labels)


def keyed(name: str, ids: Sequence[object], labels: LabelsLike) -> GivenLabels:
    """Pair ids with their labels, and refuse an id that comes twice."""
    nodes = object_array(list(map(plain, ids)))
    check_no_overlap(name, nodes, encode(name, nodes))
    return in_order(name, labels)._replace(ids=nodes)


def check_no_overlap(name: str, nodes: Ids, codes: Integers) -> None:
    repeated = nodes[np.bincount(codes)[codes] > 1]
    if len(repeated):
        raise InputError(
            f"{name} has the node {examples(repeated[:1])} twice; communities may not overlap"
        )


def of_groups(name: str, groups: Sequence[Collection[object]]) -> GivenLabels:
    members = [node for group in groups for node in group]
    labels = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    return keyed(name, members, labels)._replace(ordered=False)
