"""Which columns of an edge table are the endpoints and the weight, and which are left out."""

import re

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._common.errors import warn
from gpu_bipolar._io.columns.profile import Profile, are_unix_times
from gpu_bipolar._io.columns.weights import (
    MOST_EXAMINED,
    account_for,
    could_weigh,
    match_flags,
    refuse_several,
    weigh,
    weights_by_name,
)
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.table import Table
from gpu_bipolar._io.vocabulary import REMARK_NAMES


def asked_weight(table: Table, options: ReadOptions) -> list[int]:
    if options.weight is None or options.weight == "none":
        return []
    return [table.locate("weight", options.weight)]


def _weights_by_position(table: Table, ends: list[int], others: list[int]) -> list[int]:
    """Choose the weight of a table without a header."""
    if not others or (max(ends) < others[0] and sorted(ends) == [0, 1]):
        columns = [at for at in others[:1] if not Profile(table, at).is_dated]
    else:
        columns = [at for at in others if could_weigh(table, at) and not Profile(table, at).rises]
    if len(columns) > 1:
        raise refuse_several(table, columns)
    return columns


def _is_no_weight(table: Table, at: int, numbers: Floats) -> bool:
    """Return whether an unnamed column holds times, or the keys of a multigraph's edges."""
    keys = Profile(table, at).integers
    if are_unix_times(numbers):
        finding = "looks like Unix times and was left out"
    elif keys is None or not len(keys) or keys.min() < 0 or 2 * (keys > 0).sum() > len(keys):
        return False
    elif numbers.any():
        finding = "is mostly 0, as the keys of a multigraph are, but is the weight"
    else:
        finding = "is always 0, as the keys of a multigraph are, and was left out"
    warn(
        f"{table.name}: column {table.title(at)} {finding}; `weight` (--weight {at + 1}, or none) "
        "settles it"
    )
    return finding.endswith("left out")


def _without_further_nodes(table: Table, ends: list[int], unused: list[int]) -> list[int]:
    """Warn of a column that names nodes too. Return the others, without copies of an endpoint."""
    others = []
    endpoints = [Profile(table, at) for at in ends] if unused else []
    for at in unused[:MOST_EXAMINED]:
        profile = Profile(table, at)
        if any(profile.cells == end.cells for end in endpoints):
            continue
        known = profile.values & (endpoints[0].values | endpoints[1].values)
        could_be_nodes = profile.is_words or re.match(
            r"(target|source|node|to)\d", profile.name or ""
        )
        if (
            could_be_nodes
            and profile.name not in REMARK_NAMES
            and 2 * len(known) > len(profile.values) > 1
        ):
            warn(
                f"{table.name}: column {table.title(at)} names nodes too, and was left out. "
                "For rows of a node and its neighbours, set `format` (--format adjlist)"
            )
        else:
            others.append(at)
    return others


def read_weights(
    table: Table, options: ReadOptions, ends: list[int], layer: list[int]
) -> tuple[Floats | None, dict[str, object]]:
    """Return the weights if there are any, and a record of how the columns were read."""
    columns = asked_weight(table, options)
    others = [at for at in range(len(table.columns)) if at not in ends + columns + layer]
    flags = match_flags(table, others, options)
    others = [at for at in others if at not in flags]
    flags = flags if options.pair_role == "must_link" else []
    if options.weight is None and table.header:
        columns = weights_by_name(table, others)
    elif options.weight is None:
        columns = _weights_by_position(table, ends, others)
    factors = [table.weights(at) for at in columns + flags]
    is_guessed = options.weight is None and table.header is None
    if is_guessed and columns and _is_no_weight(table, columns[0], factors[0]):
        columns, factors = [], []
    unused = [at for at in others if at not in columns]
    examined = unused if options.weight else _without_further_nodes(table, ends, unused)
    details = {
        "format": "two-mode edge list" if options.format == "bipartite" else "edge list",
        **table.details,
        "source": table.title(ends[0]),
        "target": table.title(ends[1]),
        "weight": " × ".join(map(table.title, columns + flags)) or None,
        "unused_columns": list(map(table.title, unused[:MOST_EXAMINED])),
        **account_for(table, examined, options),
    }
    return weigh(factors, has_flag=bool(flags)) if factors else None, details
