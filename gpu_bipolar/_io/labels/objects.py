"""Labels in any form that a user may give them."""

from collections.abc import (
    Collection,
    Hashable,
    ItemsView,
    Iterator,
    Mapping,
    Sequence,
    Set,
    ValuesView,
)
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Integers
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import LabelsLike, library_of, off_device
from gpu_bipolar._common.labels import LabelledNodes, encode
from gpu_bipolar._common.node_ids import examples, object_array, plain
from gpu_bipolar._io.load import is_path
from gpu_bipolar._io.objects.graphs import igraph_ids
from gpu_bipolar._io.vocabulary import LABEL_NAMES, NODE_NAMES, simplify


class GivenLabels(NamedTuple):
    ids: Ids | None  # None if they follow the order of the nodes
    codes: Integers  # from 0; -1 for a node without a label
    from_text: bool = False
    ordered: bool = True  # false for a list of communities


def is_missing(label: object) -> bool:
    return (
        label is None
        or type(label).__name__ in ("NAType", "NaTType")
        or (isinstance(label, float | np.floating) and label != label)
    )


def _codes(name: str, labels: LabelsLike) -> Integers:
    """Number one label for each node from 0, with -1 for a missing one."""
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
    codes = np.full(len(values), -1)
    codes[~missing] = encode(name, values[~missing])
    return codes


def _from_numbers(nodes: Ids, labels: Integers) -> GivenLabels:
    """Close the gaps of labels that may be far larger than their count."""
    if labels.max(initial=0) >= len(labels):
        labels = np.where(labels < 0, -1, encode("labels", labels))
    return GivenLabels(nodes, labels)


def _keyed(name: str, ids: Sequence[object], labels: LabelsLike) -> GivenLabels:
    """Pair ids with their labels, and refuse an id that comes twice."""
    nodes = object_array(list(map(plain, ids)))
    codes = encode(name, nodes)
    repeated = nodes[np.bincount(codes)[codes] > 1]
    if len(repeated):
        raise InputError(
            f"{name} has the node {examples(repeated[:1])} twice; communities may not overlap"
        )
    return GivenLabels(nodes, _codes(name, labels))


def _from_groups(name: str, groups: Sequence[Collection[object]]) -> GivenLabels:
    members = [node for group in groups for node in group]
    return _keyed(
        name, members, np.repeat(np.arange(len(groups)), list(map(len, groups)))
    )._replace(ordered=False)


def _from_rows(name: str, rows: Sequence[LabelsLike], nodes: Ids | None) -> GivenLabels:
    """Tell communities from (node, label) pairs, and both from labels that are tuples."""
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
        return _from_groups(name, rows)
    if could_be_pairs:
        return _keyed(name, cells[::2], cells[1::2])
    if _could_be_tuple_labels(rows, nodes):
        return GivenLabels(None, _codes(name, rows))
    return _from_groups(name, rows)


def _could_be_pairs(rows: Sequence[LabelsLike], firsts: list[object]) -> bool:
    return all(len(row) == 2 for row in rows) and len(set(firsts)) == len(rows)


def _could_be_tuple_labels(rows: Sequence[LabelsLike], nodes: Ids | None) -> bool:
    is_one_a_node = nodes is None or len(rows) == len(nodes)
    return is_one_a_node and all(isinstance(row, tuple) for row in rows)


def _from_table(name: str, given: LabelsLike) -> GivenLabels:
    """Read a frame that has a column of nodes, or has them as its index."""
    from gpu_bipolar._io.labels.files import label_columns
    from gpu_bipolar._io.objects.frames import table_of
    from gpu_bipolar._io.tables.table import as_list

    table = table_of(name, given)
    names = set(map(simplify, table.header or []))
    if "pandas" in library_of(given) and (
        len(table.columns) == 1
        or (names & set(LABEL_NAMES) and not names & set(NODE_NAMES) and given.index.name)
    ):
        column = next((c for c in given.columns if simplify(c) in LABEL_NAMES), given.columns[0])
        return read_labels(name, given[column])
    node, label = label_columns(table)
    return _keyed(name, as_list(table.columns[node]), as_list(table.columns[label]))


def _from_library(name: str, given: LabelsLike) -> GivenLabels | None:
    """Read the results of igraph, leidenalg, NetworKit and CDlib."""
    libraries = library_of(given)
    if "igraph" in libraries and hasattr(given, "as_clustering"):
        given = given.as_clustering()
    if "igraph" in libraries and hasattr(given, "membership"):
        if not hasattr(given, "graph"):
            return GivenLabels(None, _codes(name, given.membership))
        if hasattr(given, "cluster_graph"):
            named = {"name", "_nx_name"} & set(given.graph.vertex_attributes())
            return GivenLabels(
                igraph_ids(name, given.graph) if named else None, _codes(name, given.membership)
            )
    if "networkit" in libraries and hasattr(given, "getVector"):
        vector = np.array(given.getVector(), np.uint64)
        present = vector != np.iinfo(np.uint64).max
        if present.all():
            return GivenLabels(None, _codes(name, vector))
        return GivenLabels(np.flatnonzero(present), _codes(name, vector[present]))
    if "cdlib" in libraries and hasattr(given, "communities"):
        return _from_groups(name, given.communities)
    return None


def _from_mapping(name: str, given: LabelsLike) -> GivenLabels:
    """Read a dict or a Series: from node to label, or from label to nodes."""
    values = [value for _, value in given.items()]
    if values and all(isinstance(value, list | set | np.ndarray) for value in values):
        return _from_groups(name, values)
    return _keyed(name, list(given.keys()), values)


def _is_row(item: object) -> bool:
    return isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim == 1)


def _from_items(name: str, given: LabelsLike, nodes: Ids | None) -> GivenLabels:
    """Read pairs, groups, or one label for each node."""
    if isinstance(given, ItemsView | zip | enumerate) or type(given).__name__ == "NodeDataView":
        pairs = list(given)
        return _keyed(name, [pair[0] for pair in pairs], [pair[1] for pair in pairs])
    if isinstance(given, Iterator | Set | ValuesView):
        given = list(given)
    if isinstance(given, list | tuple) and given:
        if all(isinstance(group, Set | range) for group in given):
            return _from_groups(name, given)
        if all(map(_is_row, given)):
            return _from_rows(name, given, nodes)
    return GivenLabels(None, _codes(name, given))


def read_labels(name: str, given: LabelsLike, nodes: Ids | None = None) -> GivenLabels:
    """Read labels in any form. `nodes`, if known, tell some forms apart."""
    if is_path(given):
        from gpu_bipolar._io.labels.files import read_label_file

        saved = read_label_file(given)
        return _from_numbers(saved.nodes, saved.labels)._replace(from_text=True)
    if isinstance(given, LabelledNodes):
        return _from_numbers(given.nodes, given.labels)
    given = off_device(given)
    found = _from_library(name, given)
    if found is not None:
        return found
    libraries = library_of(given)
    if libraries & {"pandas", "polars", "pyarrow"} and hasattr(given, "columns"):
        return _from_table(name, given)
    if isinstance(given, Mapping) or ("pandas" in libraries and hasattr(given, "items")):
        return _from_mapping(name, given)
    return _from_items(name, given, nodes)
