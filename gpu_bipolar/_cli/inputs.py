"""From a command's settings to the arguments of the Python functions."""

import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpu_bipolar._association.projection import ProjectionOptions, project
from gpu_bipolar._cli.flags import names_with_role
from gpu_bipolar._common.errors import BackendError, InputError, missing_extra, warn
from gpu_bipolar._common.foreign import DaskClient, GraphLike
from gpu_bipolar._common.locations import is_url, shown
from gpu_bipolar._common.network import NO_PAIRS, Network
from gpu_bipolar._features.similarity import FeatureSource, SimilarityOptions
from gpu_bipolar._io.options import ReadOptions, Unread, name_of, unwrapped
from gpu_bipolar._io.registry import COLUMN_OPTIONS, TIME_OPTIONS
from gpu_bipolar._io.roles.network import load_layers_of
from gpu_bipolar._io.several import joined_networks, may_name_files, parts_of
from gpu_bipolar._io.vocabulary import simplify
from gpu_bipolar._pipeline.call import PAIR_ROLES, SOURCE_ROLES
from gpu_bipolar.measures import Measure
from gpu_bipolar.measures._files import read_measure

Settings = dict[str, Any]
_INPUTS = names_with_role("edges", "measure", "nodes", "labels")
_PROJECTING = ProjectionOptions.declared().keys()


def input_paths(settings: Settings, keys: Collection[str] = _INPUTS) -> Iterator[str]:
    for key in keys:
        given = settings.get(key) or []
        for item in given if isinstance(given, list) else [given]:
            path = unwrapped(item).value
            if "measure" in key:
                path = path.partition("=")[2]
            yield from parts_of(path) or [path]


def one_or_several(paths: Any) -> Any:
    if isinstance(paths, list) and len(paths) == 1:
        return paths[0]
    return paths


def take_read_options(settings: Settings) -> ReadOptions:
    names = [name for name in ReadOptions.declared() if name in settings]
    return ReadOptions(**{name: settings.pop(name) for name in names})


def measure_from(text: str, options: ReadOptions) -> Measure:
    kind, _, path = text.partition("=")
    if not path:
        raise InputError(
            f"write a measure as KIND=FILE, such as sugeno=weights.csv, not {shown(text)!r}"
        )
    return read_measure(kind, path, options if kind == "pairwise" else options.for_other_tables())


def _is_file(name: str) -> bool:
    """Return whether a source that is no layer is meant as a file."""
    return is_url(name) or Path(name).exists() or may_name_files([name])


def _tell_of_layers(table: str, wanted: list[str], layers: Collection[str]) -> None:
    """Warn of the layers without rows, as on a quiet day, and of those without a role."""
    absent = [name for name in wanted if name not in layers]
    listed = ", ".join(list(layers)[:20]) or "none"
    misspelt = [name for name in absent if simplify(name) in map(simplify, layers)]
    if misspelt or (absent and len(absent) == len(wanted)):
        raise InputError(
            f"there is no layer {shown((misspelt or absent)[0])!r}; the layers are {listed}. "
            "Name them with --graph-layer, --positive, --negative and --signed"
        )
    if absent:
        warn(f"{table} has no rows of the layer {', '.join(map(repr, absent))}; it has {listed}")
    unused = [layer for layer in layers if layer not in wanted]
    if unused:
        warn(f"the layers {', '.join(unused[:20])} have no role and were left out")


def _as_one_graph(name: str, parts: list[Network]) -> Network | None:
    if len(parts) < 2:
        return next(iter(parts), None)
    origin = f"[{', '.join(str(part._origin) for part in parts)}]"
    return replace(joined_networks(name, parts), _origin=origin)


def _unfold(settings: Settings, graph_layers: list[str] | None) -> None:
    """Put the layers of a long table in place of their names."""
    whole, layers = load_layers_of(*settings["graph"])
    if not any(settings[role] for role in SOURCE_ROLES):
        others = [name for name in layers if name not in (graph_layers or ())]
        for role in SOURCE_ROLES:  # A layer's name may then tell its role.
            settings[role] = [name for name in others if name.startswith(role)]
    sources = [
        item
        for role in SOURCE_ROLES
        for item in settings[role] or []
        if isinstance(item, str) and (item in layers or not _is_file(item))
    ]
    needs_graph = "graph" in layers or not (settings["positive"] or settings["signed"])
    graph_layers = list(dict.fromkeys(graph_layers or ["graph"] * needs_graph))
    _tell_of_layers(whole.name, [*graph_layers, *sources], layers)
    present = [layers[name] for name in graph_layers if name in layers]
    settings["graph"] = _as_one_graph(f"{whole.name}[{', '.join(graph_layers)}]", present)
    # An absent source stays as an empty one, so that the operators keep their number of inputs.
    nothing = replace(whole, _entries=NO_PAIRS, _ids=whole.nodes[:0], _sides=None, _origin="[]")
    by_name = {name: replace(nothing, name=f"{whole.name}[{name}]") for name in sources} | layers
    for role in SOURCE_ROLES:
        items = settings[role] or []
        settings[role] = [by_name.get(one, one) if isinstance(one, str) else one for one in items]


def _project(settings: Settings, options: ProjectionOptions) -> None:
    """Put the sources that a table of events gives in place of the graph."""
    if settings["graph"] is None:
        raise InputError("--node and --by need the table of events, as the first argument")
    events, reading = settings["graph"]
    for_edges = ["source", "target", "weight"]
    for name in reading.changed([*for_edges, "layer"]).keys() - (set(reading.shared) - {"layer"}):
        raise InputError(f"--{name} is for a table of edges, and cannot go with --by")
    sources = project(events, options, reading.without(for_edges))
    settings["graph"] = None
    settings["positive"] = [*sources.values(), *(settings["positive"] or [])]


