"""`state=` and `update`, from top to bottom."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Integers
from gpu_bipolar._association.results import AssociatedGraph
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.foreign import FilePath, GraphLike, SourcesLike
from gpu_bipolar._common.options import OnDrift, Options
from gpu_bipolar._common.tuning import current_tuning
from gpu_bipolar._features.similarity import FeatureSource
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._pipeline.algorithm import multiple_bipolar_duo_louvain
from gpu_bipolar._pipeline.baseline import ALL_DATA_ADVICE
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.detection import detect_communities
from gpu_bipolar._pipeline.loading import is_sharded
from gpu_bipolar._results.loading import with_metadata
from gpu_bipolar._results.partition import Partition
from gpu_bipolar._results.record import Recipe
from gpu_bipolar._state import compaction
from gpu_bipolar._state.changes import Editor
from gpu_bipolar._state.contents import Facts, State
from gpu_bipolar._state.folder import HEAD, Folder
from gpu_bipolar._state.layers import StoredLayer
from gpu_bipolar._state.nearby import NearbyUpdate
from gpu_bipolar._state.region import FixedTheta
from gpu_bipolar.measures._base import Measure

# A state is compacted once this share of its entries has changed. So the head stays small, and
# every second compaction checks for drift.
_MOST_CHANGED = 0.05
_RUNS: dict[str, Callable[[Call], Partition]] = {
    "cluster": multiple_bipolar_duo_louvain,
    "detect": partial(detect_communities, views=()),
}


def _unfit_for_a_state(call: Call, has_features: bool) -> list[str]:
    options = call.options
    data = [(source.name, source.data) for source in (*call.sources, *call.pairs)]
    has_features |= any(isinstance(given, FeatureSource) for _, given in data)
    unfit = [
        f"the measure {name}"
        for name, given in data
        if isinstance(given, Measure | AssociatedGraph)
    ]
    unfit += [
        f"a function as {name}" for name in options.declared() if callable(getattr(options, name))
    ]
    reasons = {
        "features": has_features,
        "fixed": call.fixed is not None,
        f"the {options.objective} objective": options.is_oriented,
        f"symmetrize={options.symmetrize!r}": options.symmetrize in ("min", "max"),
        "a graph in shards": is_sharded(call),
    }
    return unfit + [name for name, is_given in reasons.items() if is_given]


def run_and_keep(call: Call, function: str, *, has_features: bool = False) -> Partition:
    """Run `cluster` or `detect`, and make a state of its data and its result."""
    assert call.state is not None
    if unfit := _unfit_for_a_state(call, has_features):
        raise InputError(
            f"a state cannot hold {', '.join(unfit)}. Leave that out, or give all the data with "
            "`update` each time"
        )
    if call.dry_run:
        return _RUNS[function](call)
    folder = Folder(call.state)
    folder.prepare()
    with folder.locked():
        if folder.has_state and folder.read_facts().updates:
            raise InputError(
                f"{folder.name} holds a state with updates, which a new one would lose; delete "
                "the folder, or name another"
            )
        part = _RUNS[function](call)
        given = part._data()[0]
        layers = compaction.stored_layers(given, call.placement)
        facts = Facts(function, call.options.changed(), given.from_text, {})
        folder.write(compaction.state_of(part, layers, facts, call.placement), part)
    return part


def _keeps_scales(state: State) -> bool:
    """Return whether θ's scales and the objective of the last compaction still fit the weights."""
    scales = state.facts.scales
    pair_layers = compaction.of_pairs(state.layers)
    if scales is None or any(len(layer.changes.keys) for layer in pair_layers):
        return False
    is_mixed = len(scales.extremes) > 1
    for layer, (smallest, largest) in zip(state.layers, scales.extremes, strict=False):
        weights = layer.changes.weights
        if is_mixed or (scales.objective == "modularity" and smallest < 0):
            # The operators take each layer over its largest weight.
            fits = (min(smallest, 0) <= weights) & (weights <= max(largest, 0))
        else:
            fits = (weights >= 0) | (smallest < 0)
            fits &= np.abs(weights).sum() < scales.magnitude  # or the integers could overflow
            fits &= (weights == 0) | (np.abs(weights) * scales.scale >= 1)
        if not fits.all():
            return False
    return state.facts.changed_weight / scales.scale < scales.magnitude


def _may_update_nearby(state: State, known: int) -> bool:
    """Return whether the head can hold the changes, and whether that is worth it."""
    entries = sum(len(layer.matrix.values) for layer in state.layers)
    changed = sum(len(layer.changes.keys) for layer in state.layers)
    if entries < current_tuning().nearby_entries or changed > _MOST_CHANGED * entries:
        return False
    kind = str if state.nodes.dtype == object else int
    return _keeps_scales(state) and set(map(type, state.nodes[known:].tolist())) <= {kind}


