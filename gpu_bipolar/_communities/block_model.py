"""Estimate the rates of a degree-corrected block model for each layer.

A layer's weight between i and j has mean rate(c_i, c_j) d_i d_j / W. Every community has its
own inside rate, and the largest have a rate with each other. The rest share one class, so the
model stays linear in the number of communities.
"""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int64s, Integers
from cpu_fallback.contracts.polish import CLASSES, LOG_UNIT, NAT, NOISE_BITS, TIE_WEIGHT, BlockModel

# Adding Gumbel noise to scores and taking the best is a draw in proportion to their exponentials.
_QUANTILES = (np.arange(1 << NOISE_BITS) + 0.5) / (1 << NOISE_BITS)
_GUMBEL = np.rint(-NAT * np.log(-np.log(_QUANTILES)))
_TINY = 1e-9  # stands for a total of zero, in a divisor
_MOST_PRIOR_TIES = 1e12  # stands for infinitely many


class Tally(NamedTuple):
    """Ties of each layer under one labelling. The first axis is the layer."""

    degrees: Floats  # by community
    inside: Floats  # by community
    blocks: Floats  # between classes, inside ties included


class ModelForm(NamedTuple):
    """Limits on the rates that the model may learn."""

    # Without rates between classes, ties between two halves of a group pull them together again.
    one_rate_across: bool = False
    repelling: tuple[int, ...] = ()  # layers whose ties may never count for a community


FREE_FORM = ModelForm()


def classes_of(sizes: Integers) -> Integers:
    """Class communities that are numbered by falling size."""
    return np.minimum(np.arange(len(sizes)), CLASSES - 1).astype(np.int32)


def _pooled_rates(degrees: Floats, inside: Floats, seen: float) -> tuple[float, float]:
    """Give one rate inside and one across, each drawn toward 1 by a single tie."""
    total = max(degrees.sum(), _TINY)
    chance = (degrees**2).sum() / total
    return (inside.sum() + 1) / (chance + 1), (seen - inside.sum() + 1) / (total - chance + 1)


def strengths(tally: Tally) -> Floats:
    """Give each layer's log ratio of the rates inside and across."""
    rates = np.array(
        [
            _pooled_rates(degrees, inside, blocks.sum())
            for degrees, inside, blocks in zip(*tally, strict=True)
        ]
    )
    return np.log(rates[:, 0] / rates[:, 1])


def _shrunk(seen: Floats, predicted: Floats, counted: int) -> Floats:
    """Give seen / predicted, drawn toward 1 as far as Poisson noise explains their gaps.

    `counted` says how many times each tie appears in a cell.
    """
    excess = ((seen - predicted) ** 2 - counted * predicted).sum()
    prior_ties = _MOST_PRIOR_TIES
    if excess > 0:
        prior_ties = min(max(counted * (predicted**2).sum() / excess, 1.0), _MOST_PRIOR_TIES)
    return (seen + prior_ties) / (predicted + prior_ties)


def _rates(
    tally: Tally, layer: int, classes: Integers, form: ModelForm
) -> tuple[Floats, Floats, float]:
    """Give one layer's rates: inside each community, between the classes, and across in all."""
    degrees, inside, blocks = (field[layer] for field in tally)
    total = max(degrees.sum(), _TINY)
    fractions = degrees / total
    within, across = _pooled_rates(degrees, inside, blocks.sum())
    if layer in form.repelling and within > across:
        # More of its pairs lie inside than by chance: each costs a nat, as in detect's score.
        return np.full(len(fractions), np.exp(-1)), np.ones((CLASSES, CLASSES)), 1.0
    chance = degrees * fractions
    pooled = np.full(len(fractions), within)
    if across < 1:
        # Communities may have in common not a rate, but the share of ties that they keep inside.
        sharing = across + (1 - across) / np.maximum(fractions, 1 / max(total, 1.0))
        pooled = max(
            pooled, sharing, key=lambda rate: (inside * np.log(rate) - rate * chance).sum()
        )
    inside_rates = pooled * _shrunk(inside, pooled * chance, 2)
    if form.one_rate_across:
        return inside_rates, np.full((CLASSES, CLASSES), across), across

    class_fractions = np.bincount(classes, fractions, CLASSES)
    outside = blocks - np.diag(np.bincount(classes, inside, CLASSES))
    predicted = total * np.outer(class_fractions, class_fractions)
    predicted -= np.diag(np.bincount(classes, chance, CLASSES))
    between = across * _shrunk(np.maximum(outside, 0), across * np.maximum(predicted, 0), 1)
    return inside_rates, between, across


def _fit_layer(
    tally: Tally, layer: int, present: Floats, classes: Integers, form: ModelForm
) -> tuple[Integers, Integers, Floats, Floats]:
    """Give one layer's part of a `BlockModel`, for communities of the `present` degrees."""
    inside_rates, between, across = _rates(tally, layer, classes, form)
    total = max(tally.degrees[layer].sum(), _TINY)
    gap = inside_rates - between[classes, classes]
    logs = np.rint(LOG_UNIT * np.log(between))
    bonus = np.rint(LOG_UNIT * np.log(inside_rates)) - logs[classes, classes]
    present = present / max(present.sum(), _TINY)
    expected = (between * np.bincount(classes, present, CLASSES)).sum(axis=1)[classes]
    expected += gap * present
    # The node's own degree is in its community's share, but it has no tie with itself.
    correction = (inside_rates - across) / (total * TIE_WEIGHT)
    return (
        logs.astype(np.int64),
        bonus.astype(np.int64),
        expected * LOG_UNIT,
        correction * LOG_UNIT,
    )


def size_prior(sizes: Integers, weight: float) -> Floats:
    """Give the log prior of joining each community, at some fraction of its full weight."""
    return np.rint(weight * NAT * np.log(np.maximum(sizes, 1)))


def fit(
    tally: Tally, sizes: Integers, degrees: Floats, likely: Int64s, form: ModelForm
) -> BlockModel:
    """Take the rates from the last tally, for communities of the present sizes and degrees."""
    classes = classes_of(sizes)
    layers = [_fit_layer(tally, at, present, classes, form) for at, present in enumerate(degrees)]
    between, bonus, expected, self_rate = map(np.array, zip(*layers, strict=True))
    return BlockModel(
        classes, between, bonus, expected, self_rate, size_prior(sizes, 1), _GUMBEL, likely
    )