class SharedFlags:
    """The reading options of a command, which it hands to each of its files."""

    def __init__(self, settings: Settings) -> None:
        self.options = take_read_options(settings)
        has_several_files = len(list(input_paths(settings))) > 1
        self._shared = self.options.changed().keys() - {"layer"} if has_several_files else set()
        self._handed: list[ReadOptions] = []

    def attach(self, item: GraphLike, tentative: Collection[str] = ()) -> GraphLike:
        """Return a file with the flags, except those that a job file has set for it."""
        if not isinstance(item, str | list | Unread):
            return item
        value, own = unwrapped(item, ReadOptions(shared=ReadOptions.declared()))
        kept = {name: getattr(own, name) for name in own.declared() if name not in own.shared}
        shared, tentative = (set(names) - kept.keys() for names in (self._shared, tentative))
        options = replace(self.options, **kept, shared=shared, taken=set(), tentative=tentative)
        self._handed.append(options)
        return Unread(value, options)

    def warn_of_unused(self) -> None:
        unused = self._shared.difference(*(options.taken for options in self._handed))
        if unused:
            warn(f"{', '.join(sorted(unused))} had no effect: it applies to none of the files")


@contextmanager
def resolved_inputs(settings: Settings) -> Iterator[None]:
    """Replace paths by inputs that carry the reading options. Warn later of any that none took."""
    flags = SharedFlags(settings)
    graph = settings["graph"] = flags.attach(one_or_several(settings["graph"] or None))
    is_layered = unwrapped(graph).options.layer is not None
    projection = ProjectionOptions(**{n: settings.pop(n) for n in settings.keys() & _PROJECTING})
    graph_layers = settings.pop("graph_layer")
    if graph is None and flags.options.layer is not None:
        raise InputError("--layer needs the table of layers, as the first argument")
    if graph_layers and not is_layered:
        raise InputError("--graph-layer needs --layer, the column that holds the layers")
    if projection.changed():
        _project(settings, projection)
    elif is_layered:
        _unfold(settings, graph_layers)
    flags.options = flags.options.without(["layer"])
    for role in SOURCE_ROLES:
        measures = map(flags.attach, settings.pop(f"{role}_measure", None) or [])
        sources = map(flags.attach, settings[role] or [])
        settings[role] = [*sources, *(measure_from(*measure) for measure in measures)]
    flags.options = flags.options.without(TIME_OPTIONS)  # Certain pairs hold at any time.
    # The graph's columns are hardly those of the pairs, and its layout hardly that of a result.
    for key in settings.keys() & PAIR_ROLES:
        settings[key] = [flags.attach(item, COLUMN_OPTIONS) for item in settings[key] or []]
    flags.options = flags.options.for_other_tables()
    for key in settings.keys() & names_with_role("nodes", "labels"):
        tentative = flags.options.changed() if key in names_with_role("labels") else ()
        if key == "features":
            settings[key] = list(map(flags.attach, settings[key] or [])) or None
        else:
            settings[key] = flags.attach(settings[key], tentative)
    yield
    flags.warn_of_unused()


@contextmanager
def resolved_changes(settings: Settings) -> Iterator[None]:
    """Group the files of the command update by layer, and attach the flags for reading."""
    flags = SharedFlags(settings)
    for key in ("add", "remove"):
        by_layer: dict[str, list[str]] = {}
        for text in settings[key] or []:
            is_named = "=" in text and not (
                is_url(text.partition("=")[0]) or parts_of([text]) != [text] or Path(text).exists()
            )
            layer, _, path = text.partition("=") if is_named else ("graph", "", text)
            by_layer.setdefault(layer, []).append(path)
        settings[key] = {
            name: flags.attach(one_or_several(paths)) for name, paths in by_layer.items()
        }
    flags.options = flags.options.for_other_tables()
    settings["remove_nodes"] = flags.attach(settings["remove_nodes"])
    settings["attributes"] = flags.attach(settings["attributes"], flags.options.changed())
    yield
    flags.warn_of_unused()


def features_as_source(settings: Settings) -> None:
    """Replace --features by the neighbours in each, as more positive sources."""
    features = settings.pop("features")
    options = SimilarityOptions.among(settings)
    names = ["neighbours", "id_column", "neighbour_search"]
    for name in names:
        del settings[name]
    if features is None:
        options.warn_unused(names, "there are no features")
    for view in features or []:
        settings["positive"].append(FeatureSource(view, options, name_of(view, "features")))


class _NoPandas:
    """PyArrow imports pandas if it can, which would add a third to the time of a small job."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the command line does without pandas", name=name)


@contextmanager
def without_pandas() -> Iterator[None]:
    sys.meta_path.insert(0, _NoPandas)
    try:
        yield
    finally:
        sys.meta_path.remove(_NoPandas)


@contextmanager
def connected(address: str | None) -> Iterator[DaskClient]:
    """Return a client of the scheduler, or None."""
    if address is None:
        with without_pandas():
            yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise missing_extra("--scheduler", "distributed", "dask") from error
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(
            f"cannot reach the Dask scheduler at {shown(address)}: {error}"
        ) from error
    with client:
        try:
            yield client
        except Exception as error:  # Dask has many ways to say so
            if client.status == "running" or isinstance(error, InputError | BackendError):
                raise
            raise BackendError(
                f"the Dask scheduler at {shown(address)} was lost: {error}"
            ) from None
