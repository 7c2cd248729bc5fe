"""Sources from a table of events: nodes are joined by the values that they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.rows import from_scipy
from gpu_bipolar._common.declaration import OptionGroup, call_text, count_from, option
from gpu_bipolar._common.errors import InputError, recording, warn
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.machine import in_parallel, usable_cores
from gpu_bipolar._common.network import Network, SharedValues
from gpu_bipolar._common.node_ids import examples
from gpu_bipolar._common.progress import timed
from gpu_bipolar._io.options import Column, ReadOptions, paths_text
from gpu_bipolar.measures._groups import group_factors, largest_affordable

if TYPE_CHECKING:
    from gpu_bipolar._io.roles.events import EventColumn

# Values of up to so many nodes always count, which bounds the pairs per event and keeps the cost
# linear. Origin: a guess. A pair gets a hundredth of an edge from such a value.
_ALWAYS_SHARED = 100
# In a small table, commoner values count too, up to so many pairs in a column.
# Origin: four times as many found no more planted rings, and took twice as long.
_FREE_PAIRS = 1 << 20


@dataclass
class ProjectionOptions(OptionGroup):
    topic = "Events"

    node: Column | None = option(
        None, "GRAPH holds events, with nodes in this column.", is_common=True
    )
    by: list[str] | None = option(
        None, "Join nodes that share a value there; repeatable.", is_common=True
    )
    max_shared: int | None = option(
        None, "A value that more nodes have joins none of them.", count_from(2, 2**31 - 1)
    )

    def columns(self) -> tuple[Column, Sequence[Column]]:
        by = (
            [self.by]
            if isinstance(self.by, str | int)
            else list(() if self.by is None else self.by)
        )
        if self.node is None or not by:
            raise InputError(
                "a table of events needs `node` (--node), the column of the nodes, and `by` "
                "(--by), the columns whose values they share"
            )
        for column in (self.node, *by):
            if not isinstance(column, str | int):
                raise InputError(
                    f"{column!r} is no column; give a name, or a position counted from 1. To join "
                    "by several columns at once, combine them into one first"
                )
        return self.node, by


def _pair_weights(groups: sparse.csr_array) -> Csr:
    """Return F for values with these holders. Each core takes a block of its rows."""
    memberships, shares = group_factors(groups, 1 / (np.diff(groups.indptr) - 1.0))

    def rows_of(span: tuple[int, int]) -> sparse.csr_array:
        block = memberships[slice(*span)] @ shares
        rows = np.repeat(np.arange(*span, dtype=np.int32), np.diff(block.indptr))
        block.data[rows == block.indices] = 0
        block.eliminate_zeros()
        block.sort_indices()
        return block

    bounds = np.linspace(0, groups.shape[1], usable_cores() + 1).astype(int).tolist()
    return from_scipy(sparse.vstack(in_parallel(rows_of, pairwise(bounds)), "csr"))


def _project(column: "EventColumn", size: int, max_shared: int | None) -> Network:
    """Return one column's source, still without its ids."""
    shape = len(column.values), size
    groups = sparse.csr_array(
        (np.ones(len(column.codes), bool), (column.codes, column.nodes)), shape
    )
    sizes = np.diff(groups.indptr)
    limit = max_shared or max(largest_affordable(sizes, _FREE_PAIRS), _ALWAYS_SHARED)
    shared = np.flatnonzero((sizes > 1) & (sizes <= limit))
    # In the order of size, a pair's weights add up to the same bits however the rows are ordered.
    shared = shared[np.argsort(sizes[shared], kind="stable")]
    common = np.flatnonzero(sizes > limit)
    common = common[np.argsort(-sizes[common], kind="stable")]
    groups = groups[shared]
    details = {
        "by": column.title,
        "shared_values": len(shared),
        "missing_cells": column.missing,
        "max_shared": limit,
        "common_values": len(common),
    }
    network = Network(column.title, _pair_weights(groups), None, _is_matrix=True, details=details)
    network._shared = SharedValues(groups, column.values.take(shared))
    if len(common):
        named = examples(column.values.take(common[:4]).tolist())
        network._warnings = (
            f"{column.title}: the values that more than {limit:,} nodes share join nobody "
            f"({len(common):,} in all: {named}; the first has {sizes[common[0]]:,} nodes). "
            "`max_shared` (--max-shared) sets that limit",
        )
    elif not len(shared) and size:
        network._warnings = (f"{column.title}: no two nodes share a value, so it joins nobody",)
    return network


@timed("project")
def project(
    given: GraphLike, options: ProjectionOptions, reading: ReadOptions
) -> dict[str, Network]:
    """Return a source for each column, all on the same nodes."""
    from gpu_bipolar._io.roles.events import read_events

    node, by = options.columns()
    with recording() as warned:
        events = read_events(given, node, by, reading)
        columns = map(events.column, range(len(by)))
        networks = [_project(column, len(events.ids), options.max_shared) for column in columns]
    table, ids = events.table, events.ids
    read = {"format": "events", **table.details, "node": table.title(0), "rows": table.length}
    arguments = {"node": node, "by": by, **options.changed(["max_shared"]), **reading.in_effect()}
    call = call_text("gb.projection", [paths_text(given) or "events"], arguments)
    for network in networks:
        for message in network._warnings:
            warn(message)
        network._warnings += tuple(warned)
        network._ids, network._sorted_ids, network._from_text = ids, True, table.from_text
        network._origin = f"{call}[{network.name!r}]"
        network.details = read | network.details
    return {network.name: network for network in networks}
