"""Write the call that repeats a run. Data that was in memory appears as a variable."""

import keyword
import re
from collections.abc import Mapping, Sequence

from gpu_bipolar._common.declaration import call_text
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._features.similarity import FeatureSource
from gpu_bipolar._inputs.multiplex import Source
from gpu_bipolar._io.options import paths_text, unwrapped


def _variable(name: str) -> str:
    word = re.sub(r"\W+", "_", name).strip("_")
    if word.isidentifier() and not keyword.iskeyword(word):
        return word
    return f"data_{word}"


def _data_text(name: str, data: GraphLike, reader: str = "gb.read") -> str:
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
    arguments = [_data_text(graph.name, graph.data)]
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
