"""An earlier result on the nodes of today's data, and what has changed since."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import Int32s
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import LabelsLike
from gpu_bipolar._common.labels import encode, selection
from gpu_bipolar._common.node_ids import examples, find
from gpu_bipolar._communities.updating import MOST_COUNTED_TIES, Changes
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
_INCIDENTAL_OPTIONS = ("seed", "restarts", "converge", "symmetrize", "min_size", "max_size")
DRIFT_ADVICE = "Run without `update`, and keep the ids with aligned_to (--aligned-to FILE)"


@dataclass(frozen=True)
class Baseline:
    """It holds no input, so it can go to a worker."""

    labels: Int32s  # by today's node, from 0; -1 for a new one
    states: RowStates | None  # by today's node
    has_same_nodes: bool
    has_same_options: bool  # or they are unknown
    quality: float
    objective: str
    resolution: float | None
    evidence: float | None
    idle_layers: list[str]  # that `detect` set aside
    unchecked: float  # the share of changes since the last new run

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
        counted = np.minimum(today.ties, MOST_COUNTED_TIES)
        if self.states is None:
            everyone = np.ones(len(is_new), bool)
            return Changes(is_new, everyone, counted, counted, False, True)
        is_touched = is_new | (today.checksum != self.states.checksum)
        touched = np.flatnonzero(is_touched)
        added = today.ties[touched] - self.states.ties[touched] * ~is_new[touched]
        pending = self.states.pending * ~is_new
        pending[touched] += np.clip(np.abs(added), 1, MOST_COUNTED_TIES)
        has_losses = bool(((added <= 0) & ~is_new[touched]).any())
        return Changes(is_new, is_touched, pending, counted, True, has_losses)

    def no_changes(self, today: RowStates) -> Changes:
        nobody = np.zeros(len(self.labels), bool)
        counted = np.minimum(today.ties, MOST_COUNTED_TIES)
        pending = today.pending if self.states is None else self.states.pending
        return Changes(nobody, nobody, pending, counted, True, False)

    def unchecked_after(self, changes: Changes) -> float:
        touched = np.flatnonzero(changes.is_touched)
        pending = changes.pending[touched].sum()
        if self.states is not None and changes.are_known:
            pending -= self.states.pending[touched[~changes.is_new[touched]]].sum()
        return self.unchecked + float(pending / max(changes.counted_ties.sum(), 1))

    def is_check_due(self, changes: Changes) -> bool:
        return bool(changes.is_touched.any()) and self.unchecked_after(changes) >= _UNCHECKED_SHARE


def _check_overlap(name: str, earlier: Record, given: Multiplex, shared: int) -> None:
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
            f"{sizes[1]:,}, so this is nearly a new run. Check that the ids are the same"
        )


def _has_same_options(name: str, earlier: Record, function: str, options: dict[str, Any]) -> bool:
    """Warn of a result that was made for another end."""
    made_by = (earlier._provenance or {}).get("call", function)
    ignored = {*_INCIDENTAL_OPTIONS, "objective"}  # "auto" is settled later
    if earlier.options.get("method") == "leiden":  # Its communities will do for Louvain too.
        ignored.add("method")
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
    _check_overlap(name, earlier, given, shared)
    known = selection(is_known)
    labels[known] = encode(name, labels[known])
    has_same_nodes = shared == len(earlier.nodes) == len(given.nodes)
    states = earlier._row_states() if shared else None
    if states is not None and not np.array_equal(places, np.arange(len(earlier.nodes))):
        states = RowStates(*(column[places] for column in states))
    return earlier, Baseline(
        labels.astype(np.int32),
        states,
        has_same_nodes,
        _has_same_options(name, earlier, function, options),
        earlier.quality,
        earlier.objective,
        earlier.resolution,
        earlier.evidence,
        [layer for layer, strength in (earlier.strengths or {}).items() if strength == 0],
        earlier._unchecked,
    )


def describe_changes(changes: Changes) -> str:
    new = np.count_nonzero(changes.is_new)
    if not changes.are_known:
        return (
            f"update: {new:,} nodes are new. The earlier result has no checksums that fit the "
            "ties, so the others moved only for a very clear gain; .parquet and .json keep them"
        )
    touched = np.count_nonzero(changes.is_touched) - new
    return f"update: {new:,} nodes are new, and {touched:,} others were looked at again"
