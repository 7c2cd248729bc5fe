"""Which two columns of an edge list hold the ends. Unless names tell, they must look the part."""

import re
import shlex
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import cast

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int64s
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.table import NUMBER, Table
from gpu_bipolar._io.vocabulary import NOT_END_NAMES, NOT_WEIGHT_NAMES, end_columns, simplify

_SAMPLED_ROWS = 10_000
_MOST_COLUMNS = 8  # that are considered
_DATE_OR_TIME = re.compile(
    r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?|\d\d?:\d\d(:[\d.]+)?"
)


class Profile:
    """What a sample of one column shows."""

    def __init__(self, table: Table, column: int, rows: int = _SAMPLED_ROWS) -> None:
        self.cells = [str(cell) for cell in table.sample(column, rows) if cell is not None]
        self.values = set(self.cells)
        self.name = simplify(table.header[column]) if table.header else None

    @cached_property
    def integers(self) -> Int64s | None:
        try:
            return np.array(self.cells, np.int64)
        except (ValueError, OverflowError):
            return None

    @property
    def is_dated(self) -> bool:
        return bool(self.cells) and all(map(_DATE_OR_TIME.fullmatch, self.cells[:50]))

    @property
    def is_words(self) -> bool:
        return not any(map(NUMBER.fullmatch, self.cells[:50]))

    @property
    def could_be_ids(self) -> bool:
        if self.integers is not None:
            return not are_unix_times(self.integers)
        return self.is_words and not self.is_dated

    @property
    def rises(self) -> bool:
        steps = np.diff(self.integers) if self.integers is not None else np.empty(0)
        return len(steps) > 2 and bool((steps >= 0).all()) and len(self.values) > 2

    @property
    def counts_rows(self) -> bool:
        return (
            self.rises
            and self.cells[0] in ("0", "1", "2")
            and len(set(np.diff(cast(Int64s, self.integers)))) == 1
        )

    def overlap(self, other: "Profile") -> float:
        return len(self.values & other.values) / max(len(self.values | other.values), 1)


def _is_star_or_tree(first: Profile, second: Profile) -> bool:
    """Tell edges whose first column rightly looks like one layer, or like row numbers."""
    if len(first.values) == 1:
        return len(second.values) == len(second.cells)
    if first.counts_rows and second.integers is not None and len(first.cells) == len(second.cells):
        steps = second.integers - cast(Int64s, first.integers)
        return bool((steps < 0).all() or (steps == 1).all())
    return False


def _rival(table: Table, ends: list[int], spare: list[int]) -> tuple[int, int] | None:
    """Find two columns that look more like ends than the first two do."""
    # Weights seldom have the variety of ids, which a small sample shows at little cost.
    quick = {at: Profile(table, at, 500) for at in (*ends, *spare)}
    odd = [at for at in ends if quick[at].is_dated or quick[at].name in NOT_END_NAMES - {"id"}]
    fewest = min(len(quick[at].values) for at in ends)
    spare = [
        at
        for at in spare
        if quick[at].could_be_ids and (odd or 2 * len(quick[at].values) >= fewest)
    ]
    if not spare:
        return None
    profiles = {at: Profile(table, at) for at in sorted([*ends, *spare])}
    first, second = (profiles[at] for at in ends)
    usual, least = first.overlap(second), 0.25 * min(1, 4 * _SAMPLED_ROWS / table.length)

    few = len(first.cells) < 5 and not profiles[spare[0]].is_words
    plain_enough = few or _is_star_or_tree(first, second)

    def is_plausible(pair: tuple[int, int]) -> bool:
        one, other = profiles[pair[0]], profiles[pair[1]]
        variety = min(len(one.values), len(other.values))
        # What it passes over must be a poorer id: it has fewer values, or runs like a clock.
        first_is_poorer = first.rises or first.is_dated or len(first.values) < variety
        poorer = (ends[0] in pair or first_is_poorer) and (
            ends[1] in pair or second.is_dated or len(second.values) < 0.7 * variety
        )
        better = one.overlap(other) > (usual if first.counts_rows else 2 * usual)
        return (
            pair != tuple(ends)
            and variety > 2
            and poorer
            and better
            and one.overlap(other) >= least
        )

    if not plain_enough and (plausible := list(filter(is_plausible, combinations(profiles, 2)))):
        return max(plausible, key=lambda pair: profiles[pair[0]].overlap(profiles[pair[1]]))
    # Two kinds of node share no ids, but dates and row numbers are not one of them.
    if (
        (first.counts_rows or first.name == "id")
        and second.is_words
        and profiles[spare[0]].is_words
    ):
        odd.append(ends[0])
    others = [at for at in profiles if at not in odd and profiles[at].name not in NOT_END_NAMES]
    return (others[0], others[1]) if odd and len(others) > 1 else None


