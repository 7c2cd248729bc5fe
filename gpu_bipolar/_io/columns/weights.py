"""Which columns or edge attributes make the weight, and what the others may have meant."""

import shlex
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.node_ids import examples, object_array
from gpu_bipolar._io.columns.profile import Columns, Profile
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.vocabulary import (
    ANSWERS,
    KIND_WORDS,
    MATCH_WORDS,
    NOT_WEIGHT_NAMES,
    NUMBER,
    ROW_NUMBER_NAMES,
    SIDE_WORDS,
    SIGNS,
    WEIGHT_NAMES,
    is_id_name,
    named_weights,
    simplify,
    words_of,
)

MOST_EXAMINED = 20  # columns beside the endpoints
MOST_KINDS = 20  # A column with more values is no kind of row.
_SIDES = {*SIDE_WORDS, *SIDE_WORDS.values()}
_VERDICTS = (*MATCH_WORDS, "distinct", "different", "non-match", "no match")
_NEGATIONS = {"no", "non", "not"}


def asked_weight(table: Columns, options: ReadOptions) -> list[int]:
    if options.weight is None or options.weight == "none":
        return []
    return [table.locate("weight", options.weight)]


def could_weigh(table: Columns, at: int) -> bool:
    """Return whether a column holds numbers that are no ids, times or row numbers."""
    profile = Profile(table, at)
    if profile.name in NOT_WEIGHT_NAMES or is_id_name(table.title(at)) or not profile.cells:
        return False
    are_numbers = all(NUMBER.fullmatch(cell) for cell in profile.cells[:MOST_EXAMINED])
    return not profile.holds_times and (are_numbers or table.looks_numeric(at))


def _refuse_several(table: Columns, columns: list[int]) -> InputError:
    return InputError(
        f"{table.name}: any of {', '.join(map(table.title, columns[:8]))} could be the "
        "weight. Name one with `weight` (--weight), or give none"
    )


def _weights_by_name(table: Columns, others: list[int], *, is_graph: bool) -> list[int]:
    """Choose the weight among named columns. A graph is whole without one, so none is guessed."""
    named = [others[at] for at in named_weights(map(table.title, others))]
    if named:
        is_usual = simplify(table.title(named[0])) in ("weight", "value", "sign")
        if is_usual or not is_graph or table.looks_numeric(named[0]):
            return named
    numeric = [at for at in others[:MOST_EXAMINED] if could_weigh(table, at)]
    if not numeric:
        return []
    titles = ", ".join(map(table.title, numeric))
    advice = "`weight` (--weight NAME, or none) settles it"
    if is_graph:
        warn(f"{table.name}: every edge weighs 1, and the numbers in {titles} are unused; {advice}")
        return []
    if len(numeric) > 1:
        raise _refuse_several(table, numeric)
    warn(f"{table.name}: column {titles} was taken as the weight; {advice}")
    return numeric


def _weights_by_position(table: Columns, ends: list[int], others: list[int]) -> list[int]:
    """Take the column right after two endpoints, or else the only one that could be a weight."""
    if sorted(ends) == [0, 1]:
        return [at for at in others[:1] if not Profile(table, at).is_dated]
    columns = [at for at in others if could_weigh(table, at) and not Profile(table, at).rises]
    if len(columns) > 1:
        raise _refuse_several(table, columns)
    return columns


def _match_flags(table: Columns, others: list[int], options: ReadOptions) -> list[int]:
    """Find the flag, such as is_match, that tells which pairs match. Only those are must-links."""
    if options.pair_role is None or options.weight == "none":
        return []
    for at in others[:MOST_EXAMINED]:
        words = set(words_of(table.title(at)))
        if not words & set(MATCH_WORDS) or words & _NEGATIONS or not Profile(table, at).is_flag:
            continue
        if options.pair_role == "cannot_link" and len(table.distinct(at)) > 1:
            raise InputError(
                f"{table.name}: column {table.title(at)} marks some pairs as matches, and "
                "cannot_link would separate those too. Keep only the rows that are rules, or take "
                "all with `weight` (--weight none)"
            )
        return [at]
    return []


