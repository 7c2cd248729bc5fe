"""Read an earlier result, and give communities the ids that they had in it."""

import re
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Bools, Ids, Int64s, Integers
from cpu_fallback.contracts.rules import mix
from cpu_fallback.rows import run_starts
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import LabelsLike
from gpu_bipolar._common.labels import Contingency, encode, selection
from gpu_bipolar._common.node_ids import examples, find, object_array
from gpu_bipolar._io.roles.given_labels import GivenLabels
from gpu_bipolar._io.roles.labels import open_labels
from gpu_bipolar._results.events import lineage_of
from gpu_bipolar._results.record import Record

# A chain of equal overlaps takes a round for each link, so after these its order is hashed.
_ROUNDS_IN_ORDER = 16


def _as_written(name: str, given: GivenLabels, nodes: Ids) -> Record:
    if given.words is not None and all(
        re.fullmatch("[0-9]{1,18}", str(word)) for word in given.words
    ):
        numbers = np.array([*map(int, given.words), -1])  # Scanpy writes its labels as text.
        given = given._replace(numbers=numbers[given.codes])
    if given.numbers is None or given.numbers.min(initial=0) < -1:
        unfit = [label for label in given.names() if not re.fullmatch(r"\d+(\.0)?|-1", str(label))]
        raise InputError(
            f"{name} has labels that cannot serve as ids ({examples(object_array(unfit))}); "
            "give whole numbers from 0"
        )
    if given.ids is not None:
        return Record(given.numbers, given.ids)
    if len(given.numbers) != len(nodes):
        raise InputError(
            f"{name} has {len(given.numbers):,} labels for {len(nodes):,} nodes; give one for "
            "each, in the order of the nodes, or a dict from node to label"
        )
    return Record(given.numbers, nodes)


def read_earlier(name: str, given: LabelsLike, nodes: Ids) -> Record:
    """Return all that is known of it. A node without a community has the label -1."""
    if isinstance(given, Record):
        return given
    saved = open_labels(name, given, nodes)
    if saved.metadata is None:
        return _as_written(saved.name, saved.given, nodes)
    from gpu_bipolar._results.loading import result_of

    return result_of(saved, Record)


Aligned = TypeVar("Aligned", bound=Record)


def _is_first(values: Integers) -> Bools:
    order = np.argsort(values, kind="stable")
    first = np.zeros(len(values), bool)
    first[order[run_starts(values[order])]] = True
    return first


def match_communities(now: Integers, then: Integers, count: int) -> Integers:
    """Match each of `count` communities to an earlier one, or to -1, by their shared nodes."""
    table = Contingency.of(now, then)
    new, old, shared = table.rows, table.columns, table.counts
    smaller_sizes = np.minimum(table.row_sums[new], table.column_sums[old])
    alike = np.flatnonzero(2 * shared >= smaller_sizes)
    alike = alike[np.argsort(-shared[alike], kind="stable")]
    new = new[alike]
    old = old[alike]
    shared = shared[alike]
    rounds = 0
    matches = np.full(count, -1)
    taken = np.zeros(then.max(initial=0) + 1, bool)
    while len(new):  # the pairs that are best for both go first
        best = _is_first(new) & _is_first(old)
        matches[new[best]] = old[best]
        taken[old[best]] = True
        left = (matches[new] < 0) & ~taken[old]
        new = new[left]
        old = old[left]
        shared = shared[left]
        rounds += 1
        if rounds == _ROUNDS_IN_ORDER:
            order = np.lexsort((mix(np.arange(len(new), dtype=np.uint64)), -shared))
            new = new[order]
            old = old[order]
            shared = shared[order]
    return matches


def _ids_of_matches(matches: Integers, ids: Int64s, unused: int) -> tuple[Int64s, int]:
    """Return each community's matched id or else a new one, and then the next unused id."""
    is_new = matches < 0
    names = unused + np.cumsum(is_new) - 1
    names[~is_new] = ids[matches[~is_new]]
    return names, unused + int(np.count_nonzero(is_new))


def _under_earlier_ids(now: Int64s, then: Int64s, unused: int) -> tuple[Int64s, int]:
    """Rename one depth of a tree, where -1 is no community. Also return the next unused id."""
    is_there = now >= 0
    own_ids, codes = np.unique(now[is_there], return_inverse=True)
    was_there = then[is_there] >= 0
    ids, earlier_codes = np.unique(then[is_there][was_there], return_inverse=True)
    matches = match_communities(codes[was_there], earlier_codes, len(own_ids))
    names, unused = _ids_of_matches(matches, ids, unused)
    renamed = now.copy()
    renamed[is_there] = names[codes]
    return renamed, unused


def align_to(part: Aligned, given: LabelsLike) -> Aligned:
    earlier = read_earlier("earlier", given, part.nodes)
    ranks, former_ids = part._ranked()
    known = selection(earlier.labels >= 0)
    codes = encode("earlier", earlier.labels[known])
    ids = np.empty(codes.max(initial=-1) + 1, np.int64)
    ids[codes] = earlier.labels[known]
    # A file may not tell the number 1 from the text "1".
    positions = find(part.nodes, earlier.nodes[known], by_spelling=True)
    is_shared = positions >= 0
    if not is_shared.any() and len(is_shared) and len(ids):
        raise InputError(
            f"the two results share no node: one has {examples(part.nodes)}, and the earlier "
            f"one {examples(earlier.nodes)}"
        )
    shared = selection(is_shared)
    then = codes.take(positions[shared])
    matches = match_communities(ranks[shared], then, len(former_ids))
    born = matches < 0
    names, unused = _ids_of_matches(matches, ids, earlier._next_id())
    moved = np.zeros(len(ranks), bool)
    others = part._others
    moved[shared] = matches.take(ranks[shared]) != then
    if others is not None and len(names):
        order = np.argsort(former_ids)
        renamed = names[order[np.searchsorted(former_ids, others[0], sorter=order)]]
        others = np.where(others[0] < 0, -1, renamed), others[1]
    labels = names.take(ranks)
    origins = ids[then[moved[shared]]]
    births = dict(zip(names[born].tolist(), np.bincount(ranks)[born].tolist(), strict=True))
    deaths = np.setdiff1d(ids, names).tolist()
    branches = []
    earlier_branches = earlier._branches or []
    for depth, branch in enumerate(part._branches or ()):
        before = np.full(len(branch), -1)
        if depth < len(earlier_branches):
            before[shared] = earlier_branches[depth][known].take(positions[shared])
        branch, unused = _under_earlier_ids(branch, before, unused)
        branches.append(branch)
    aligned = replace(
        part,
        labels=labels,
        births=list(births),
        deaths=deaths,
        _moved=moved,
        _moved_from=origins,
        _lineage=lineage_of(origins, labels[moved], births, deaths),
        _unused_id=unused,
        _branches=branches or None,
        _others=others,
    )
    if "levels" in vars(part):  # as they were loaded
        aligned.levels = [*part.levels[:-1], aligned.labels]
    return aligned


def changes_of(part: Record) -> dict[str, AnyArray]:
    """List the moves of a result that has just been aligned."""
    assert part._moved is not None and part._moved_from is not None
    moved = part._moved
    return {"node": part.nodes[moved], "from": part._moved_from, "to": part.labels[moved]}
