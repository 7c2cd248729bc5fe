"""Passes over the nodes' labels. NumPy would first widen each array of them to 64 bits."""

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Int32s, Int64s
from cpu_fallback.numba_kernels.support import index, kernel


@kernel
def sum_masses(masses: Int64s, labels: Int32s, totals: Int64s) -> None:
    for column in range(masses.shape[1]):
        for node in range(len(labels)):
            totals[index(labels[node]), column] += masses[node, column]


@kernel
def rank_used(labels: Int32s, ranks: Int32s) -> int:
    """Number the labels that occur, and count them. `ranks` comes as zeros."""
    for node in range(len(labels)):
        ranks[index(labels[node])] = 1
    count = 0
    for label in range(len(ranks)):
        is_used = ranks[label]
        ranks[label] = count
        count += is_used
    return count


@kernel
def compose(coarser: Int32s, finer: Int32s, composed: Int32s) -> None:
    for node in range(len(finer)):
        composed[node] = coarser[index(finer[node])]


@kernel
def census(labels: Int32s, found: Int32s) -> None:
    for node in range(len(labels) - 1, -1, -1):
        found[0, index(labels[index(node)])] += 1
        found[1, index(labels[index(node)])] = node


@kernel
def penalty(totals: Int64s, b00: float, b01: float, b11: float, unit: float) -> int:
    total = 0
    width = totals.shape[1]
    for community in range(len(totals)):
        first = float(totals.flat[index(community * width)])
        term = b00 * (first * first)
        if b01 or b11:
            second = float(totals.flat[index(community * width + width - 1)])
            term = term + 2 * b01 * first * second + b11 * (second * second)
        total += int(np.rint(term * unit))
    return total


@kernel
def mark(labels: Int32s, is_used: Bools) -> None:
    """Several threads may do so at once. Writing only a change spares their cache lines."""
    for label in labels:
        if not is_used[index(label)]:
            is_used[index(label)] = True
