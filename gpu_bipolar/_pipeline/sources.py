"""Flatten the graph and the sources that a call names into one list."""

from collections.abc import Iterator, Mapping

import numpy as np

from gpu_bipolar._association.results import AssociatedGraph
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike, SourcesLike, is_frame, is_record_array
from gpu_bipolar._features.similarity import FeatureSource
from gpu_bipolar._inputs.multiplex import NO_GRAPH, Role, Source
from gpu_bipolar._io.options import name_of
from gpu_bipolar._io.several import may_name_files
from gpu_bipolar.measures._base import BipolarMeasure, Measure


def _is_one_source(given: SourcesLike) -> bool:
    """Return whether a list holds the rows of one matrix or edge list, rather than sources."""
    if type(given) not in (list, tuple):
        return True
    first = given[0] if given else None
    if isinstance(first, Mapping):  # records, or else dicts of columns
        return all(cell is None or np.isscalar(cell) for cell in first.values())
    if not (isinstance(first, list | tuple) and first):
        return False
    return np.isscalar(first[-1]) or isinstance(first[-1], Mapping)  # an edge's attributes


def _is_column(value: object) -> bool:
    """Return whether a dict's value is a flat list of ids or numbers, which no source is."""
    if isinstance(value, list | tuple | range):
        return bool(value) and np.isscalar(value[0]) and not may_name_files(value)
    is_flat = len(getattr(value, "shape", ())) == 1 or hasattr(value, "null_count")
    has_pairs = getattr(getattr(value, "index", value), "nlevels", 1) > 1
    return is_flat and not (has_pairs or is_frame(value) or is_record_array(value))


def is_by_name(given: SourcesLike) -> bool:
    """Return whether it is a dict of sources, rather than one source as a dict of columns."""
    if not isinstance(given, Mapping):
        return False
    return not (len(given) > 1 and all(map(_is_column, given.values())))


def _named(role: str, given: SourcesLike) -> Iterator[tuple[str, GraphLike]]:
    if is_by_name(given):
        yield from ((str(name), source) for name, source in given.items())
    elif given is not None:
        for number, source in enumerate([given] if _is_one_source(given) else given):
            given_name = None
            if isinstance(source, Measure):
                given_name = source._name
            elif isinstance(source, FeatureSource):
                given_name = source.name
            yield given_name or name_of(source, f"{role}[{number}]"), source


def list_sources(graph: GraphLike, by_role: Mapping[Role, SourcesLike]) -> list[Source]:
    """Flatten the arguments to sources with distinct names; the graph comes first."""
    sources = [Source("graph", NO_GRAPH if graph is None else name_of(graph, "graph"), graph)]
    for role, given in by_role.items():
        for name, data in _named(role, given):
            if not isinstance(data, BipolarMeasure):
                sources.append(Source(role, name, data))
            elif role == "signed":
                sources.append(Source("positive", f"{name} (positive)", data.positive))
                sources.append(Source("negative", f"{name} (negative)", data.negative))
            else:
                raise InputError(
                    f"{name} is a BipolarMeasure, which has both sides; pass it in `signed`"
                )
    for at, (role, name, data) in enumerate(sources):
        if isinstance(data, Measure | AssociatedGraph) and role not in ("positive", "negative"):
            raise InputError(f"{name} is a measure; pass it in `positive` or `negative`")
        if any(name == earlier.name for earlier in sources[:at]):
            sources[at] = Source(role, f"{name} ({at})", data)
    if sum(source.name.startswith("standard input") for source in sources) > 1:
        raise InputError("standard input can be read only once; give the other inputs as files")
    return sources


def _as_sources(given: SourcesLike) -> SourcesLike:
    """Take a list of tuples as pairs, also where their ids are tuples, as those of a grid are."""
    if isinstance(given, list) and given and type(given[0]) is tuple:  # `Unread` is a tuple too.
        return [given]
    return given


def list_pairs(by_role: Mapping[Role, SourcesLike]) -> list[Source]:
    """Flatten `must_link` and `cannot_link`. Each may be a source, or several."""
    return [
        Source(role, name.replace(f"{role}[0]", role), data)
        for role, given in by_role.items()
        for name, data in _named(role, _as_sources(given))
    ]
