"""What one call of a public function asks for, and the code that would repeat it."""

import keyword
import platform
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from typing import Any, ParamSpec

import numpy as np
import scipy

from cpu_fallback.contracts.arrays import Integers
from gpu_bipolar._association.options import ShapleyOptions
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint, fingerprint
from gpu_bipolar._common.declaration import call_text
from gpu_bipolar._common.errors import InputError, recording
from gpu_bipolar._common.foreign import FilePath, GraphLike, LabelsLike
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.node_ids import find
from gpu_bipolar._common.options import Options
from gpu_bipolar._features.similarity import FeatureSource
from gpu_bipolar._inputs.misuse import warn_of_loops
from gpu_bipolar._inputs.multiplex import Layer, Multiplex, Role, Source, Traits
from gpu_bipolar._io.options import paths_text, unwrapped
from gpu_bipolar._pipeline.rating import evidence_of
from gpu_bipolar._pipeline.sources import list_pairs, list_sources
from gpu_bipolar._results.matrices import states_of
from gpu_bipolar._results.partition import Partition
from gpu_bipolar._results.record import Recipe
from gpu_bipolar._version import __version__

SOURCE_ROLES: tuple[Role, ...] = ("positive", "negative", "signed")
PAIR_ROLES: tuple[Role, ...] = ("must_link", "cannot_link")
_OTHER_DATA = ("nodes", "initial", "fixed", "update")
_VERSIONS = {
    "gpu-bipolar": __version__,
    "Python": platform.python_version(),
    "NumPy": np.__version__,
    "SciPy": scipy.__version__,
}


def _variable(name: str) -> str:
    word = re.sub(r"\W+", "_", name).strip("_")
    if word.isidentifier() and not keyword.iskeyword(word):
        return word
    return f"data_{word}"


class _Views(dict[str, GraphLike]):
    """Several views of the nodes, by name."""


def _data_text(name: str, data: GraphLike, reader: str = "gb.read") -> str:
    if isinstance(data, _Views):
        named = (f"{key!r}: {_data_text(key, view, reader)}" for key, view in data.items())
        return "{" + ", ".join(named) + "}"
    if isinstance(data, FeatureSource):
        data = data.network
    paths = paths_text(data)
    if paths is None:
        return getattr(data, "_origin", None) or _variable(name)
    options = unwrapped(data).options.in_effect()
    return call_text(reader, [paths], options) if options and reader else paths


def _sources_text(sources: Sequence[Source]) -> str:
    named = (f"{name!r}: {_data_text(name, data)}" for _, name, data in sources)
    return "{" + ", ".join(named) + "}"


def repeating_call(
    function: str,
    sources: Sequence[Source],
    data: Mapping[str, GraphLike],
    options: Mapping[str, object],
) -> str:
    """`data` holds the other inputs by the names of their arguments, with None if not given."""
    graph, *others = sources
    arguments = [] if graph.data is None else [_data_text(graph.name, graph.data)]
    for role in dict.fromkeys(source.role for source in others):
        of_role = [source for source in others if source.role == role]
        if role == "M":
            arguments.append(_data_text(role, of_role[0].data))
        else:
            arguments.append(f"{role}={_sources_text(of_role)}")
    for name, given in data.items():
        if given is not None:
            arguments.append(f"{name}={_data_text(name, given, reader='')}")
    return call_text(f"gb.{function}", arguments, options)


Arguments = ParamSpec("Arguments")


def keeping_warnings(run: Callable[Arguments, Partition]) -> Callable[Arguments, Partition]:
    """Make a function record in its result the warnings that it gives."""

    @wraps(run)
    def recorded(*arguments: Arguments.args, **named: Arguments.kwargs) -> Partition:
        with recording() as warned:
            part = run(*arguments, **named)
        part.warnings = tuple(warned)
        return part

    return recorded


def _without_graph(options: Options) -> Options:
    """Make M the merged sources alone, and let them name the communities that a node may join."""
    if options.is_oriented:
        raise InputError(f"the {options.objective} objective needs a graph; give one")
    if options.theta is not None:
        return replace(options, candidates="all")
    if options.gamma:
        options.warn_unused(["gamma"], "there is no graph")
    return replace(options, gamma=0.0, balance=False, candidates="all")


