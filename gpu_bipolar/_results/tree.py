"""A result as a tree: its branches below `leaf_size`, or else the optimiser's levels."""

from typing import TYPE_CHECKING

import numpy as np

from cpu_fallback.contracts.arrays import Int64s, Integers
from cpu_fallback.numpy_kernels.backend import HOST
from gpu_bipolar._common.labels import common_parts
from gpu_bipolar._results.record import Record

if TYPE_CHECKING:
    import pyarrow as pa


def has_branches(part: Record) -> bool:
    return bool(part._branches or part.options.get("leaf_size"))


def depths_of(part: Record) -> list[Int64s]:
    """Return each node's community at each depth, or -1. No id occurs at two depths."""
    if has_branches(part):
        return [part.labels, *(part._branches or ())]
    depths = [part.labels]
    above = part._ranked()[0].astype(np.int32)
    unused = part._next_id()
    for level in part.levels[-2::-1]:
        # Polish and merges come after the levels, so they need not nest in the labels.
        above = common_parts(HOST, above, level.astype(np.int32))
        depths.append(above.astype(np.int64) + unused)
        unused += int(above.max(initial=-1)) + 1
    return depths


def leaves_of(depths: list[Int64s]) -> Int64s:
    """Return the deepest community of each node."""
    leaves = depths[0].copy()
    for depth in depths[1:]:
        np.copyto(leaves, depth, where=depth >= 0)
    return leaves


def tree_table(part: Record) -> "pa.Table":
    import pyarrow as pa

    from gpu_bipolar._results.csv_output import arrow_column

    depths = depths_of(part)
    leaves = leaves_of(depths)
    names = arrow_column(part.nodes)
    tables = []
    for level, depth in enumerate(depths):
        nodes = np.flatnonzero(depth >= 0)
        columns = {
            "node": names.take(nodes),
            "level": np.full(len(nodes), level),
            "community": depth[nodes],
            "parent": depths[level - 1][nodes] if level else pa.nulls(len(nodes), pa.int64()),
            "is_leaf": (depth == leaves)[nodes],
        }
        tables.append(pa.table(columns))
    return pa.concat_tables(tables)


def relatives(depths: list[Int64s], level: int, ids: Integers) -> dict[str, "pa.Array"]:
    """Return the parent and the children of each of a level's communities."""
    import pyarrow as pa

    def links(lower: int) -> tuple[Int64s, Int64s]:
        """Return the sorted communities of a level, and their parents."""
        if not 0 < lower < len(depths):
            return np.empty(0, np.int64), np.empty(0, np.int64)
        children, firsts = np.unique(depths[lower], return_index=True)
        return children[children >= 0], depths[lower - 1][firsts[children >= 0]]

    own, parents = links(level)
    parent = parents[np.searchsorted(own, ids)] if level else pa.nulls(len(ids), pa.int64())
    children, owners = links(level + 1)
    order = np.argsort(ids)
    ranks = order[np.searchsorted(ids, owners, sorter=order)]
    bounds = np.searchsorted(np.sort(ranks), np.arange(len(ids) + 1))
    listed = pa.LargeListArray.from_arrays(bounds, children[np.argsort(ranks, kind="stable")])
    return {"parent": pa.array(parent), "children": listed}


def carried_maps(earlier: Record, places: Integers) -> list[Integers]:
    """Return the maps of an earlier result's finer levels, for today's nodes at `places` or -1.

    A new node is alone in all of them.
    """
    maps = list(earlier._maps)
    if not maps:  # as when it was loaded
        finer = np.arange(len(earlier.labels))
        for level in earlier.levels[:-1]:
            maps.append(np.zeros(finer.max(initial=-1) + 1, np.int64))
            maps[-1][finer] = level
            finer = level
    new = np.flatnonzero(places < 0)
    alone = np.arange(len(new))
    for at, step in enumerate(maps):
        # The next map's length tells how many communities this one has.
        count = len(maps[at + 1]) if at + 1 < len(maps) else int(step.max(initial=-1)) + 1
        maps[at] = np.append(step, count + alone)
    if maps:
        places = places.copy()
        places[new] = len(earlier.labels) + alone
        maps[0] = maps[0].take(places)
    return maps
