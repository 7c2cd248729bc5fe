"""Which columns of an edge table are the endpoints and the weight, and which are left out."""

import operator
import re
import shlex
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Ids, Integers, to_host
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._io.columns.profile import Profile, are_unix_times
from gpu_bipolar._io.columns.weights import (
    MOST_EXAMINED,
    Weighing,
    account_for,
    asked_weight,
    choose_weights,
    could_weigh,
)
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ids import number_ids
from gpu_bipolar._io.tables.table import Table, is_text
from gpu_bipolar._io.vocabulary import (
    NOT_END_NAMES,
    REMARK_NAMES,
    ROW_NUMBER_NAMES,
    are_two_kinds,
    end_columns,
    simplify,
)

_SAMPLED_ROWS = 10_000
_MOST_COLUMNS = 8  # that are considered
_DECORATION = re.compile(r"^(@|0+(?=\d+$))")  # that one column may have, and the other lack
_LEAST_RESPELLED = 0.25  # of a column's ids.
_MOSTLY_EQUAL = 0.8  # Origin: a guess. A few edges may join two layers.
# The signs of two kinds of node that are numbered apart.
_MOST_ALIKE_COUNTS = 0.8  # One kind has at most this share of the other's nodes,
_LEAST_USED_NUMBERS = 0.8  # both ends use this share of the lower numbers,
_FEWEST_LOOPS = 3  # and so many rows have equal numbers,
_CHANCE_FACTOR = 4  # which is within this factor of chance.


def _is_star_or_tree(first: Profile, second: Profile) -> bool:
    """Return whether the edges form a star or a tree.

    Their first column then looks like one layer's name, or like row numbers.
    """
    if len(first.values) == 1:
        return len(second.values) == len(second.cells)
    if first.integers is None or second.integers is None:
        return False
    if first.counts_rows and len(first.cells) == len(second.cells):
        steps = second.integers - first.integers
        return bool((steps < 0).all() or (steps == 1).all())
    return False


def _better_pair(
    profiles: dict[int, Profile], ends: list[int], rows: int
) -> tuple[int, int] | None:
    """Find two columns that share clearly more ids than the ends by position do."""
    first = profiles[ends[0]]
    second = profiles[ends[1]]
    to_beat = first.overlap(second)
    if not first.counts_rows:
        to_beat *= 2
    least = 0.25 * min(1, 4 * _SAMPLED_ROWS / rows)  # a sample of a long table overlaps less

    def overlap(pair: tuple[int, int]) -> float:
        return profiles[pair[0]].overlap(profiles[pair[1]])

    def is_plausible(pair: tuple[int, int]) -> bool:
        variety = min(len(profiles[at].values) for at in pair)
        if pair == tuple(ends) or variety <= 2:
            return False
        # What it passes over must be a poorer id: it has fewer values, times or fractions.
        is_first_poorer = first.rises or first.is_measured or len(first.values) < variety
        if ends[0] not in pair and not is_first_poorer:
            return False
        is_second_poorer = second.is_measured or len(second.values) < 0.7 * variety
        if ends[1] not in pair and not is_second_poorer:
            return False
        return overlap(pair) > to_beat and overlap(pair) >= least

    return max(filter(is_plausible, combinations(profiles, 2)), key=overlap, default=None)


def _screen(table: Table, ends: list[int], spare: list[int]) -> tuple[list[int], list[int]]:
    """Return the endpoint columns that do not look like node ids, and other columns that do.

    Weights seldom have the variety of ids, which a small sample shows at little cost.
    """
    quick = {at: Profile(table, at) for at in (*ends, *spare)}
    odd = [at for at in ends if quick[at].is_dated or quick[at].name in set(NOT_END_NAMES) - {"id"}]
    if sum(quick[at].could_be_ids for at in spare) > 1:
        odd += [at for at in ends if quick[at].has_fractions and at not in odd]
    fewest = 0 if odd else min(len(quick[at].values) for at in ends)
    return odd, [
        at for at in spare if quick[at].could_be_ids and 2 * len(quick[at].values) >= fewest
    ]