@dataclass
class Call:
    sources: list[Source]  # the graph comes first
    options: Options
    shapley: ShapleyOptions = field(default_factory=ShapleyOptions)
    placement: Placement = field(default_factory=Placement)
    initial: LabelsLike = None
    fixed: LabelsLike = None
    folder: FilePath | None = None  # of the checkpoint
    nodes: GraphLike = None
    update: LabelsLike = None
    pairs: list[Source] = field(default_factory=list)  # of `must_link` and `cannot_link`
    state: FilePath | None = None
    # The command line looks at the inputs once they are read, with the job's effort.
    on_read: Callable[[Multiplex, Placement, int], None] = lambda *_: None
    dry_run: bool = False  # No folder is opened then, and `on_read` ends the call.

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Call":
        """Check the arguments of a public function, which go by their names."""
        options = Options.among(arguments)
        shapley = ShapleyOptions.among(arguments, method="auto")
        placement = Placement.among(arguments)
        by_role = {role: arguments.get(role) for role in (*SOURCE_ROLES, "M")}
        sources = list_sources(arguments["graph"], by_role)
        if sources[0].data is None and "gamma" in arguments:
            options = _without_graph(options)
        pairs = list_pairs({role: arguments.get(role) for role in PAIR_ROLES})
        data = {name: arguments.get(name) for name in _OTHER_DATA}
        if data["update"] is None and arguments.get("state") is None:
            options.warn_unused(["on_drift"], "there is no earlier result to update")
        others = {
            key: arguments[key] for key in ("state", "on_read", "dry_run") if key in arguments
        }
        others |= data | {"folder": arguments.get("checkpoint")}
        return cls(sources, options, shapley, placement, pairs=pairs, **others)

    def open_checkpoint(self, command: str = "cluster", *more: object) -> Checkpoint:
        if self.folder is None or self.dry_run:
            return Checkpoint(None, "")
        roles = [source.role for source in self.sources]
        changes = self.options.changed(), self.shapley.own_changes()
        return Checkpoint(self.folder, fingerprint(command, roles, *changes, *more))

    def _as_code(self, function: str, views: Sequence[FeatureSource]) -> str:
        data = {name: getattr(self, name) for name in _OTHER_DATA}
        options = self.options.changed() | self.shapley.own_changes()
        for view in views:
            assert view.network
            options |= view.options.changed(["id_column"])
            options["neighbour_search"] = view.network.details["search"]
        if views:
            named = {view.name: view.given for view in views}
            data["features"] = _Views(named) if len(views) > 1 else views[0].given
        return repeating_call(function, [*self.sources, *self.pairs], data, options)

    def _networks(
        self, given: Multiplex, views: Sequence[FeatureSource]
    ) -> Iterator[tuple[Layer, Network, Integers]]:
        """Yield each layer that has node data or events behind it, and the places of its nodes."""
        inputs = [source.data for source in self.sources] + list(views)
        for layer, data in zip(given.layers, inputs, strict=False):
            network = data.network if isinstance(data, FeatureSource) else data
            if isinstance(network, Network) and (network._features or network._shared):
                places = layer.positions
                if layer.role == "graph" and self.nodes is not None and network._ids is not None:
                    places = find(network._ids, given.nodes, by_spelling=True)
                yield layer, network, np.arange(network._size) if places is None else places

    def sign(
        self,
        part: Partition,
        given: Multiplex,
        recipe: Recipe | None = None,
        views: Sequence[FeatureSource] = (),
        traits: Sequence[Traits] = (),
    ) -> Partition:
        """Record in a result what only the calling process knows. `detect` gives the last three."""
        part.nodes = given.nodes
        part.options |= self.shapley.own_changes()
        part.notes += self.placement.notes
        function = "cluster" if recipe is None else "detect"
        if given.layers[-1].role == "M":
            function = "duo_louvain"
        roles: dict[str, str] = {layer.name: layer.role for layer in given.given_layers}
        for source in self.sources:
            if isinstance(source.data, FeatureSource):
                roles[source.name] = "features"
        roles |= {source.name: source.role for source in self.pairs}
        for layer in given.layers[len(given.layers) - len(views) :]:
            roles[layer.name] = "features"
        part._provenance = {
            "call": function,
            "code": self._as_code(function, views),
            "inputs": roles,
            "readings": given.readings,
            "starts": [name for name in ("initial", "fixed") if getattr(self, name) is not None],
            "versions": dict(_VERSIONS),
        }
        if given.in_shards:
            part._inputs = None
            return part
        self.attach(part, given, self.options if recipe is None else recipe, views, traits)
        if recipe is None:  # `detect` leaves loops out.
            warn_of_loops(given)
        return part

    def attach(
        self,
        part: Partition,
        given: Multiplex,
        recipe: Recipe,
        views: Sequence[FeatureSource],
        traits: Sequence[Traits],
    ) -> None:
        """Let a result refer to its inputs, for its views."""
        given.leave_gpu()
        part._inputs = (given, recipe)
        part._find_states = partial(states_of, given, traits)
        part._find_evidence = partial(evidence_of, given)
        networks = list(self._networks(given, views))
        part._features = tuple((one._features, at) for _, one, at in networks if one._features)
        part._shared = tuple(
            (layer.name, one._shared, at)
            for layer, one, at in networks
            if one._shared and not part._was_set_aside(layer)
        )
