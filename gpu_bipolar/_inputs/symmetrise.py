"""Checked, symmetric layers on a backend."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.protocol import Backend
from cpu_fallback.structures import Array, Csr, Facts, Formula
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.network import check_weights, pairs_of
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.align import ADDING_RULES, Dataset, Layer, examples

# Beyond these, the factor that turns weights into integers could overflow.
_SMALLEST_PEAK, _LARGEST_PEAK = 1e-200, 1e200

_RULES = {
    "mean": Formula(lambda xp, x: ([x[0] * 0.5 + x[1] * 0.5], None)),
    "sum": Formula(lambda xp, x: ([x[0] + x[1]], None)),
    "undirected": Formula(lambda xp, x: ([x[0] + x[1]], None)),
    "max": Formula(lambda xp, x: ([xp.maximum(x[0], x[1])], None)),
    "min": Formula(lambda xp, x: ([xp.minimum(x[0], x[1])], None)),
    # fmin and fmax pass over the NaN of a direction that is not listed.
    "listed": Formula(
        lambda xp, x: ([xp.fmin(x[0], x[1]) * 0.5 + xp.fmax(x[0], x[1]) * 0.5], None), np.nan
    ),
}
_RULE_NOTES = {
    "mean": "made symmetric as (X + Xᵀ)/2",
    "sum": "both directions of a pair were added",
    "undirected": "undirected, with parallel edges added",
    "max": "each pair took the larger of its two directions",
    "min": "each pair took the smaller of its two directions",
    "listed": "one-way pairs kept their weight, two-way pairs took the mean",
}


@dataclass(frozen=True)
class Side:
    """The positive or the negative values of one layer, as a relation in [0, 1]."""

    layer: int
    sign: float
    divisor: float
    mixed: bool = True  # the layer may have values of the other sign

    def of(self, xp: Any, values: Any) -> Array:
        value = values[self.layer]
        if self.mixed:
            value = xp.maximum(value if self.sign > 0 else -value, 0.0)
        return value if self.divisor == 1 else value / self.divisor


@dataclass
class Evidence:
    """Every layer, symmetric, where the kernels run. The graph comes first."""

    backend: Backend
    names: list[str]
    roles: list[str]
    matrices: list[Csr]
    extremes: list[tuple[float, float]]
    notes: list[str]

    def side(self, layer: int, sign: float) -> Side:
        peak = self.extremes[layer][1] if sign > 0 else -self.extremes[layer][0]
        # The graph's unit is arbitrary, while a source within [0, 1] is taken as given.
        divisor = peak if peak > (1 if layer else 0) else 1.0
        return Side(layer, sign, divisor, mixed=sign < 0 or self.extremes[layer][0] < 0)

    def sides(self, role: str) -> list[Side]:
        """List the sources of one role, then that side of each signed source."""
        return [
            self.side(layer, -1.0 if (own, role) == ("signed", "negative") else 1.0)
            for own in (role, "signed")
            for layer in range(len(self.roles))
            if self.roles[layer] == own
        ]

    @property
    def graph_is_signed(self) -> bool:
        return self.extremes[0][0] < 0


def _checked(backend: Backend, layer: Layer, nodes: Array) -> tuple[Csr, Facts]:
    matrix = Csr(*map(backend.upload, layer.matrix))
    facts = backend.inspect(matrix)
    if not facts.canonical:
        pairs = pairs_of(layer.matrix)
        if len(stray := pairs.columns[(pairs.columns < 0) | (pairs.columns >= matrix.size)]):
            raise InputError(f"{layer.name} is damaged: it has column index {examples(stray)}")
        matrix = Csr(*map(backend.upload, pairs.to_csr(matrix.size)))
        facts = backend.inspect(matrix)
    peak = np.max([facts.largest, -facts.smallest])
    if not np.isfinite(peak) or (layer.unsigned and facts.smallest < 0):
        check_weights(layer.name, pairs_of(matrix), nodes, unsigned=layer.unsigned)
    if peak and not _SMALLEST_PEAK <= peak <= _LARGEST_PEAK:
        raise InputError(
            f"{layer.name}: its largest weight is {peak:g}; rescale the weights so that it lies "
            f"between {_SMALLEST_PEAK:g} and {_LARGEST_PEAK:g}"
        )
    return matrix, facts


@timed("symmetrise")
def gather(backend: Backend, dataset: Dataset) -> Evidence:
    evidence = Evidence(backend, [], [], [], [], [])
    for layer in dataset.layers:
        matrix, facts = _checked(backend, layer, dataset.nodes)
        if layer.rule in ADDING_RULES or not facts.symmetric:
            united = backend.combine([matrix, backend.transpose(matrix)], _RULES[layer.rule])
            matrix = united.first_output()
            extremes = backend.extremes(matrix.values)
            evidence.notes.append(f"{layer.name}: {_RULE_NOTES[layer.rule]}")
        else:
            extremes = facts.smallest, facts.largest
        evidence.names.append(layer.name)
        evidence.roles.append(layer.role)
        evidence.matrices.append(matrix)
        evidence.extremes.append(extremes)
    return evidence