def _has_layer_after_each_end(table: Table, ends: list[int]) -> bool:
    """Return whether rows read "node layer node layer", with equal second and fourth cells."""
    if table.header or ends != [0, 1] or len(table.columns) not in (4, 5) or table.length < 5:
        return False
    first, second, third, fourth = (Profile(table, at) for at in range(4))
    equal = sum(map(operator.eq, second.cells, fourth.cells))
    return equal >= _MOSTLY_EQUAL * len(second.cells) and first.overlap(third) > 0


def _has_relation_between_ends(table: Table) -> bool:
    """Return whether rows are like "10, red, 20", with outer numbers from one set of ids."""
    if table.header or table.looks_numeric(1):
        return False
    first, second, third = (Profile(table, at) for at in range(3))
    are_ids = first.integers is not None and third.integers is not None
    return are_ids and second.is_words and len(third.values) > 2 and first.overlap(third) >= 1 / 3


def _rival(table: Table, ends: list[int], spare: list[int]) -> tuple[int, int] | None:
    """Find two columns that look more like ends than the first two do."""
    if _has_layer_after_each_end(table, ends):
        return 0, 2
    odd, spare = _screen(table, ends, spare)
    if not spare:
        return None
    profiles = {at: Profile(table, at, _SAMPLED_ROWS) for at in sorted([*ends, *spare])}
    first = profiles[ends[0]]
    second = profiles[ends[1]]
    third = profiles[spare[0]]
    has_too_few_rows = len(first.cells) < 5 and not third.is_words
    if not (has_too_few_rows or _is_star_or_tree(first, second)):
        better = _better_pair(profiles, ends, table.length)
        if better is not None:
            return better
    # Two kinds of node share no ids, but dates and row numbers are not one of them.
    if (first.counts_rows or first.name == "id") and second.is_words and third.is_words:
        odd.append(ends[0])
    others = [at for at in profiles if at not in odd and profiles[at].name not in NOT_END_NAMES]
    if odd and len(others) > 1:
        return others[0], others[1]
    return None


def _refuse_rival(table: Table, ends: list[int], rival: tuple[int, int]) -> InputError:
    """Return the error that shows both readings, and the options for the likelier one."""

    def advice(pair: Sequence[int], weights: list[int]) -> str:
        titles = [table.title(at).lstrip("#") for at in (*pair, *weights)]
        source, target, weight, *_ = map(shlex.quote, [*titles, "none"])
        return f"--source {source} --target {target} --weight {weight}"

    after = range(max(rival) + 1, len(table.columns))
    numbers = [at for at in after if could_weigh(table, at)]
    # In "node layer node layer weight", the column after the second end is a layer again.
    weights = numbers[1:2] if rival == (0, 2) and table.header is None else numbers[:1]
    return InputError(
        f"{table.name}: it is unclear which columns hold the endpoints. "
        f"With {advice(rival, weights)} the first edges are "
        f"{table.preview([*rival, *weights])}; by position, columns "
        f"{table.title(ends[0])} and {table.title(ends[1])} would give {table.preview(ends)}. "
        "Set `source`, `target` and `weight`; for a column of layers, use `read_layers` (--layer)"
    )


def _spare_columns(table: Table, named: Sequence[int], taken: list[int]) -> list[int]:
    """List the columns that may hold endpoints, those that are `named` so first."""
    names = list(map(simplify, table.header or []))
    ruled_out = set(taken)
    # A saved data frame starts with its index, under no name or as numbers beside named nodes.
    if len(names) > 2 and names[0] in ROW_NUMBER_NAMES:
        are_words = [Profile(table, at).is_words for at in range(3)]
        if names[0] in ("", "unnamed0") or are_words == [False, True, True]:
            ruled_out.add(0)
    # The value of a melted frame is an endpoint if it is a word, or if there is no other.
    if names[-2:] == ["variable", "value"] and Profile(table, len(names) - 1).is_words:
        ruled_out.add(len(names) - 2)
    weights = ("weight", "value") if len(names) - len(ruled_out) > 2 else ("weight",)
    ruled_out |= {at for at, name in enumerate(names) if name in weights}
    return [at for at in dict.fromkeys([*named, *range(len(table.columns))]) if at not in ruled_out]


