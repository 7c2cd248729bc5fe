"""One input from several files or tables, such as a base and each day's additions."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike, is_frame
from gpu_bipolar._common.locations import is_url
from gpu_bipolar._common.network import Network, join_pairs, placed
from gpu_bipolar._common.node_ids import object_array
from gpu_bipolar._io.edge_list import SIDE_PREFIXES


def _matches(path: str) -> list[str]:
    """Expand a pattern such as day-*.csv, unless a file has that very name."""
    local = os.path.expanduser(path)  # noqa: PTH111
    if is_url(path) or glob.escape(path) == path or os.path.lexists(local):
        return [path]
    return sorted(glob.glob(local)) or [path]  # noqa: PTH207


def parts_of(value: GraphLike) -> list[GraphLike] | None:
    """Give the parts of a pattern, or of a list of paths, tables or networks; else None."""
    if isinstance(value, str | os.PathLike):
        found = _matches(os.fsdecode(value))
        return None if found == [os.fsdecode(value)] else [*found]
    if not (isinstance(value, list | tuple) and value):
        return None
    if not all(isinstance(v, str | os.PathLike | Network) or is_frame(v) for v in value):
        return None
    return [part for item in value for part in parts_of(item) or [item]]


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
    weighted = [network.name for network in networks if network.details.get("weight")]
    if 0 < len(weighted) < len(networks):
        warn(f"{name}: {weighted[0]} has weights, and in the parts without any each edge weighs 1")


def _with_named_sides(networks: Sequence[Network]) -> Sequence[Network]:
    """Tell the two sides apart in every part, if any part had to or they meet across parts."""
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
    """Give all rows as one network. A pair that several parts list has the sum of its weights."""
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
