"""One step of the block model in NumPy."""

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import CLASSES, NOISE_BITS, SETTLED, BlockModel, Draws
from cpu_fallback.contracts.rules import GOLDEN, mix
from cpu_fallback.rows import (
    best_of_rows,
    neighbourhoods,
    offsets_of,
    pieces,
    run_starts,
    segment_sums,
    sum_by_pair,
)


def _trait_scores(
    traits: Level, model: BlockModel, nodes: Integers, options: Integers, at_home: Bools
) -> Int64s:
    """Score the traits of each node under the community beside it."""
    owners, held, weights, _ = neighbourhoods(traits, nodes)
    cells = held * (2 * len(model.prior)) + (2 * options + at_home)[owners]
    lengths = traits.ends[nodes] - traits.starts[nodes]
    return segment_sums(weights * model.likely.take(cells), offsets_of(lengths))


def _draw_nodes(
    stack: Level,
    traits: Level,
    labels: Int32s,
    model: BlockModel,
    key: int,
    nodes: Integers,
    draws: Draws,
) -> None:
    """Score each node's options as `BlockModel` says, add noise, and take the best."""
    homes = labels[nodes]
    by_class = np.zeros((len(nodes), CLASSES), np.int64)
    # A node may always stay.
    owners = np.arange(len(nodes))
    options = homes
    entries = [(owners, options, np.zeros_like(owners), np.ones(len(owners), bool))]
    for layer in range(len(model.bonus)):
        owners, neighbours, weights, edges = neighbourhoods(stack, nodes + layer * len(labels))
        apart = neighbours != nodes[owners]
        owners = owners[apart]
        met = labels[neighbours[apart]]
        weights = weights[apart]
        entries.append((owners, met, weights * model.bonus[layer, met], edges[apart]))
        links = np.zeros_like(by_class)
        np.add.at(links.reshape(-1), owners * CLASSES + model.classes[met], weights)
        by_class += links @ model.between[layer]
        np.add.at(draws.blocks[layer], model.classes[homes], links)
        np.add.at(draws.inside[:, layer], owners, weights * (met == homes[owners]))
    owners, options, support, edges = sum_by_pair(*map(np.concatenate, zip(*entries, strict=True)))
    owners = owners[edges]
    options = options[edges]
    support = support[edges]
    at_home = options == homes[owners]
    support += by_class[owners, model.classes[options]]
    if traits.size:
        support += _trait_scores(traits, model, nodes[owners], options, at_home)
    scores = support + model.prior[options]
    for layer in range(len(model.bonus)):
        degrees = stack.masses[nodes[owners], layer].astype(float)
        self_rate = np.where(at_home, model.self_rate[layer, options], 0.0)
        scores -= degrees * (model.expected[layer, options] - degrees * self_rate)
    rivals = np.maximum.reduceat(np.where(at_home, -np.inf, scores), run_starts(owners))
    draws.settled[:] = scores[at_home] - SETTLED > rivals
    pairs = ((nodes[owners] << 32) | options).astype(np.uint64)
    random_bits = mix(pairs * GOLDEN + np.uint64(key)) >> np.uint64(64 - NOISE_BITS)
    draws.labels[:] = options[best_of_rows(owners, scores + model.noise[random_bits])]


def new_draws(stack: Level, count: int) -> Draws:
    layers = stack.masses.shape[1]
    return Draws(
        np.empty(count, np.int32),
        np.empty(count, np.uint8),
        np.zeros((count, layers), np.int64),
        np.zeros((layers, CLASSES, CLASSES), np.int64),
    )


def draw(
    stack: Level, traits: Level, nodes: Int32s, labels: Int32s, model: BlockModel, key: int
) -> Draws:
    draws = new_draws(stack, len(nodes))
    rows = nodes + len(labels) * np.arange(stack.masses.shape[1])[:, None]
    work = (stack.ends[rows] - stack.starts[rows]).sum(axis=0) + CLASSES
    if traits.size:
        work += (traits.ends[nodes] - traits.starts[nodes]) * np.minimum(work, len(model.prior))
    for first, last in pieces(offsets_of(work)):
        span = slice(first, last)
        piece = Draws(draws.labels[span], draws.settled[span], draws.inside[span], draws.blocks)
        _draw_nodes(stack, traits, labels, model, key, nodes[span].astype(np.int64), piece)
    return draws