def _inputs_of(
    nodes: Ids, layers: Sequence[StoredLayer], options: Options
) -> tuple[Multiplex, Recipe]:
    everyone = np.ones(len(nodes), bool)
    return compaction.multiplex_of(nodes, [layer.compacted(everyone) for layer in layers]), options


def _result_of(state: State, base: Partition | None = None) -> Partition:
    """Return the latest result. It reads the layers only if a view of it needs them."""
    part = base or with_metadata(state.labels, state.nodes, state.facts.result, Partition)
    part._moved = np.zeros(len(state.nodes), bool)
    part._moved[state.moves[0]] = True
    part._moved_from = state.moves[1]
    part.births, part.deaths = part.births or [], part.deaths or []
    if state.facts.function == "cluster":
        part._find_inputs = partial(_inputs_of, state.nodes, state.layers, state.options)
    return part


def _update_nearby(editor: Editor, before: list[StoredLayer]) -> Partition:
    state = editor.state
    assert state.facts.scales is not None
    known = len(state.slots)
    nearby = NearbyUpdate(FixedTheta(state, state.facts.scales, editor.backend))
    keys = np.unique(np.concatenate([np.empty(0, np.int64), *editor.changed]))
    touched = nearby.run(before, keys)
    state.facts.new_nodes += state.nodes[known:].tolist()
    new = len(state.nodes) - known
    notes = [*editor.notes, f"update: {new:,} nodes are new, and {touched:,} have changed edges"]
    if nearby.has_unchecked_pieces and state.options.method == "leiden":
        notes.append("update: a large community may be in pieces until the next compaction")
    state.facts.result |= {"notes": notes, "warnings": [], "backend": editor.backend.name}
    state.facts.has_head_result = True
    editor.folder.write(state)
    return _result_of(state)


def _update_all(
    editor: Editor, gone: Integers, options: Options, placement: Placement
) -> Partition:
    """Compact the state, by `update=` on all its data."""
    folder, state = editor.folder, editor.state
    folder.verify(fully=True)
    is_kept = np.ones(len(state.nodes), bool)
    is_kept[gone] = False
    layers = [layer.compacted(is_kept) for layer in state.layers]
    arguments = compaction.arguments_of(state.nodes[is_kept], layers, state.facts.from_text)
    earlier = compaction.earlier_result(state, folder.base_result)
    # The layers are symmetric already.
    options = replace(options, symmetrize=Options.symmetrize)
    call = replace(Call.of(arguments), options=options, placement=placement, update=earlier)
    with quiet() as warnings:
        part = _RUNS[state.facts.function](call)
    part.options["symmetrize"] = state.options.symmetrize
    part.notes += [*editor.notes, "update: the state was compacted"]
    part._provenance = state.facts.result["provenance"]
    # Here a loss of nodes or edges is what was asked for.
    part.warnings = tuple(message for message in warnings if ALL_DATA_ADVICE not in message)
    for message in part.warnings:  # If a warning is an error, the state stays as it was.
        warn(message)
    folder.write(compaction.state_of(part, layers, state.facts, placement), part)
    return part


def update_state(
    path: FilePath,
    changes: tuple[SourcesLike, SourcesLike, GraphLike],
    on_drift: OnDrift | None,
    placement: Placement,
    *,
    compact: bool,
) -> Partition:
    """Apply what is added, what is removed, and the nodes that are removed."""
    added, removed, removed_nodes = changes
    folder = Folder(path)
    if not folder.has_state:
        raise InputError(
            f"{folder.name} holds no state, since it has no {HEAD}; make one with `state` "
            "(--state FOLDER)"
        )
    with folder.locked(), closing(placement.cpu_backend()) as backend:
        state = folder.read()
        options = replace(state.options, on_drift=on_drift or state.options.on_drift)
        before = list(state.layers)
        editor = Editor(folder, state, backend)
        editor.remove(removed)
        editor.add(added)
        gone = np.empty(0, np.int64)
        if removed_nodes is not None:
            gone = editor.nodes_to_remove(removed_nodes)
        if not (editor.changed or len(gone) or compact):  # as when a job is retried
            return _result_of(state, None if state.facts.has_head_result else folder.base_result)
        state.facts.updates += 1
        if not (compact or len(gone)) and _may_update_nearby(state, len(state.slots)):
            return _update_nearby(editor, before)
        return _update_all(editor, gone, options, placement)
