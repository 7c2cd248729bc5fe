"""One step of the block model, shared among threads. The NumPy kernel states it plainly."""

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Int64s
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import CLASSES, NOISE_BITS, SETTLED, BlockModel, Draws
from cpu_fallback.contracts.schedule import GOLDEN
from cpu_fallback.numba_kernels.support import (
    FALSE,
    NEXT_TASK,
    atomic_add,
    helper,
    index,
    kernel,
    mix,
    prefetch,
)
from cpu_fallback.numba_kernels.table import EDGE, USED, Table, neighbour_of, weight_mask

# Origin: a guess. It changes no result.
NODES_A_TASK = 256


@helper
def _gather(
    stack: Level,
    labels: Int32s,
    model: BlockModel,
    node: int,
    place: int,
    draws: Draws,
    table: Table,
    scratch: Int64s,
) -> int:
    """Fill the table with bonuses and scratch[1] with scores by class."""
    home = labels[node]
    count = 1
    mask = weight_mask(stack)
    table.found[0] = home
    table.cells[home] = USED | EDGE
    for layer in range(len(model.bonus)):
        row = layer * len(labels) + node
        for entry in range(stack.starts[row], stack.ends[row]):
            ahead = min(entry + 16, len(stack.targets) - 1)
            prefetch(labels, neighbour_of(stack.targets[index(ahead)], FALSE))
            target = stack.targets[index(entry)]
            weight = stack.weights[index(entry) & mask]
            if neighbour_of(target, FALSE) == index(node):
                continue
            met = index(labels[neighbour_of(target, FALSE)])
            cell = table.cells[met]
            table.found[index(count)] = met
            count += 1 - (cell & USED)
            cell += (weight * model.bonus[layer, met]) << 2
            table.cells[met] = cell | USED | (EDGE & ~(target >> 31))
            scratch[0, index(model.classes[met])] += weight
            draws.inside[place, layer] += weight * (met == index(home))
        for kind in range(CLASSES):
            links = scratch[0, kind]
            if links != 0:
                scratch[0, kind] = 0
                draws.blocks[layer, model.classes[home], kind] += links
                for other in range(CLASSES):
                    scratch[1, other] += links * model.between[layer, kind, other]
    return count


@helper
def _open_all(communities: int, table: Table, count: int) -> int:
    for option in range(communities):
        table.found[count] = option
        count += 1 - (table.cells[option] & USED)
        table.cells[option] |= USED | EDGE
    return count


@kernel
def draw_nodes(
    stack: Level,
    traits: Level,
    nodes: Int32s,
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
        first = atomic_add(counters, NEXT_TASK, NODES_A_TASK)
        if first >= len(nodes):
            break
        for place in range(first, min(first + NODES_A_TASK, len(nodes))):
            node = int(np.int64(nodes[place]))
            count = _gather(stack, labels, model, node, place, draws, table, scratch)
            first_trait = last_trait = 0
            if len(traits.starts):
                first_trait = traits.starts[node]
                last_trait = traits.ends[node]
            if last_trait > first_trait and len(model.prior) <= CLASSES:
                count = _open_all(len(model.prior), table, count)
            choice = np.int64(0)
            top = -np.inf
            staying = 0.0
            rival = -np.inf
            for position in range(count):
                option = np.int64(table.found[position])
                cell = table.cells[option]
                table.cells[option] = 0
                if not cell & EDGE:
                    continue
                at_home = option == labels[node]
                support = (cell >> 2) + scratch[1, model.classes[option]]
                for entry in range(first_trait, last_trait):
                    trait = index(traits.targets[index(entry)])
                    likely = model.likely[trait, index(option), index(at_home)]
                    support += traits.weights[index(entry)] * likely
                score = support + model.prior[option]
                for layer in range(len(model.bonus)):
                    degree = float(stack.masses[node, layer])
                    self_rate = model.self_rate[layer, option] if at_home else 0.0
                    score -= degree * (model.expected[layer, option] - degree * self_rate)
                if at_home:
                    staying = score
                else:
                    rival = max(rival, score)
                random_bits = mix(index((node << 32) | option) * GOLDEN + index(key))
                score += model.noise[random_bits >> index(64 - NOISE_BITS)]
                if score > top or (score == top and option < choice):
                    choice = option
                    top = score
            draws.labels[place] = choice
            draws.settled[place] = staying - SETTLED > rival
            for kind in range(CLASSES):
                scratch[1, kind] = 0
