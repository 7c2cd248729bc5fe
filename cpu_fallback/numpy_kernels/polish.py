"""One step of the block model in NumPy."""

import numpy as np

from cpu_fallback.arrays import Integers
from cpu_fallback.rows import best_of_rows, neighbourhoods, offsets_of, pieces, sum_by_pair
from cpu_fallback.schedule import GOLDEN, mix
from cpu_fallback.structures import CLASSES, NOISE_BITS, BlockModel, Draws, Level


def _draw_nodes(
    stack: Level, labels: Integers, model: BlockModel, key: int, nodes: Integers, draws: Draws
) -> None:
    homes = labels[nodes]
    by_class = np.zeros((len(nodes), CLASSES), np.int64)
    # A node may always stay.
    entries = [(np.arange(len(nodes)), homes, np.zeros_like(nodes), np.ones(len(nodes), bool))]
    for layer in range(len(model.bonus)):
        owners, neighbours, weights, edges = neighbourhoods(stack, nodes + layer * len(labels))
        apart = neighbours != nodes[owners]
        owners, met, weights = owners[apart], labels[neighbours[apart]], weights[apart]
        entries.append((owners, met, weights * model.bonus[layer, met], edges[apart]))
        links = np.zeros_like(by_class)
        np.add.at(links.reshape(-1), owners * CLASSES + model.classes[met], weights)
        by_class += links @ model.between[layer]
        np.add.at(draws.blocks[layer], model.classes[homes], links)
        np.add.at(draws.inside[:, layer], nodes[owners], weights * (met == homes[owners]))
    owners, options, bonuses, edges = sum_by_pair(*map(np.concatenate, zip(*entries, strict=True)))
    owners, options, bonuses = owners[edges], options[edges], bonuses[edges]
    pairs = ((nodes[owners] << 32) | options).astype(np.uint64)
    luck = mix(pairs * GOLDEN + np.uint64(key)) >> np.uint64(64 - NOISE_BITS)
    scores = (bonuses + by_class[owners, model.classes[options]]) + model.prior[options]
    scores += model.noise[luck]
    for layer in range(len(model.bonus)):
        degrees = stack.masses[nodes[owners], layer].astype(float)
        own = np.where(options == homes[owners], model.own[layer, options], 0.0)
        scores -= degrees * (model.expected[layer, options] - degrees * own)
    draws.labels[nodes] = options[best_of_rows(owners, scores)]


def new_draws(stack: Level) -> Draws:
    size, layers = stack.masses.shape
    blocks = np.zeros((layers, CLASSES, CLASSES), np.int64)
    return Draws(np.empty(size, np.int32), np.zeros((size, layers), np.int64), blocks)


def draw(stack: Level, labels: Integers, model: BlockModel, key: int) -> Draws:
    draws = new_draws(stack)
    lengths = (stack.ends - stack.starts).reshape(stack.masses.shape[::-1]).sum(axis=0)
    for first, last in pieces(offsets_of(lengths + CLASSES)):
        _draw_nodes(stack, labels, model, key, np.arange(first, last), draws)
    return draws
