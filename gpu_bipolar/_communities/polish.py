"""Reassign nodes by a block model over the graph and every source (stochastic EM)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import ArrayModule, Floats, Int64s, Integers
from cpu_fallback.schedule import GOLDEN, derive_key, mix
from cpu_fallback.structures import CLASSES, Blend, Formula, Level, each_array
from gpu_bipolar._aggregation.totals import totals_of
from gpu_bipolar._common.progress import report
from gpu_bipolar._communities.block_model import TIE, Tally, fit, strengths
from gpu_bipolar._inputs.multiplex import Multiplex, Side

_WARM_UP = 48
_VOTES = 32


class Polished(NamedTuple):
    labels: Int64s
    confidence: Floats
    strengths: dict[str, float]


def _signed_layers(multiplex: Multiplex) -> Iterator[tuple[str, int, float, bool]]:
    """Yield name, layer, sign and whether it attracts, for each sign that a layer has."""
    for layer, own in enumerate(multiplex.layers):
        name, low, high = own.name, own.smallest, own.largest
        if low >= 0:
            yield name, layer, 1.0, own.role != "negative"
            continue
        if high > 0:
            yield f"{name} (positive)", layer, 1.0, True
        yield f"{name} (negative)", layer, -1.0, False


def _as_ties(multiplex: Multiplex, layer: int, sign: float, attracts: bool) -> Level:
    """Turn weights into counts of ties, whatever their unit.

    Square roots tame heavy tails, and the scale makes the variance equal the mean, as the
    Poisson model takes it to. Only attracting ties name communities that a node may join.
    """
    backend = multiplex.backend
    own = multiplex.layers[layer]
    side = Side(0, sign, abs(own.largest if sign > 0 else own.smallest) or 1.0)

    def evaluate(xp: ArrayModule, values: Sequence[Floats]) -> tuple[list[Floats], None]:
        value = side.of(xp, values)
        return [value if attracts else -value, xp.sqrt(value)], None

    pairs = backend.combine([multiplex.matrices[layer]], Formula(evaluate))
    squares, roots = (totals_of(backend, values).absolute for values in pairs.outputs)
    blend = Blend(0.0, TIE * roots / squares if squares else 0.0, 0.0, 0.0)
    return backend.quantise(pairs._replace(outputs=[*pairs.outputs, pairs.outputs[0][:0]]), blend)


def _stacked(xp: ArrayModule, levels: list[Level]) -> Level:
    """Put the layers' rows one under the other, with a column of degrees for each."""
    shifts = np.cumsum([0, *(len(level.targets) for level in levels[:-1])]).tolist()
    return Level(
        xp.concatenate([level.starts + at for level, at in zip(levels, shifts, strict=True)]),
        xp.concatenate([level.ends + at for level, at in zip(levels, shifts, strict=True)]),
        xp.concatenate([level.targets for level in levels]),
        xp.concatenate([level.weights for level in levels]),
        xp.ascontiguousarray(xp.concatenate([level.masses[:, :1] for level in levels], axis=1)),
    )


def _most_voted(votes: Integers, labels: Integers) -> tuple[Integers, Floats]:
    """Give each node's commonest label and its share; a tie keeps the node's first label."""
    best, top = labels.copy(), (votes == labels).sum(axis=0)
    unsure = np.flatnonzero(2 * top < len(votes))
    votes = votes[:, unsure]
    for vote in votes:
        support = (votes == vote).sum(axis=0)
        wins = support > top[unsure]
        best[unsure[wins]], top[unsure[wins]] = vote[wins], support[wins]
    return best, top / len(votes)


def polish(multiplex: Multiplex, start: Integers, pinned: Integers, seed: int) -> Polished:
    """Polish labels that are numbered by falling size."""
    backend, layers = multiplex.backend, list(_signed_layers(multiplex))
    names = [name for name, *_ in layers]
    if not len(start):
        return Polished(start, np.empty(0), dict.fromkeys(names, 0.0))
    stack = _stacked(backend.xp, [_as_ties(multiplex, *layer[1:]) for layer in layers])
    draw = backend.drawer(stack)
    count, labels = int(start.max()) + 1, start.astype(np.int32)
    empty = np.zeros((len(layers), count))
    tally = Tally(empty, empty, np.zeros((len(layers), CLASSES, CLASSES)))
    votes, learned = np.empty((_VOTES, len(start)), np.int32), np.zeros(len(layers))
    counters = np.arange(len(start), dtype=np.uint64) * GOLDEN

    def by_community(by_node: Integers, labels: Integers) -> Floats:
        return backend.download(backend.sum_masses(by_node, labels, count)).T / TIE

    for step in range(-_WARM_UP, _VOTES):
        report("polishing", f"step {_WARM_UP + step + 1}", _WARM_UP + step, _WARM_UP + _VOTES)
        key, current = derive_key(seed, _WARM_UP + step), backend.upload(labels)
        degrees = by_community(stack.masses, current)
        # At full weight from the start, size would empty small communities before their rates
        # are learned.
        prior_weight = min(1 + step / _WARM_UP, 1.0)
        model = fit(tally, np.bincount(labels, minlength=count), degrees, prior_weight)
        draws = draw(current, each_array(backend.upload, model), key)
        inside = by_community(draws.inside, current)
        tally = Tally(degrees, inside, backend.download(draws.blocks) / TIE)
        if step == -_WARM_UP:
            continue  # the first step only tallies
        drawn = backend.download(draws.labels)
        drawn[pinned] = labels[pinned]
        if step >= 0:
            votes[step] = drawn
            learned += strengths(tally) / _VOTES
        # Half of the nodes wait, or neighbours would keep trading places.
        labels = np.where(mix(counters + np.uint64(key + 1)) & np.uint64(1), drawn, labels)
    return Polished(*_most_voted(votes, start), dict(zip(names, learned.tolist(), strict=True)))
