"""An earlier result on the nodes of today's data, and what has changed since."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import LabelsLike
from gpu_bipolar._common.labels import encode, selection
from gpu_bipolar._common.node_ids import examples, find
from gpu_bipolar._communities.updating import MOST_COUNTED_EDGES, Changes
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._inputs.row_states import RowStates
from gpu_bipolar._io.options import name_of
from gpu_bipolar._results.aligning import read_earlier
from gpu_bipolar._results.record import Record

_FEW_SHARED = 0.1  # of either's nodes
# After so many changes, as a share of the counted edges, an update is compared with a new run.
# That bounds the cost of comparing by a run for each such share.
_UNCHECKED_SHARE = 0.1
_SAME_QUALITY = 1e-12
# An update can follow a change in these.
_INCIDENTAL_OPTIONS = ("seed", "restarts", "converge", "symmetrize", "on_drift", "leaf_size")
_MOST_LOST = 0.5  # of the earlier nodes or edges, without a warning
DRIFT_ADVICE = 'To take that run under the earlier ids, give on_drift="rerun" (--on-drift rerun)'
COUNT_NOTE = "update: this is a new run, since the earlier communities no longer give that number"
RERUN_NOTE = "update: this is a new run, since that was clearly better"
ALL_DATA_ADVICE = (
    "`update` needs all the data, and not only the changes. To give only those, keep a state "
    "(--state FOLDER) and use gpu_bipolar.update"
)


@dataclass(frozen=True)
class Baseline:
    """It holds no input, so it can go to a worker."""

    labels: Int32s  # by today's node, from 0; -1 for a new one
    places: Integers  # of today's nodes among the earlier ones, or -1
    states: RowStates | None  # by today's node
    has_same_nodes: bool
    has_same_options: bool  # or they are unknown
    quality: float
    objective: str
    resolution: float | None
    evidence: float | None
    idle_layers: list[str]  # that `detect` set aside
    unchecked: float  # the share of changes since the last new run
    had_pins: bool
    limits: tuple[int | None, int | None]  # the earlier `min_size` and `max_size`

    def start(self) -> Int32s:
        """Return the earlier labels, with each new node alone."""
        labels = self.labels.copy()
        new = np.flatnonzero(labels < 0)
        labels[new] = labels.max(initial=-1) + 1 + np.arange(len(new))
        return labels

    def confirmed_changes(self, today: RowStates, rate: Callable[[Int32s], float]) -> Changes:
        """Find changed nodes by checksum. If none or all differ, confirm by the labels' quality.

        Checksums miss a matrix that was changed in place before they were computed. And all of
        them change with the unit of the weights, or the type of the ids.
        """
        changes = self.changes(today)
        is_any_touched = changes.are_known and changes.is_touched.any()
        is_all_touched = changes.is_touched[today.ties > 0].all()
        if not self.has_same_nodes or (is_any_touched and not is_all_touched):
            return changes
        has_same_quality = math.isclose(rate(self.labels), self.quality, rel_tol=_SAME_QUALITY)
        if is_any_touched == has_same_quality:  # The two disagree, so the checksums do not count.
            return replace(self, states=None).changes(today)
        return self.no_changes(today) if has_same_quality else changes

    def changes(self, today: RowStates) -> Changes:
        """Compare the checksums. Without any, every node may have changed."""
        is_new = self.labels < 0
        counted = np.minimum(today.ties, MOST_COUNTED_EDGES)
        if self.states is None:
            everyone = np.ones(len(is_new), bool)
            return Changes(is_new, everyone, counted, counted, False, True)
        is_touched = is_new | (today.checksum != self.states.checksum)
        touched = np.flatnonzero(is_touched)
        added = today.ties[touched] - self.states.ties[touched] * ~is_new[touched]
        pending = self.states.pending * ~is_new
        pending[touched] += np.clip(np.abs(added), 1, MOST_COUNTED_EDGES)
        has_losses = bool(((added <= 0) & ~is_new[touched]).any())
        return Changes(is_new, is_touched, pending, counted, True, has_losses)

    def no_changes(self, today: RowStates) -> Changes:
        nobody = np.zeros(len(self.labels), bool)
        counted = np.minimum(today.ties, MOST_COUNTED_EDGES)
        pending = today.pending if self.states is None else self.states.pending
        return Changes(nobody, nobody, pending, counted, True, False)

    def unchecked_after(self, changes: Changes) -> float:
        touched = np.flatnonzero(changes.is_touched)
        pending = changes.pending[touched].sum()
        if self.states is not None and changes.are_known:
            pending -= self.states.pending[touched[~changes.is_new[touched]]].sum()
        return self.unchecked + float(pending / max(changes.counted_edges.sum(), 1))

    def is_check_due(self, changes: Changes) -> bool:
        return bool(changes.is_touched.any()) and self.unchecked_after(changes) >= _UNCHECKED_SHARE


def _check_overlap(
    name: str, earlier: Record, given: Multiplex, shared: int, states: RowStates | None
) -> None:
    sizes = len(earlier.nodes), len(given.nodes)
    if len(earlier.nodes) and not len(given.nodes):  # as after a failed export
        raise InputError(f"the data has no node, so nothing of {name} would be left")
    if not shared and all(sizes):
        raise InputError(
            f"{name} shares no node with the data: it has {examples(earlier.nodes)}, and the data "
            f"{examples(given.nodes)}. Use the same ids, or leave out `update`"
        )
    if shared < _FEW_SHARED * max(sizes):
        warn(
            f"{name} shares only {shared:,} of its {sizes[0]:,} nodes with the data's "
            f"{sizes[1]:,}, so this is nearly a new run. Check that the ids are the same. "
            + ALL_DATA_ADVICE
        )
    elif shared < _MOST_LOST * sizes[0]:
        warn(
            f"the data lacks {sizes[0] - shared:,} of the {sizes[0]:,} nodes of {name}, which are "
            f"dropped. {ALL_DATA_ADVICE}"
        )
    elif states is not None and not given.in_shards:
        most_entries = 2 * sum(layer.given_entries for layer in given.layers)
        if most_entries < _MOST_LOST * states.ties.sum():
            warn(f"the data has far fewer edges than {name} was made of. {ALL_DATA_ADVICE}")


def _has_same_options(name: str, earlier: Record, function: str, options: dict[str, Any]) -> bool:
    """Warn of a result that was made for another end."""
    made_by = (earlier._provenance or {}).get("call", function)
    ignored = {*_INCIDENTAL_OPTIONS, "objective"}  # "auto" is settled later
    if earlier.options.get("method") == "leiden":  # Its communities will do for Louvain too.
        ignored.add("method")
    # An update can meet a tighter limit. It would not undo what a looser one no longer demands.
    if (options["min_size"] or 0) >= (earlier.options.get("min_size") or 0):
        ignored.add("min_size")
    if (options["max_size"] or math.inf) <= (earlier.options.get("max_size") or math.inf):
        ignored.add("max_size")
    other = [
        f"{option}={value!r}"
        for option, value in earlier.options.items()
        if options.get(option, value) != value and option not in ignored
    ]
    if made_by != function:
        other = [made_by]
    if other:
        warn_of_other_objective(name, ", ".join(other))
    return not other


def warn_of_other_objective(name: str, setting: str) -> None:
    warn(
        f"{name} was made with {setting}, so its communities served another objective. This is a "
        "new run, which keeps only the ids"
    )


def read_baseline(
    update: LabelsLike, given: Multiplex, function: str, options: dict[str, Any]
) -> tuple[Record, Baseline]:
    name = name_of(update, "update")
    earlier = read_earlier(name, update, given.nodes)
    places = find(given.nodes, earlier.nodes, by_spelling=True)
    labels = np.append(earlier.labels, -1).take(places)
    is_known = labels >= 0
    shared = int(np.count_nonzero(is_known))
    states = earlier._row_states() if shared else None
    _check_overlap(name, earlier, given, shared, states)
    known = selection(is_known)
    labels[known] = encode(name, labels[known])
    has_same_nodes = shared == len(earlier.nodes) == len(given.nodes)
    if states is not None and not np.array_equal(places, np.arange(len(earlier.nodes))):
        states = RowStates(*(column[places] for column in states))
    return earlier, Baseline(
        labels.astype(np.int32),
        places,
        states,
        has_same_nodes,
        _has_same_options(name, earlier, function, options),
        earlier.quality,
        earlier.objective,
        earlier.resolution,
        earlier.evidence,
        sorted(earlier._idle_layers),
        earlier._unchecked,
        "fixed" in (earlier._provenance or {}).get("starts", ()),
        (earlier.options.get("min_size"), earlier.options.get("max_size")),
    )


def misses_count(labels: Integers, new_labels: Integers, count: int | None) -> bool:
    """Return whether a new run comes nearer to the number of communities that is asked for."""
    if count is None:
        return False
    ours, theirs = (abs(len(np.unique(found)) - count) for found in (labels, new_labels))
    return theirs < ours


def describe_changes(changes: Changes) -> str:
    new = np.count_nonzero(changes.is_new)
    if not changes.are_known:
        return (
            f"update: {new:,} nodes are new. The earlier result has no checksums that fit the "
            "edges, so the others moved only for a very clear gain; .parquet and .json keep them"
        )
    touched = np.count_nonzero(changes.is_touched) - new
    return f"update: {new:,} nodes are new, and {touched:,} others were looked at again"