def choose_ends(table: Table, options: ReadOptions, layer: list[int]) -> list[int]:
    """Return the columns of the sources and of the targets: as asked, by name, or by position."""
    taken = asked_weight(table, options) + layer
    named = end_columns(table.header or []) or ()
    asked = {"source": options.source, "target": options.target}
    chosen = {end: table.locate(end, choice) for end, choice in asked.items() if choice is not None}
    spare = _spare_columns(table, named, [*taken, *chosen.values()])
    if len(spare) + len(chosen) < 2:
        raise InputError(
            f"{table.name}: an edge list needs two columns of node ids, and this has "
            f"{len(spare) + len(chosen)}. Name them with `source` and `target`, or set `delimiter` "
            "(--delimiter) if the rows were not split"
        )
    ends = [chosen[end] if end in chosen else spare.pop(0) for end in asked]
    if ends[0] == ends[1] or set(ends) & set(taken):
        raise InputError(
            f"{table.name}: source, target, weight, layer and time must be distinct columns"
        )
    if not (named or chosen):
        _check_ends_by_position(table, ends, spare)
    if options.format == "auto":
        _warn_of_two_kinds(table, ends)
        _warn_of_two_spellings(table, ends)
    return ends


def _check_ends_by_position(table: Table, ends: list[int], spare: list[int]) -> None:
    # Tuples of three are a source, a target and a weight by definition.
    are_triples = not (table.from_text or table.header) and len(table.columns) == 3
    if table.length and spare and not are_triples:
        rival = _rival(table, ends, spare[:_MOST_COLUMNS])
        if rival is not None:
            raise _refuse_rival(table, ends, rival)
    if table.length and spare[:1] == [2] and _has_relation_between_ends(table):
        warn(
            f"{table.name}: in rows such as {table.preview([0, 1, 2])}, the word was taken as a "
            "node and the last number as the weight. If the word is a relation, set `source`, "
            "`target` and `weight` (--source 1 --target 3 --weight none)"
        )


def _warn_of_two_kinds(table: Table, ends: list[int]) -> None:
    """Point out ends that are named as two kinds of node, and yet share ids."""
    titles = [table.title(at) for at in ends]
    if not are_two_kinds(*titles):
        return
    first, second = (Profile(table, at, _SAMPLED_ROWS) for at in ends)
    shared = sorted(first.values & second.values)
    if shared:
        warn(
            f"{table.name}: {titles[0]} {shared[0]} and {titles[1]} {shared[0]} were taken as one "
            'node. To keep the two kinds apart, set format="bipartite" (--format bipartite)'
        )


def _are_numbered_apart(first: Integers, second: Integers) -> bool:
    """Return whether each endpoint column numbers its own nodes, so ids are equal by chance.

    Within one set of nodes, loops are absent or far commoner than by chance.
    """
    fewer, more = sorted([int(first.max()) + 1, int(second.max()) + 1])
    if fewer > _MOST_ALIKE_COUNTS * more:
        return False
    loops = int(np.count_nonzero(first == second))
    if loops < _FEWEST_LOOPS:
        return False
    degrees = [np.bincount(to_host(end), minlength=fewer)[:fewer] for end in (first, second)]
    by_chance = degrees[0] @ degrees[1] / len(first)
    is_gapless = min(map(np.count_nonzero, degrees)) >= _LEAST_USED_NUMBERS * fewer
    return bool(is_gapless and by_chance / _CHANCE_FACTOR < loops < by_chance * _CHANCE_FACTOR)


def may_be_two_numberings(table: Table, ends: list[int]) -> bool:
    """Return whether the endpoint columns' names leave open if they hold one kind of node."""
    titles = [table.title(at) for at in ends]
    return not (end_columns(titles) or are_two_kinds(*titles))


