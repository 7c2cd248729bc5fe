"""Labels as every reader returns them, from lists, dicts and the results of other libraries."""

from collections.abc import Collection, Hashable, Mapping, Sequence, Set, ValuesView
from contextlib import suppress
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import AnyArray, Ids, Int64s, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import LabelsLike, library_of
from gpu_bipolar._common.labels import encode
from gpu_bipolar._common.node_ids import examples, is_missing, object_array, plain
from gpu_bipolar._io.known_ids import KnownIds
from gpu_bipolar._io.objects.graphs import igraph_ids

_LARGEST_NUMBER = 2**62


class GivenLabels(NamedTuple):
    ids: Ids | None  # None if they follow the order of the nodes
    codes: Integers  # from 0; -1 for a node without a label
    from_text: bool = False
    ordered: bool = True  # false for a list of communities
    numbers: Int64s | None = None  # the labels as written, if all are whole; -1 for none
    words: AnyArray | None = None  # if not, the label of each code
    reading: dict[str, object] | None = None  # of a table: the columns of the ids and the labels

    def names(self) -> AnyArray:
        """Return the label of each code, as it was written."""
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


def _from_rows(name: str, rows: Sequence[LabelsLike], nodes: Ids | None) -> GivenLabels:
    """Read rows as communities, as (node, label) pairs, or as labels that are tuples."""
    cells = [plain(cell) for row in rows for cell in row]
    if not all(isinstance(cell, Hashable) for cell in cells):
        raise InputError(f"{name} must hold hashable nodes and labels, such as numbers or text")
    known = set(cells if nodes is None else nodes.tolist())
    spelled = set(map(str, known))
    is_node = [cell in known or str(cell) in spelled for cell in cells]
    could_be_groups = len(set(cells)) == len(cells) and all(is_node)
    could_be_pairs = _could_be_pairs(rows, cells[::2]) and any(is_node[::2])
    if could_be_pairs and could_be_groups and len(cells) < len(known):
        raise InputError(
            f"{name} could be communities of two nodes, or pairs of a node and its label, as in "
            f"{rows[0]!r}. Give sets for the first, or a dict for the second"
        )
    if could_be_groups:
        return of_groups(name, rows)
    if could_be_pairs:
        return keyed(name, cells[::2], cells[1::2])
    if _could_be_tuple_labels(rows, nodes):
        return in_order(name, rows)
    return of_groups(name, rows)


def _could_be_pairs(rows: Sequence[LabelsLike], firsts: list[object]) -> bool:
    return all(len(row) == 2 for row in rows) and len(set(firsts)) == len(rows)


def _could_be_tuple_labels(rows: Sequence[LabelsLike], nodes: Ids | None) -> bool:
    is_one_a_node = nodes is None or len(rows) == len(nodes)
    return is_one_a_node and all(isinstance(row, tuple) for row in rows)


def from_library(name: str, given: LabelsLike) -> GivenLabels | None:
    """Read the results of igraph, leidenalg, NetworKit and CDlib."""
    libraries = library_of(given)
    if "igraph" in libraries and hasattr(given, "as_clustering"):
        given = given.as_clustering()
    if "igraph" in libraries and hasattr(given, "membership"):
        if not hasattr(given, "graph"):
            return in_order(name, given.membership)
        if hasattr(given, "cluster_graph"):
            labels = in_order(name, given.membership)
            if {"name", "_nx_name"} & set(given.graph.vertex_attributes()):
                return labels._replace(ids=igraph_ids(name, given.graph))
            return labels
    if "networkit" in libraries and hasattr(given, "getVector"):
        vector = np.array(given.getVector(), np.uint64)
        present = vector != np.iinfo(np.uint64).max
        if present.all():
            return in_order(name, vector)
        return in_order(name, vector[present])._replace(ids=np.flatnonzero(present))
    if "cdlib" in libraries and hasattr(given, "communities"):
        return of_groups(name, given.communities)
    return None


def _is_keyed_by_node(keys: list[object], lists: list[LabelsLike], nodes: Ids | None) -> bool:
    """Return whether a dict lists each node's communities, and not each community's nodes."""
    members = [plain(member) for items in lists for member in items]
    if not all(isinstance(member, Hashable) for member in members):
        return False
    repeat = len(set(members)) < len(members)
    if nodes is None:
        return repeat and 2 * len(set(members)) <= len(keys)
    known = set(map(str, nodes.tolist()))
    known_keys = len(known.intersection(map(str, keys)))
    return known_keys > len(known.intersection(map(str, members)))


def is_list(value: object) -> bool:
    is_index = "pandas" in library_of(value) and getattr(value, "ndim", 0) == 1
    return isinstance(value, list | set | np.ndarray) or is_index


def _are_hashable_groups(keys: list[object], values: list[LabelsLike], nodes: Ids | None) -> bool:
    """Return whether tuples or frozen sets list members, and are not labels themselves."""
    if not all(isinstance(value, tuple | frozenset | range) for value in values):
        return False
    members = [str(plain(member)) for items in values for member in items]
    if nodes is None or len(set(members)) < len(members):
        return False
    known = len(set(map(str, nodes.tolist())).intersection(members))
    return known > max(len(keys), len(nodes) / 2)


def from_mapping(name: str, given: LabelsLike, nodes: Ids | None) -> GivenLabels:
    """Read a dict or a Series: from node to label, or from label to nodes."""
    keys = list(given.keys())
    values = [value for _, value in given.items()]
    if not values or not (all(map(is_list, values)) or _are_hashable_groups(keys, values, nodes)):
        return keyed(name, keys, values)
    if _is_keyed_by_node(keys, values, nodes):
        lists = [list(items) or [None] for items in values]
        keys = [key for key, items in zip(keys, lists, strict=True) for _ in items]
        return keyed(name, keys, [label for items in lists for label in items])
    members = [node for group in values for node in group]
    are_single = len(members) == len(keys) and not isinstance(values[0], Set)
    if are_single and nodes is not None and KnownIds(nodes).count_among(keys) == len(keys):
        warn(
            f"{name} was read as a dict from label to nodes, although its keys are nodes too. For "
            f"the reverse, write {{{plain(keys[0])!r}: {plain(members[0])!r}}}; sets silence this"
        )
    labels = [key for key, group in zip(keys, values, strict=True) for _ in group]
    return keyed(name, members, labels)._replace(ordered=False)


def _is_row(item: object) -> bool:
    return isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim == 1)


def from_items(name: str, given: LabelsLike, nodes: Ids | None) -> GivenLabels:
    """Read a dict, pairs, groups, or one label for each node."""
    if isinstance(given, Mapping):
        return from_mapping(name, given, nodes)
    if isinstance(given, np.ndarray) and given.shape[1:] == (1,):
        given = given[:, 0]
    elif isinstance(given, np.ndarray) and given.shape[1:] == (2,):
        given = given.tolist()
    if isinstance(given, Set | ValuesView):
        given = list(given)
    if isinstance(given, list | tuple) and given:
        if all(isinstance(group, Set | range) for group in given):
            return of_groups(name, given)
        if all(map(_is_row, given)):
            return _from_rows(name, given, nodes)
    return in_order(name, given)
