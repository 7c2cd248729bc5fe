"""Attach the inputs of its run to a loaded result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_bipolar._aggregation.edge_counts import count_edges
from gpu_bipolar._aggregation.fusion import terms_of
from gpu_bipolar._aggregation.thinning import thin
from gpu_bipolar._association.layers import associate_measures
from gpu_bipolar._common.checkpoint import Checkpoint
from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.node_ids import examples, find
from gpu_bipolar._common.options import Options
from gpu_bipolar._features.similarity import FeatureSource
from gpu_bipolar._inputs.multiplex import Multiplex, Traits
from gpu_bipolar._pipeline.call import PAIR_ROLES, Call
from gpu_bipolar._pipeline.detection import load_with_views
from gpu_bipolar._pipeline.loading import is_sharded, load_layers
from gpu_bipolar._results.matrices import on_cpu, states_of
from gpu_bipolar._results.partition import Partition
from gpu_bipolar._results.record import Recipe


def _load(
    part: Partition, call: Call, views: Sequence[FeatureSource]
) -> tuple[Multiplex, list[Traits]]:
    nowhere = Checkpoint(None, "")
    with quiet():  # The result has the warnings of its run.
        if part.evidence is not None:
            return load_with_views(call, views, nowhere)
        given = load_layers(call)
        return associate_measures(given, call.sources, call.shapley, call.placement, nowhere), []


def _with_earlier_names(part: Partition, given: Multiplex) -> Multiplex:
    """A result knows its layers by name, and a file may have moved since."""
    inputs = (part._provenance or {}).get("inputs", {})
    roles = {name: role for name, role in inputs.items() if role not in PAIR_ROLES}
    if not roles:
        return given
    expected = [role.replace("features", "positive") for role in roles.values()]
    if expected != [layer.role for layer in given.given_layers]:
        listed = ", ".join(f"{name} ({role})" for name, role in roles.items())
        raise InputError(f"the result was made of {listed}; give the same inputs in that order")
    names = [layer.name for layer in given.layers if not layer.is_given] + list(roles)
    named = zip(given.layers, names, strict=True)
    return replace(given, layers=[replace(layer, name=name) for layer, name in named])


def _recipe_of_detect(part: Partition, given: Multiplex) -> Recipe:
    with on_cpu(given) as multiplex:
        counts = count_edges(thin(multiplex).multiplex)
    return terms_of([one for one in counts if one.name not in part._idle_layers])


def reattach(part: Partition, inputs: Mapping[str, Any], views: Sequence[FeatureSource]) -> None:
    """Read the inputs under the result's options, and check that they are the ones it had."""
    if views and part.evidence is None:
        raise InputError("only a result of detect has features; give similarity(…) as a source")
    try:
        Options.among(part.options)
    except InputError as error:
        raise InputError(
            f"the result's options cannot be used again, as when one was a function ({error}). "
            "Repeat its call with update=result"
        ) from None
    with quiet():
        call = Call.of(part.options | dict(inputs))
    if is_sharded(call):
        raise InputError("a result cannot hold a graph in shards; load it with gpu_bipolar.read")
    given, traits = _load(part, call, views)
    places = find(given.nodes, part.nodes, by_spelling=True)
    if (places < 0).any():
        raise InputError(
            f"the inputs have nodes that the result lacks ({examples(given.nodes[places < 0])}); "
            "give the data of its run, or bring it up to date with `update`"
        )
    if not np.array_equal(places, np.arange(len(part.nodes))):
        call = replace(call, nodes=part.nodes)
        given, traits = _load(part, call, views)
    given = _with_earlier_names(part, given)
    if part._states is not None:
        differs = states_of(given, traits).checksum != part._states.checksum
        if differs.any():
            warn(
                f"{np.count_nonzero(differs):,} nodes ({examples(part.nodes[differs])}) have other "
                "edges in these inputs than in the result's run, so its views may not fit it"
            )
    recipe = call.options if part.evidence is None else _recipe_of_detect(part, given)
    call.attach(part, given, recipe, views, traits)
