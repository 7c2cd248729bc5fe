"""One input from several files or tables, such as a base and each day's additions."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike, is_frame
from gpu_bipolar._common.locations import ending, is_url
from gpu_bipolar._common.network import Network, join_pairs, placed
from gpu_bipolar._common.node_ids import object_array
from gpu_bipolar._io.opened import SIDE_PREFIXES

if TYPE_CHECKING:
    from gpu_bipolar._io.tables.table import Table


_DATA_FILE = re.compile(r"\.(csv|tsv|txt|json|parquet|gz|npz)$|^(s3|gs)://")


def _matches(path: str) -> list[str]:
    """Expand a pattern such as day-*.csv, unless a file has that very name."""
    local = os.path.expanduser(path)  # noqa: PTH111
    if is_url(path) or glob.escape(path) == path or os.path.lexists(local):
        return [path]
    return sorted(glob.glob(local)) or [path]  # noqa: PTH207


def parts_of(value: GraphLike) -> list[GraphLike] | None:
    """Return the parts of a pattern, or of a list of paths, tables or networks; else None."""
    if isinstance(value, str | os.PathLike):
        found = _matches(os.fsdecode(value))
        return None if found == [os.fsdecode(value)] else [*found]
    if not (isinstance(value, list | tuple) and value):
        return None
    if not all(isinstance(v, str | os.PathLike | Network) or is_frame(v) for v in value):
        return None
    return [part for item in value for part in parts_of(item) or [item]]


def may_name_files(items: Sequence[object]) -> bool:
    """Return whether the first item is a file or a pattern of files, or is named like one."""
    first = items[0]
    return isinstance(first, str) and bool(_DATA_FILE.search(first) or _is_file(_matches(first)[0]))


def _is_file(path: str) -> bool:
    return bool(ending(path)) and os.path.exists(os.path.expanduser(path))  # noqa: PTH110, PTH111


def are_surely_parts(value: GraphLike) -> bool:
    """Return False for a list that may hold a word or an address for each node."""
    return not isinstance(value, list | tuple) or all(
        not isinstance(item, str) or (not is_url(item) and _is_file(item)) for item in value
    )


def stacked(name: str, parts: list[GraphLike]) -> "Table":
    """Return the rows of several tables that have the same columns."""
    import pyarrow as pa

    first = parts[0]
    for part in parts:
        is_alike = hasattr(part, "header") and part.header == first.header
        if not (is_alike and len(part.columns) == len(first.columns)):
            raise InputError(
                f"{name}: the parts of one table of nodes must be tables with the same columns; "
                "join them into one file"
            )
    if any(isinstance(column, np.ndarray) for part in parts for column in part.columns):
        raise InputError(f"{name}: parts with nested values cannot be joined; give one file")
    numbered = list(map(str, range(len(first.columns))))
    try:
        whole = pa.concat_tables(
            [pa.table(part.columns, numbered) for part in parts], promote_options="permissive"
        )
    except pa.ArrowException as error:
        raise InputError(f"{name}: a column differs in type between the parts ({error})") from None
    starts = np.cumsum([0, *(part.length for part in parts)])

    def name_row(row: int) -> str:
        at = np.searchsorted(starts, row, "right") - 1
        return f"{parts[at].place_of(row - starts[at])} of {parts[at].name}"

    return replace(first, name=name, columns=whole.columns, name_row=name_row)


def _united_ids(name: str, networks: Sequence[Network]) -> tuple[Ids, list[Integers]]:
    """Number the ids of all parts as those of one table, so that the cuts cannot matter."""
    import pyarrow as pa

    from gpu_bipolar._io.objects.frames import as_column
    from gpu_bipolar._io.tables.ids import number_ids
    from gpu_bipolar._io.tables.table import Table, is_text

    columns = [as_column(network.nodes) for network in networks]
    from_text = any(network._from_text for network in networks)
    are_arrow = not any(isinstance(column, np.ndarray) for column in columns)
    if from_text and are_arrow and any(map(is_text, columns)):
        columns = [column.cast(pa.string()) for column in columns]
    return number_ids(Table(name, columns, None, from_text), range(len(columns)))


def warn_of_unlike_constants(name: str, parts: Sequence[Network]) -> None:
    """Point out a column of kinds that was left out, and has another value in each part."""
    first, *others = (part.details.get("constant_columns", {}) for part in parts)
    for title, value in first.items():
        other = next((found[title] for found in others if found.get(title, value) != value), None)
        if other is not None:
            warn(
                f"{name}: column {title} ({value!r}, {other!r}) was left out: its rows were "
                "pooled; `read_layers` (--layer) keeps them apart"
            )


def _check_alike(name: str, networks: Sequence[Network]) -> None:
    def kind(network: Network) -> str:
        if network._is_matrix:
            return "a matrix"
        if network._sides is not None:
            return "two-mode data"
        return "an undirected graph" if network._undirected else "a list of edges"

    first = networks[0]
    for other in networks[1:]:
        if kind(other) != kind(first):
            raise InputError(
                f"{first.name} is {kind(first)} and {other.name} is {kind(other)}; the parts of "
                "one input must be of one kind"
            )
    warn_of_unlike_constants(name, networks)
    weighted = [network.name for network in networks if network.details.get("weight")]
    if 0 < len(weighted) < len(networks):
        warn(f"{name}: {weighted[0]} has weights, and in the parts without any each edge weighs 1")


def _with_named_sides(networks: Sequence[Network]) -> Sequence[Network]:
    """Separate the two sides in every part, if one part needed that or their ids overlap."""
    seen: list[set[str]] = [set(), set()]
    bare = []
    is_named = False
    for network in networks:
        assert network._sides is not None
        pairs = list(zip(network._sides.tolist(), network.nodes.tolist(), strict=True))
        if all(str(node).startswith(SIDE_PREFIXES[side]) for side, node in pairs):
            is_named = True
            pairs = [(side, node.removeprefix(SIDE_PREFIXES[side])) for side, node in pairs]
        bare.append(pairs)
        for side, node in pairs:
            seen[side].add(str(node))
    if not is_named and seen[0].isdisjoint(seen[1]):
        return networks
    names = (object_array([f"{SIDE_PREFIXES[s]}{node}" for s, node in pairs]) for pairs in bare)
    return [replace(network, _ids=ids) for network, ids in zip(networks, names, strict=True)]


def joined_networks(name: str, networks: Sequence[Network]) -> Network:
    """Return all rows as one network. A pair that several parts list has the sum of its weights."""
    networks = [network for network in networks if len(network.nodes)] or networks[:1]
    if len(networks) == 1:
        return replace(networks[0], name=name)
    _check_alike(name, networks)
    if networks[0]._sides is not None:
        networks = _with_named_sides(networks)
    ids, places = _united_ids(name, networks)
    entries = join_pairs(
        [placed(network._pairs(), at, 1.0) for network, at in zip(networks, places, strict=True)]
    )
    sides = None
    if networks[0]._sides is not None:
        sides = np.full(len(ids), -1, np.int8)
        for network, at in zip(networks, places, strict=True):
            assert network._sides is not None
            sides[at] = network._sides
    first = networks[0]
    is_bare = all(network._ids is None for network in networks)
    return replace(
        first,
        name=name,
        _entries=entries.to_csr(len(ids)) if is_bare else entries,
        _ids=None if is_bare else ids,
        _from_text=any(network._from_text for network in networks),
        _sorted_ids=not is_bare,
        _sides=sides,
        details=first.details | {"parts": len(networks)},
    )
