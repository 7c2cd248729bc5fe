"""What each community is: how well it holds together, who is central in it, and its traits."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Ids, Int64s, Integers
from cpu_fallback.rows import offsets_of
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.labels import ranked
from gpu_bipolar._common.node_ids import examples, find, printable
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._results.cohesion import Cohesion, by_centrality, cohesion_of, weight_per_member
from gpu_bipolar._results.record import Record
from gpu_bipolar._results.shared_values import Bonds
from gpu_bipolar._results.tree import depths_of, has_branches, relatives

if TYPE_CHECKING:
    import pyarrow as pa

    from gpu_bipolar._io.roles.features import Features
    from gpu_bipolar._io.values.node_column import NodeColumn

_CENTRAL_MEMBERS = 5


class Description(NamedTuple):
    """Of the largest communities, in that order."""

    ids: Integers
    sizes: Integers
    cohesion: Floats  # NaN if there are no edges, or they are unknown
    members: Ids  # of all those communities, one after the other
    bounds: Integers  # of each one's members
    traits: list[list[str]]
    shared: list[list[str]]  # values of a table of events
    bonds: Bonds | None  # of all communities, if there are such values
    edges: Cohesion  # of all nodes
    keys: Floats  # by which they are to be sorted


def _rows_among(features: "Features", nodes: Ids) -> Integers:
    """Return the node of each row, or -1."""
    if features.ids is None:
        if _are_numbered(nodes, features.size):  # Row i is node i, as for features.
            return find(np.arange(features.size), nodes, by_spelling=False)
        if features.size != len(nodes):
            raise InputError(
                f"{features.name} has {features.size:,} rows without ids, for {len(nodes):,} "
                "nodes; give a row for each in their order, or a column of ids"
            )
        return np.arange(features.size)
    places = find(features.ids, nodes, by_spelling=True)
    if not (places >= 0).any():
        raise InputError(
            f"{features.name} ({examples(features.ids)}) shares no id with the result "
            f"({examples(nodes)}); use the same ids throughout"
        )
    unknown = features.ids[places < 0]
    if len(unknown):
        warn(
            f"{features.name} names {len(unknown):,} nodes that the result lacks "
            f"({examples(unknown)}); they are left out"
        )
    return places


def _are_numbered(nodes: Ids, size: int) -> bool:
    if nodes.dtype != np.int64:
        return False
    return not len(nodes) or 0 <= int(nodes.min()) <= int(nodes.max()) < size


def _columns(
    part: Record, attributes: GraphLike, labels: Integers
) -> list[tuple["NodeColumn", Integers]]:
    """Return each column of node data with the community of each of its rows."""
    from gpu_bipolar._io.roles.features import Features, load_features

    placed = part._features
    if attributes is not None:
        features = attributes
        if not isinstance(features, Features):
            features = load_features(attributes, ReadOptions(), None, part.nodes, "attributes")
        placed = ((features, _rows_among(features, part.nodes)),)
    columns = []
    for features, places in placed:
        rows = np.flatnonzero(places >= 0)
        for column in features.columns:
            if len(rows) < len(places):
                column = column.rows(rows)
            columns.append((column, labels[places[rows]]))
    return columns


def describe(
    part: Record, attributes: GraphLike, labels: Integers, ids: Integers, sort_by: str = "size"
) -> Description:
    """Describe the first communities, which have `ids`. Without inputs, members go by position."""
    from gpu_bipolar._results.traits import mean_of_trait, name_traits

    sizes = np.bincount(labels)
    count = len(sizes)
    wanted = len(ids)
    inside, total, _ = edges = cohesion_of(part, labels)
    with np.errstate(invalid="ignore"):
        cohesion = np.bincount(labels, inside, count) / np.bincount(labels, total, count)
    shown = np.flatnonzero(labels < wanted)
    order, ranks = by_centrality(labels[shown], inside[shown])
    members = part.nodes[shown[order[ranks < _CENTRAL_MEMBERS]]]
    bounds = offsets_of(np.minimum(sizes[:wanted], _CENTRAL_MEMBERS))
    columns = _columns(part, attributes, labels)
    traits = name_traits(columns, count, wanted)
    keys = {"size": sizes.astype(float), "cohesion": cohesion}.get(sort_by)
    if keys is None and part._has_inputs and all(column.name != sort_by for column, _ in columns):
        keys = weight_per_member(part._data()[0], labels, sort_by)
    if keys is None:
        keys = mean_of_trait(columns, sort_by, count)
    bonds = Bonds(part, labels) if part._shared else None
    shared = bonds.names(np.arange(wanted)) if bonds else [[]] * wanted
    return Description(
        ids,
        sizes[:wanted],
        cohesion[:wanted],
        members,
        bounds,
        traits,
        shared,
        bonds,
        edges,
        keys[:wanted],
    )


def check_sort_key(part: Record, attributes: GraphLike, given: Multiplex, sort_by: str) -> None:
    """Raise what `describe` would for these attributes and this key, whatever the labels."""
    from gpu_bipolar._results.traits import mean_of_trait

    columns = _columns(part, attributes, part.labels)
    if sort_by not in ("size", "cohesion", *(layer.name for layer in given.given_layers)):
        mean_of_trait(columns, sort_by, 1)


def _ranked_at(depths: list[Int64s], level: int) -> tuple[Integers, Integers]:
    """Number a level's communities from the largest. The nodes that end above it come last."""
    if not (isinstance(level, int | np.integer) and 0 <= level < len(depths)):
        raise InputError(
            f"level must be from 0 to {len(depths) - 1} for this result, not {level!r}"
        )
    is_there = depths[level] >= 0
    ranks, ids = ranked(depths[level][is_there])
    labels = np.full(len(is_there), len(ids))
    labels[is_there] = ranks
    return labels, ids


def description_table(
    part: Record, attributes: GraphLike, level: int | None, sort_by: str
) -> "pa.Table":
    import pyarrow as pa

    from gpu_bipolar._results.csv_output import arrow_column

    if attributes is None:
        part._data()  # It refuses a result of which nothing could be said.
    if level is None and not has_branches(part):
        labels, ids = part._ranked()
        more = {}
    else:
        depths = depths_of(part)
        labels, ids = _ranked_at(depths, level or 0)
        more = relatives(depths, level or 0, ids)
    if sort_by == "cohesion":
        part._data()
    found = describe(part, attributes, labels, ids, str(sort_by))
    if sort_by not in ("size", "cohesion"):
        more["mean"] = pa.array(found.keys, from_pandas=True)

    def as_lists(rows: list[list[str]]) -> "pa.Array":
        return pa.array([list(map(printable, row)) for row in rows], pa.list_(pa.string()))

    if found.bonds:
        more["shared"] = as_lists(found.shared)
    members = pa.LargeListArray.from_arrays(found.bounds, arrow_column(found.members))
    if not part._has_inputs:
        members = pa.nulls(len(found.ids), members.type)
    table = pa.table(
        {
            "community": found.ids.astype(np.int64),
            "size": found.sizes,
            "cohesion": pa.array(found.cohesion, from_pandas=True),
            "members": members,
            "traits": as_lists(found.traits),
            **more,
        }
    )
    return table.take(np.argsort(-found.keys, kind="stable"))
