"""Estimate the rates of a degree-corrected block model for each layer.

A layer's weight between i and j has mean rate(c_i, c_j) d_i d_j / W. Every community has its
own inside rate, and the largest have a rate with each other. The rest share one class, so the
model stays linear in the number of communities.
"""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int64s, Integers
from cpu_fallback.contracts.polish import (
    CLASSES,
    EDGE_WEIGHT,
    GUMBEL,
    LOG_UNIT,
    MOST_PRIOR_EDGES,
    NAT,
    PENALISED_RATE,
    TINY_TOTAL,
    BlockModel,
    ModelForm,
    classes_of,
)
from cpu_fallback.contracts.rules import natural_log, ordered_sum


class Tally(NamedTuple):
    """The edges of one layer under one labelling."""

    degrees: Floats  # by community
    inside: Floats  # by community
    blocks: Floats  # between classes, inside edges included


class PooledRates(NamedTuple):
    total: float  # of the degrees
    within: float
    across: float


def pooled_rates(tally: Tally) -> PooledRates:
    """Return one rate inside and one across, each drawn toward 1 by a single edge."""
    total = max(ordered_sum(tally.degrees), TINY_TOTAL)
    chance = ordered_sum(tally.degrees**2) / total
    inside = ordered_sum(tally.inside)
    within = (inside + 1) / (chance + 1)
    across = (ordered_sum(tally.blocks) - inside + 1) / (total - chance + 1)
    return PooledRates(total, within, across)


def _sum_by_class(values: Floats) -> Floats:
    last = CLASSES - 1
    sums = np.zeros(CLASSES)
    sums[: len(values)] = values[:CLASSES]
    if len(values) > CLASSES:
        sums[last] = ordered_sum(values[last:])
    return sums


def _shrunk(seen: Floats, predicted: Floats, counted: int) -> Floats:
    """Return seen / predicted, drawn toward 1 as far as Poisson noise explains their gaps.

    `counted` says how many times each edge appears in a cell.
    """
    excess = ordered_sum((seen - predicted) ** 2 - counted * predicted)
    prior_edges = MOST_PRIOR_EDGES
    if excess > 0:
        prior_edges = min(max(counted * ordered_sum(predicted**2) / excess, 1.0), MOST_PRIOR_EDGES)
    return (seen + prior_edges) / (predicted + prior_edges)


def _inside_rates(tally: Tally, pooled: PooledRates) -> Floats:
    fractions = tally.degrees / pooled.total
    chance = tally.degrees * fractions
    rates = np.full(len(fractions), pooled.within)
    if pooled.across < 1:
        # Communities may have in common not a rate, but the share of edges that they keep inside.
        least_fraction = 1 / max(pooled.total, 1.0)
        sharing = pooled.across + (1 - pooled.across) / np.maximum(fractions, least_fraction)
        both = np.stack([rates, sharing])
        log_likelihoods = list(map(ordered_sum, tally.inside * natural_log(both) - both * chance))
        if log_likelihoods[1] > log_likelihoods[0]:
            rates = sharing
    return rates * _shrunk(tally.inside, rates * chance, 2)


def _class_rates(tally: Tally, pooled: PooledRates) -> Floats:
    fractions = tally.degrees / pooled.total
    class_fractions = _sum_by_class(fractions)
    outside = tally.blocks - np.diag(_sum_by_class(tally.inside))
    chance = pooled.total * np.outer(class_fractions, class_fractions)
    chance -= np.diag(_sum_by_class(tally.degrees * fractions))
    predicted = pooled.across * np.maximum(chance, 0)
    return pooled.across * _shrunk(np.maximum(outside, 0), predicted, 1)


def _fit_layer(
    tally: Tally, present: Floats, *, repels: bool, one_rate_across: bool
) -> tuple[Integers, Integers, Floats, Floats]:
    """Return one layer's part of a `BlockModel`, for communities of the `present` degrees."""
    pooled = pooled_rates(tally)
    # If more of its pairs lie inside than by chance, each costs a nat, as in detect's score.
    is_penalised = repels and pooled.within > pooled.across
    if is_penalised:
        across = 1.0
        inside_rates = np.full(len(present), PENALISED_RATE)
    else:
        across = pooled.across
        inside_rates = _inside_rates(tally, pooled)
    if is_penalised or one_rate_across:
        between = np.full((CLASSES, CLASSES), across)
    else:
        between = _class_rates(tally, pooled)

    classes = classes_of(len(present), ModelForm(one_rate_across))
    fractions = present / max(ordered_sum(present), TINY_TOTAL)
    expected = (between * _sum_by_class(fractions)).cumsum(axis=1)[classes, -1]
    expected += (inside_rates - between[classes, classes]) * fractions
    logs = np.rint(LOG_UNIT * natural_log(np.append(between, inside_rates))).astype(np.int64)
    between_logs = logs[: between.size].reshape(between.shape)
    bonus = logs[between.size :] - between_logs[classes, classes]
    # The node's own degree is in its community's share, but it has no edge to itself.
    self_rate = (inside_rates - across) / (pooled.total * EDGE_WEIGHT)
    return between_logs, bonus, expected * LOG_UNIT, self_rate * LOG_UNIT


def log_sizes(sizes: Integers) -> Floats:
    return natural_log(np.maximum(sizes, 1.0))


def size_prior(logs_of_sizes: Floats, weight: float) -> Floats:
    """Return the log prior of joining each community, at some fraction of its full weight."""
    return np.rint(weight * NAT * logs_of_sizes)


def fit(
    tallies: list[Tally], degrees: Floats, form: ModelForm, prior: Floats, likely: Int64s
) -> BlockModel:
    """Take the rates from the last tallies, for communities of these degrees in each layer."""
    layers = [
        _fit_layer(
            tally, present, repels=at in form.repelling, one_rate_across=form.one_rate_across
        )
        for at, (tally, present) in enumerate(zip(tallies, degrees, strict=True))
    ]
    between, bonus, expected, self_rate = map(np.array, zip(*layers, strict=True))
    classes = classes_of(len(prior), form)
    return BlockModel(classes, between, bonus, expected, self_rate, prior, GUMBEL, likely)