def warn_of_two_numberings(
    table: Table, ends: list[int], ids: Ids, rows: Integers, columns: Integers
) -> None:
    """Point out two kinds of node whose names do not tell. `rows` and `columns` index the ids."""
    if ids.dtype == object or not len(ids) or not may_be_two_numberings(table, ends):
        return
    if _are_numbered_apart(rows, columns):
        titles = [table.title(at) for at in ends]
        warn(
            f"{table.name}: column {titles[0]} counts up to {ids[int(rows.max())]} and column "
            f"{titles[1]} up to {ids[int(columns.max())]}, as two kinds of node would, but equal "
            'numbers were taken as one node. format="bipartite" or "edges" (--format) settles it'
        )


def _warn_of_two_spellings(table: Table, ends: list[int]) -> None:
    """Point out ends that mostly meet only without their leading zeros or @."""
    if not all(is_text(table.columns[at]) for at in ends):
        return
    first, second = (Profile(table, at).values for at in ends)
    by_bare_id = {_DECORATION.sub("", cell): cell for cell in first - second}
    pairs = [
        (by_bare_id[bare], cell)
        for cell in second - first
        if (bare := _DECORATION.sub("", cell)) in by_bare_id
    ]
    if len(pairs) > max(2, _LEAST_RESPELLED * min(len(first), len(second))):
        one, other = min(pairs)
        warn(
            f"{table.name}: its endpoints are spelled in two ways, such as {one!r} and {other!r}, "
            "which are kept as two nodes. Spell them the same if they are one"
        )


def _is_no_weight(table: Table, at: int, numbers: Floats) -> bool:
    """Return whether an unnamed column holds times, or the keys of a multigraph's edges."""
    about = f"{table.name}: column {table.title(at)}"
    advice = f"`weight` (--weight {at + 1}, or none) settles it"
    if are_unix_times(numbers):
        warn(f"{about} looks like Unix times and was left out; {advice}")
        return True
    keys = Profile(table, at).integers
    if keys is None or not len(keys) or keys.min() < 0 or 2 * (keys > 0).sum() > len(keys):
        return False
    if numbers.any():
        warn(f"{about} is mostly 0, as the keys of a multigraph are, but is the weight; {advice}")
        return False
    warn(f"{about} is always 0, as the keys of a multigraph are, and was left out; {advice}")
    return True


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


def _weights_by_layer(table: Table, at: int, layer: list[int]) -> Floats:
    """Read a column of weights. A layer that leaves it empty throughout is unweighted."""
    if not layer or not (is_missing := table.is_missing(at)).any():
        return table.weights(at)
    _, (layers,) = number_ids(table, layer)
    is_weighted = np.bincount(layers, ~is_missing)[layers] > 0
    weights = np.ones(table.length)
    weights[is_weighted] = table.rows(is_weighted).weights(at)
    return weights


def read_weights(
    table: Table, options: ReadOptions, ends: list[int], layer: list[int], time: list[int]
) -> tuple[Floats | None, dict[str, object]]:
    """Return the weights if there are any, and a record of how the columns were read."""
    others = [at for at in range(len(table.columns)) if at not in ends + layer + time]
    weighing = choose_weights(table, ends, others, options)
    columns, flags, unused = weighing
    factors = [_weights_by_layer(table, at, layer) for at in columns + flags]
    is_guessed = options.weight is None and table.header is None
    if is_guessed and columns and _is_no_weight(table, columns[0], factors[0]):
        columns, factors, unused = [], [], others
    examined = unused if options.weight else _without_further_nodes(table, ends, unused)
    return weighing.product(factors) if factors else None, {
        "format": "two-mode edge list" if options.format == "bipartite" else "edge list",
        **table.details,
        "source": table.title(ends[0]),
        "target": table.title(ends[1]),
        **account_for(table, Weighing(columns, flags, examined), options),
        "unused_columns": list(map(table.title, unused[:MOST_EXAMINED])),
    }
