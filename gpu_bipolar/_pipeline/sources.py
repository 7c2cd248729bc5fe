"""Collect the graph and the sources that a call names into one dataset."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.scipy_csr import from_scipy
from cpu_fallback.structures import Array
from gpu_bipolar._api.shapley import AssociatedGraph
from gpu_bipolar._association.analysis import (
    SAMPLE,
    Analysis,
    ShapleyOptions,
    distinct_pairs,
    symmetric_matrix,
)
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.network import Network, pairs_of
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.align import Dataset, Layer, align, make_layer
from gpu_bipolar._io.load import load_network, name_of
from gpu_bipolar.measures._base import BipolarMeasure, Measure

_DENSE_WORK = 1 << 21  # pairs of a measure that are all evaluated: about 2,000 players


class Source(NamedTuple):
    role: str
    name: str
    data: Any


def _is_one_source(given: Any) -> bool:
    """Tell the rows of one matrix or edge list from a list of sources."""
    if type(given) not in (list, tuple):
        return True
    first = given[0] if given else None
    return isinstance(first, list | tuple) and bool(first) and np.isscalar(first[-1])


def _named(role: str, given: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(given, Mapping):
        yield from ((str(name), source) for name, source in given.items())
    elif given is not None:
        for number, source in enumerate([given] if _is_one_source(given) else given):
            own = source._name if isinstance(source, Measure) else None
            yield own or name_of(source, f"{role}[{number}]"), source


def list_sources(graph: Any, by_role: Mapping[str, Any]) -> list[Source]:
    """Flatten the arguments to sources with distinct names; the graph comes first."""
    sources = [Source("graph", name_of(graph, "graph"), graph)]
    for role, given in by_role.items():
        for name, data in _named(role, given):
            if not isinstance(data, BipolarMeasure):
                sources.append(Source(role, name, data))
            elif role == "signed":
                sides = ("positive", "negative")
                sources += [Source(side, f"{name} ({side})", getattr(data, side)) for side in sides]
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


def _scaled_network(name: str, matrix: Any, measure: Measure) -> Network:
    """D shrinks as n grows, so F is divided by its maximum."""
    entries = from_scipy(matrix)
    entries = entries._replace(values=entries.values / (entries.values.max(initial=0) or 1))
    return Network(name, entries, measure._ids, _is_matrix=True, _from_text=measure._from_text)


def _load(source: Source) -> Network:
    """Load a source; a measure holds its place with its players and no entries."""
    _, name, data = source
    if isinstance(data, AssociatedGraph):
        return _scaled_network(name, data.matrix, data._measure)
    if isinstance(data, Measure):
        return _scaled_network(name, symmetric_matrix(data.n, *[np.empty(0)] * 3), data)
    return replace(load_network(data, name), name=name)


def _stored_pairs(layers: list[Layer], positions: Array, size: int) -> tuple[Array, Array]:
    """Give the pairs of players that some layer stores."""
    players = np.full(size, -1, np.int32)
    players[positions] = np.arange(len(positions))
    ends = []
    for layer in layers:
        rows, columns, weights = pairs_of(layer.matrix)
        rows, columns = players[rows], players[columns]
        kept = (rows >= 0) & (columns >= 0) & (weights != 0)
        ends.append((rows[kept], columns[kept]))
    return distinct_pairs(*map(np.concatenate, zip(*ends, strict=True)))


def _is_too_dense(analysis: Analysis) -> bool:
    players, stored = analysis.measure.n, analysis.sparse_pairs
    if stored is not None:
        return stored > 64 * _DENSE_WORK
    general = analysis.method == SAMPLE and not len(analysis.measure._game().weights)
    return players * (players - 1) // 2 * (1 + general * players // 8) > _DENSE_WORK


@dataclass
class Collector:
    """Loads sources, and turns measures into matrices."""

    symmetrize: str
    placement: Placement = field(default_factory=Placement)
    shapley: ShapleyOptions = field(default_factory=ShapleyOptions)
    checkpoint: Checkpoint = field(default_factory=lambda: Checkpoint(None, ""))

    def collect(self, sources: list[Source]) -> Dataset:
        networks = list(map(_load, sources))
        with timed("align"):
            roles = [source.role for source in sources]
            dataset, positions = align(
                networks[0], list(zip(roles[1:], networks[1:], strict=True)), self.symmetrize
            )
        analyses = {
            at: Analysis(data, name, self.shapley, self.placement, self.checkpoint, f"source{at}")
            for at, (_, name, data) in enumerate(sources)
            if isinstance(data, Measure)
        }
        if not analyses and (unused := self.shapley.changed()):
            warn(f"{', '.join(unused)} had no effect: no source is a measure")
        size = len(dataset.nodes)
        # Measures that are too dense come last, and all see the same other layers.
        layers = None
        too_dense = {at: _is_too_dense(analysis) for at, analysis in analyses.items()}
        for at, analysis in sorted(analyses.items(), key=lambda item: too_dense[item[0]]):
            if too_dense[at]:
                layers = layers or list(dataset.layers)
                firsts, seconds, known = *_stored_pairs(layers, positions[at - 1], size), None
                warn(
                    f"{analysis.name}: F is dense on {analysis.measure.n:,} players, so it is "
                    f"evaluated only on the {len(firsts):,} pairs of the graph and other sources"
                )
            else:
                firsts, seconds, known = analysis.all_pairs()
            computed = analysis.associate(firsts, seconds, known)
            matrix = symmetric_matrix(analysis.measure.n, firsts, seconds, computed.values)
            network = _scaled_network(analysis.name, matrix, sources[at].data)
            dataset.layers[at] = make_layer(network, roles[at], positions[at - 1], size, "mean")
            drawn = f", {computed.samples:,} permutations" if computed.samples else ""
            dataset.notes.append(
                f"{analysis.name}: F on {len(firsts):,} pairs by {computed.method}{drawn}"
            )
        return dataset
