"""Labels in any form: warm starts, pins, ground truth, and earlier results."""

from collections.abc import ItemsView
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.foreign import LabelsLike, as_local, is_frame, library_of
from gpu_bipolar._common.labels import LabelledNodes, encode
from gpu_bipolar._io.opened import Items, Matrix
from gpu_bipolar._io.opener import open_node_data
from gpu_bipolar._io.options import NodeHints, is_path, unwrapped
from gpu_bipolar._io.roles.given_labels import (
    GivenLabels,
    check_no_overlap,
    from_items,
    from_library,
    from_mapping,
    in_order,
    is_list,
    keyed,
    of_result,
)
from gpu_bipolar._io.vocabulary import LABEL_NAMES, NODE_NAMES

if TYPE_CHECKING:
    from gpu_bipolar._io.tables.table import Table


class LabelInput(NamedTuple):
    name: str
    given: GivenLabels
    columns: dict[str, Any]  # the others that a result may have, as parsed
    metadata: dict[str, Any] | None = None  # of a saved result
    is_plain_json: bool = False


def _marks(table: "Table") -> dict[str, Any]:
    """Find the sides and the moves in one of our tables that another program has saved."""
    marks = {}
    for title in ("side", "moved") if table.named(["community"]) is not None else ():
        at = table.named([title])
        if at is not None and set(map(str, table.distinct(at))) <= {"-1", "0", "1"}:
            marks[title] = table.numbers(at).astype(np.int8)
    return marks


def _of_table(table: "Table", hints: NodeHints) -> LabelInput:
    from gpu_bipolar._io.columns.ids import is_distinct
    from gpu_bipolar._io.roles.label_tables import labels_of_table
    from gpu_bipolar._io.tables.table import as_list

    if len(table.columns) == 2 and any(map(is_list, as_list(table.columns[1][:1]))):
        keys, lists = map(as_list, table.columns)  # as a groupby gives them
        if is_distinct(table.columns[0]):
            given = from_mapping(table.name, dict(zip(keys, lists, strict=True)), hints.ids)
            return LabelInput(table.name, given, {})
    given = labels_of_table(table, hints.known)
    marks = {key: cells for key, cells in _marks(table).items() if len(cells) == len(given.codes)}
    return LabelInput(table.name, given, marks)


def _of_file_items(name: str, values: Any, nodes: Ids | None) -> LabelInput:
    """Read a saved result, a group on each line, or a list or a dict in JSON."""
    from gpu_bipolar._io.formats.partitions import MemberLines
    from gpu_bipolar._io.formats.results import SavedResult
    from gpu_bipolar._io.tables.ids import spelled_ids

    if isinstance(values, SavedResult):
        ids = values.columns["node"]
        check_no_overlap(name, ids, encode(name, ids))
        return LabelInput(name, of_result(ids, values.columns["community"]), *values)
    if isinstance(values, MemberLines):
        ids, members, groups = values
        check_no_overlap(name, ids[members], members)
        return LabelInput(
            name, GivenLabels(ids[members], groups, ordered=False, numbers=groups), {}
        )
    given = from_items(name, values, nodes)
    if given.ids is not None and all(isinstance(node, str) for node in given.ids):
        given = given._replace(ids=spelled_ids(given.ids.tolist()))
    return LabelInput(name, given, {}, is_plain_json=True)


def _of_object(name: str, given: LabelsLike, nodes: Ids | None) -> GivenLabels | None:
    """Read what only labels can be: results, pairs, and a series or one column with its index."""
    if isinstance(given, LabelledNodes):
        return of_result(given.nodes, given.labels)
    if isinstance(given, ItemsView | zip | enumerate):
        pairs = list(given)
        return keyed(name, [pair[0] for pair in pairs], [pair[1] for pair in pairs])
    if "pandas" in library_of(given) and hasattr(given, "iloc") and given.shape[1:] in ((), (1,)):
        return from_mapping(name, given if given.ndim == 1 else given.iloc[:, 0], nodes)
    is_one_column = hasattr(given, "to_frame") and getattr(given, "nlevels", 1) == 1
    if is_one_column and not is_frame(given):
        return in_order(name, given)
    return from_library(name, given)


def open_labels(name: str, given: LabelsLike, nodes: Ids | None = None) -> LabelInput:
    """Read labels, with all that their file holds. `nodes`, if known, tell some forms apart."""
    is_file = is_path(unwrapped(given).value)
    given = as_local(given)
    labels = _of_object(name, given, nodes)
    if labels is not None:
        return LabelInput(name, labels, {})
    hints = NodeHints(nodes, (*NODE_NAMES, *LABEL_NAMES), holds_groups=True)
    opened = open_node_data(given, name, hints)
    if not isinstance(opened, Items | Matrix):
        found = _of_table(opened, hints)
    elif is_file and isinstance(opened, Items):
        found = _of_file_items(opened.name, opened.values, nodes)
    else:
        found = LabelInput(opened.name, from_items(opened.name, opened.values, nodes), {})
    return found._replace(given=found.given._replace(from_text=True)) if is_file else found


def read_labels(name: str, given: LabelsLike, nodes: Ids | None = None) -> GivenLabels:
    return open_labels(name, given, nodes).given
