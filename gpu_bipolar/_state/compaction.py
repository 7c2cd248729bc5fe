"""Make a state's base from a whole result, and run `update=` on all of a state's data."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Integers
from cpu_fallback.contracts.matrices import Blend, Csr
from cpu_fallback.rows import offsets_of
from gpu_bipolar._aggregation.relations import aggregate
from gpu_bipolar._aggregation.theta import weigh
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import quiet
from gpu_bipolar._common.network import Network, Pairs, pairs_of
from gpu_bipolar._communities.updating import MOST_COUNTED_EDGES
from gpu_bipolar._inputs.multiplex import Layer, Multiplex, Role
from gpu_bipolar._inputs.row_states import RowStates
from gpu_bipolar._inputs.symmetrise import symmetrise
from gpu_bipolar._pipeline.call import PAIR_ROLES
from gpu_bipolar._results.partition import Partition
from gpu_bipolar._results.tree import carried_maps
from gpu_bipolar._state.changes import both_ways
from gpu_bipolar._state.contents import Facts, Scales, State, Totals
from gpu_bipolar._state.layers import StoredLayer, symmetric_form

# The integers leave room for M's weight to double before the next compaction.
_HEADROOM = 4
# These options look at all nodes or communities at once, so an update with any reads all the data.
_GLOBAL_OPTIONS = ("polish", "n_communities", "min_size", "max_size", "leaf_size")


def _layer_of_pairs(role: Role, ends: Integers, size: int) -> StoredLayer:
    keys = both_ways(*ends)
    offsets = offsets_of(np.bincount(keys >> 32, minlength=size))
    matrix = Csr(offsets, (keys & 0xFFFFFFFF).astype(np.int32), np.ones(len(keys)))
    return StoredLayer(role, role, matrix, np.zeros(len(keys), np.uint8))


def stored_layers(given: Multiplex, placement: Placement) -> list[StoredLayer]:
    """Return a call's layers, and then its `must_link` and `cannot_link`."""
    with closing(placement.cpu_backend()) as backend:
        layers = [
            StoredLayer(layer.name, layer.role, *symmetric_form(backend, layer, given.nodes))
            for layer in given.layers
        ]
    together = _layer_of_pairs("must_link", given.must_link, len(given.nodes))
    apart = _layer_of_pairs("cannot_link", given.rules.apart.ends, len(given.nodes))
    return [*layers, together, apart]


def weighted(layers: Sequence[StoredLayer]) -> Sequence[StoredLayer]:
    """Leave out the two layers of pairs."""
    return layers[: -len(PAIR_ROLES)]


def of_pairs(layers: Sequence[StoredLayer]) -> Sequence[StoredLayer]:
    return layers[-len(PAIR_ROLES) :]


def multiplex_of(nodes: Ids, layers: Sequence[StoredLayer]) -> Multiplex:
    """Return layers without pending changes as the input of a job."""
    return Multiplex(
        nodes, [Layer(one.name, one.role, one.matrix, "mean") for one in weighted(layers)]
    )


def _add_totals(state: State, objective: str, placement: Placement) -> None:
    """Fix θ's scales, and total M by community under them."""
    options = state.options
    with quiet(), closing(placement.cpu_backend()) as backend:
        multiplex = symmetrise(multiplex_of(state.nodes, state.layers), backend)
        relations = aggregate(multiplex, options)
        weighing = weigh(multiplex, relations, options)
        scale = weighing.scale / _HEADROOM
        blend = Blend(*(factor * scale for factor in weighing.blend))
        level = backend.quantise(relations.pairs, blend, "all")
        coarse = backend.contract(level, state.slots, len(state.totals.ids))
        state.facts.inside = backend.loop_weight(coarse)
    state.totals.masses[:, :2] = coarse.masses
    counted = np.minimum(level.ends - level.starts, MOST_COUNTED_EDGES)
    state.totals.counted[:] = np.bincount(state.slots, np.maximum(counted, 1))
    state.facts.scales = Scales(
        objective,
        list(weighing.blend),
        scale,
        weighing.magnitude,
        weighing.blend.positive * relations.background,
        [[layer.smallest, layer.largest] for layer in multiplex.layers],
        len(level.targets),
    )


def state_of(
    part: Partition, layers: list[StoredLayer], facts: Facts, placement: Placement
) -> State:
    """Return the state that has this result as its base."""
    ids, slots = np.unique(part.labels, return_inverse=True)
    totals = Totals(ids, np.zeros((len(ids), 3), np.int64), *np.zeros((2, len(ids)), np.int64))
    totals.sizes[:] = np.bincount(slots)
    result = part._saved_fields() | {"quality": part.quality, "unused_id": part._next_id()}
    facts = Facts(
        facts.function,
        facts.options,
        facts.from_text,
        result,
        applied=facts.applied,
        updates=facts.updates,
    )
    state = State(facts, layers, part.nodes, slots.astype(np.int32), totals)
    if part._moved is not None and part._moved_from is not None:
        state.moves = np.array([np.flatnonzero(part._moved), part._moved_from])
    options = state.options
    has_rules = any(len(layer.matrix.values) for layer in of_pairs(layers))
    is_global = options.changed(_GLOBAL_OPTIONS) or options.chooses_resolution or has_rules
    if facts.function == "cluster" and len(ids) and not is_global:
        _add_totals(state, part.objective, placement)
        states = part._row_states()
        assert states is not None
        totals.pending[:] = np.bincount(slots, states.pending)
    return state


def earlier_result(state: State, base: Partition) -> Partition:
    """Return the present labels with the checksums of the last compaction.

    So every node that has changed since is looked at again, under θ's new scales.
    """
    known = len(state.slots)
    states = base._row_states()
    assert states is not None
    places = np.where(np.arange(known) < len(base.nodes), np.arange(known), -1)
    return replace(
        base,
        labels=state.labels,
        nodes=state.nodes[:known],
        quality=state.facts.result["quality"],
        _maps=carried_maps(base, places),
        _branches=[np.append(ids, -1).take(places) for ids in base._branches or ()],
        _unused_id=state.facts.result["unused_id"],
        _states=RowStates(*(np.pad(column, (0, known - len(column))) for column in states)),
    )


def arguments_of(nodes: Ids, layers: Sequence[StoredLayer], from_text: bool) -> dict[str, Any]:
    """Return the data of a call of `cluster` or `detect`, for layers without pending changes."""
    arguments: dict[str, Any] = {}
    for layer in layers:
        network = Network(layer.name, layer.matrix, nodes, _is_matrix=True, _from_text=from_text)
        if layer.role == "graph":
            arguments["graph"] = network
        elif layer.role not in PAIR_ROLES:
            arguments.setdefault(layer.role, {})[layer.name] = network
        elif len(layer.matrix.values):
            rows, columns, weights = pairs_of(layer.matrix)
            once = Pairs(rows[rows < columns], columns[rows < columns], weights[rows < columns])
            arguments[layer.role] = Network(layer.name, once, nodes, _from_text=from_text)
    return arguments