class Weighing(NamedTuple):
    """The columns that make the weight: a size and any sign, and any flag of the true rows."""

    columns: list[int]
    flags: list[int]
    unused: list[int]

    def product(self, factors: list[Floats]) -> Floats:
        weights, *signs = factors[: len(self.columns)] or factors
        if signs:
            weights = np.abs(weights) * np.sign(signs[0])
        return np.where(factors[-1] > 0, weights, 0.0) if self.flags else weights


def choose_weights(
    table: Columns, ends: list[int], others: list[int], options: ReadOptions
) -> Weighing:
    """Choose among the `others` by the option, by name, or by position. A graph has no `ends`."""
    asked = asked_weight(table, options)
    others = [at for at in others if at not in asked]
    flags = _match_flags(table, others, options)
    others = [at for at in others if at not in flags]
    columns = asked
    if options.weight is None and table.header is not None:
        columns = _weights_by_name(table, others, is_graph=not ends)
    elif options.weight is None:
        columns = _weights_by_position(table, ends, others)
    unused = [at for at in others if at not in columns]
    return Weighing(columns, flags if options.pair_role == "must_link" else [], unused)


def _few_values(table: Columns, at: int, options: ReadOptions) -> set[str]:
    """Return the values of a flag, or of a column that may sort rows into kinds; else none."""
    profile = Profile(table, at)
    is_aside = profile.is_aside or profile.name == "key"
    are_row_numbers = profile.name in (*ROW_NUMBER_NAMES, "id", "edgeid") and not profile.is_words
    if is_aside or are_row_numbers or len(profile.values) > MOST_KINDS:
        return set()
    is_flag = profile.is_flag
    if options.weight is not None and profile.name in WEIGHT_NAMES:
        return set()  # The caller has passed it over.
    if is_flag and options.weight == "none":
        return set()
    is_named = not set(words_of(table.title(at))).isdisjoint(KIND_WORDS)
    # A caller who names all three columns has seen the others.
    is_unseen = len(options.changed(["source", "target", "weight"])) < 3
    words_recur = profile.is_words and 2 * len(profile.values) <= len(profile.cells)
    are_verdicts = any(value.lower() in _VERDICTS for value in profile.values)
    if not (is_named or is_flag or are_verdicts or (words_recur and is_unseen)):
        return set()
    values = table.distinct(at)  # A sample would miss a rare kind.
    spelled = {str(value) for value in values if value is not None and value == value}
    if None in values and spelled and set(map(str.lower, spelled)) <= {*ANSWERS, "1", "1.0", "x"}:
        spelled.add("empty")
    return spelled


def _advice(table: Columns, columns: list[int], values: set[str]) -> str:
    option = shlex.quote(table.title(columns[0]).lstrip("#"))
    if len(columns) > 1:
        return "equal ids were taken as one node; if they are not, join each id to its table's name"
    if set(map(str.lower, values)) <= {*SIGNS, "1", "+1", "-1", "1.0", "-1.0"}:
        return "it looks like signs; name it sign in a header to let it count"
    if Profile(table, columns[0]).is_flag and "empty" not in values:
        return f"all rows count; `weight` (--weight {option}, or none) settles it"
    return f"its rows were pooled; `read_layers` (--layer {option}) keeps them apart"


def account_for(table: Columns, weighing: Weighing, options: ReadOptions) -> dict[str, object]:
    """Warn, in one line, of the flags and kinds that were left out. Return the reading."""
    unused = weighing.unused[:MOST_EXAMINED]
    # Each side of a pair may name one table, as source_dataset_l and source_dataset_r do.
    by_stem = defaultdict(list)
    for at in unused:
        stem = tuple(word for word in words_of(table.title(at)) if word not in _SIDES)
        by_stem[stem or at].append(at)
    doubts = []
    constants = {}
    for columns in by_stem.values():
        titles = " and ".join(map(table.title, columns))
        values = set().union(*(_few_values(table, at, options) for at in columns))
        if len(values) > 1:
            shown = examples(object_array([value[:30] for value in sorted(values)]))
            advice = _advice(table, columns, values)
            doubts.append(f"column {titles} ({shown}) was left out: {advice}")
        elif values:
            constants[titles] = min(values)[:30]
    if doubts:
        warn(f"{table.name}: {'. Also, '.join(doubts)}")
    weight = " × ".join(map(table.title, weighing.columns + weighing.flags)) or None
    return {"weight": weight} | ({"constant_columns": constants} if constants else {})