def _refuse_rival(table: Table, ends: list[int], rival: tuple[int, int]) -> InputError:
    def advice(pair: Sequence[int], weights: list[int]) -> str:
        titles = [table.title(at).lstrip("#") for at in (*pair, *weights)]
        source, target, weight, *_ = map(shlex.quote, [*titles, "none"])
        return f"--source {source} --target {target} --weight {weight}"

    after = range(max(rival) + 1, len(table.columns))
    numbers = [at for at in after if could_weigh(table, at)]
    # In "node layer node layer weight", the column after the second end is a layer again.
    weights = numbers[1:2] if rival == (0, 2) and table.header is None else numbers[:1]
    return InputError(
        f"{table.name}: it is unclear which columns hold the ends. With {advice(rival, weights)} "
        f"the first edges are {table.preview([*rival, *weights])}; by position, columns "
        f"{table.title(ends[0])} and {table.title(ends[1])} would give {table.preview(ends)}. "
        "Set `source`, `target` and `weight`; for a column of layers, use `read_layers` (--layer)"
    )


def could_weigh(table: Table, column: int) -> bool:
    """Tell numbers from words, dates and times."""
    profile = Profile(table, column, 500)
    if profile.is_dated or profile.name in NOT_WEIGHT_NAMES or not table.looks_numeric(column):
        return False
    return not (profile.integers is not None and are_unix_times(profile.integers))


def are_unix_times(values: Floats | Int64s) -> bool:
    """Tell a spread that fits seconds or milliseconds from 1979 to 2128."""
    return bool(len(values) and 3e8 < values.min() < values.max() < min(5e12, 6 * values.min()))


def choose_ends(table: Table, options: ReadOptions, taken: list[int]) -> list[int]:
    known = end_columns(table.header or []) or ()
    chosen = {
        side: table.locate(side, choice)
        for side in ("source", "target")
        if (choice := getattr(options, side)) is not None
    }
    names = list(map(simplify, table.header or []))
    # A saved data frame starts with its index, under no name.
    index = [0] if names[:1] in ([""], ["unnamed0"]) and len(names) > 2 else []
    spare = [at for at in (*known, *range(len(table.columns))) if at not in (*taken, *index)]
    weighing = [at for at, name in enumerate(names) if name in ("weight", "value")]
    spare = [at for at in dict.fromkeys(spare) if at not in (*chosen.values(), *weighing)]
    if len(spare) + len(chosen) < 2:
        raise InputError(
            f"{table.name}: an edge list needs two columns of node ids, and this has "
            f"{len(spare) + len(chosen)}. Set `delimiter` (--delimiter) if the rows were not split"
        )
    ends = [chosen[side] if side in chosen else spare.pop(0) for side in ("source", "target")]
    if ends[0] == ends[1] or set(ends) & set(taken):
        raise InputError(f"{table.name}: source, target, weight and layer must be distinct columns")
    # Tuples of three are a source, a target and a weight by definition.
    defined = not (table.from_text or table.header) and len(table.columns) == 3
    if (
        table.length
        and not (known or chosen or defined)
        and spare
        and (rival := _rival(table, ends, spare[:_MOST_COLUMNS]))
    ):
        raise _refuse_rival(table, ends, rival)
    return ends
