"""One step of the block model, shared among threads. The NumPy kernel states it plainly."""

import numpy as np

from cpu_fallback.arrays import Int32s, Int64s
from cpu_fallback.numba_kernels.support import (
    NEXT_TASK,
    atomic_add,
    helper,
    index,
    kernel,
    mix,
    prefetch,
)
from cpu_fallback.numba_kernels.table import EDGE, USED, Table, neighbour_of
from cpu_fallback.schedule import GOLDEN
from cpu_fallback.structures import CLASSES, NOISE_BITS, BlockModel, Draws, Level

_NODES_A_TASK = 256


@helper
def _gather(
    stack: Level,
    labels: Int32s,
    model: BlockModel,
    node: int,
    draws: Draws,
    table: Table,
    scratch: Int64s,
) -> int:
    """Fill the table with bonuses and scratch[1] with scores by class."""
    home, count = labels[node], 1
    table.found[0], table.cells[home] = home, USED | EDGE
    for layer in range(len(model.bonus)):
        row = layer * len(labels) + node
        for entry in range(stack.starts[row], stack.ends[row]):
            ahead = min(entry + 16, len(stack.targets) - 1)
            prefetch(labels, neighbour_of(stack.targets[index(ahead)]))
            target, weight = stack.targets[index(entry)], stack.weights[index(entry)]
            if neighbour_of(target) == index(node):
                continue
            met = index(labels[neighbour_of(target)])
            cell = table.cells[met]
            table.found[index(count)] = met
            count += 1 - (cell & USED)
            cell += (weight * model.bonus[layer, met]) << 2
            table.cells[met] = cell | USED | (EDGE & ~(target >> 31))
            scratch[0, index(model.classes[met])] += weight
            draws.inside[node, layer] += weight * (met == index(home))
        for kind in range(CLASSES):
            links = scratch[0, kind]
            if links != 0:
                scratch[0, kind] = 0
                draws.blocks[layer, model.classes[home], kind] += links
                for other in range(CLASSES):
                    scratch[1, other] += links * model.between[layer, kind, other]
    return count


@kernel
def draw_nodes(
    stack: Level,
    labels: Int32s,
    model: BlockModel,
    key: int,
    counters: Int64s,
    draws: Draws,
    table: Table,
    scratch: Int64s,
) -> None:
    """Take ranges of nodes until none is left. `draws.blocks` is this thread's own."""
    while True:
        first = atomic_add(counters, NEXT_TASK, _NODES_A_TASK)
        if first >= len(labels):
            break
        for node in range(first, min(first + _NODES_A_TASK, len(labels))):
            choice, top = np.int64(0), -np.inf
            for position in range(_gather(stack, labels, model, node, draws, table, scratch)):
                option = np.int64(table.found[position])
                cell = table.cells[option]
                table.cells[option] = 0
                if not cell & EDGE:
                    continue
                luck = mix(index((node << 32) | option) * GOLDEN + index(key))
                score = ((cell >> 2) + scratch[1, model.classes[option]]) + model.prior[option]
                score += model.noise[luck >> index(64 - NOISE_BITS)]
                for layer in range(len(model.bonus)):
                    degree = float(stack.masses[node, layer])
                    own = model.own[layer, option] if option == labels[node] else 0.0
                    score -= degree * (model.expected[layer, option] - degree * own)
                if score > top or (score == top and option < choice):
                    choice, top = option, score
            draws.labels[node] = choice
            for kind in range(CLASSES):
                scratch[1, kind] = 0
