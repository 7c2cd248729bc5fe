"""Why a node is in its community, and not in another."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from cpu_fallback.rows import entries_of, neighbourhoods
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.node_ids import examples, find, object_array, plain, printable
from gpu_bipolar._common.public_names import PublicType
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._results.matrices import on_cpu, problem_of
from gpu_bipolar._results.record import Record
from gpu_bipolar._results.shared_values import values_shared_with

_NAMED_EDGES = 3
_LONGEST_NAME = 40


@dataclass(frozen=True, repr=False)
class Explanation(metaclass=PublicType):
    """What links a node to its community, and to a rival. It prints as a short text.

    Attributes
    ----------
    node, community
        The node's id, and its community.
    rival : int or None
        The community that it would cost least to join, or that of the other node. None if the
        node has no edge to another.
    cost : float
        The quality that is lost if it moves there, or without a rival if it stands alone. A
        negative cost is a gain.
    sources : list of dict
        For the graph and each source: ``source``; ``own`` and ``rival``, the node's weight to
        each community; and ``own_ties`` and ``rival_ties``, its strongest (node, weight) there.
        Weights are in the source's own units, and below zero where they say "apart".
        A source from `projection` adds ``own_values`` and ``rival_values``: the values that the
        node shares there, each with the number of other nodes that have it.
    notes : list of str
        What else bears on it, such as a pair that forbids the move.
    """

    node: Any
    community: int
    rival: int | None
    cost: float
    sources: list[dict[str, Any]]
    notes: list[str]

    def _lines_of(self, side: str, community: int) -> list[str]:
        lines = [f"To community {community}:"]
        width = max(len(_name(row["source"])) for row in self.sources)
        for row in self.sources:
            edges = ", ".join(
                f"{_name(node)} ({weight:.3g})" for node, weight in row[f"{side}_ties"]
            )
            lines.append(f"  {_name(row['source']):{width}}  {row[side]:>8.4g}  {edges}".rstrip())
            lines += [
                f"  {'':{width + 10}}  shares {_name(value)} with {count:,} of them"
                for value, count in row.get(f"{side}_values", ())
            ]
        return lines

    def __repr__(self) -> str:
        lines = [f"{_name(self.node)} is in community {self.community}."]
        lines += self._lines_of("own", self.community)
        move = "Standing alone"
        if self.rival is not None:
            lines += self._lines_of("rival", self.rival)
            move = f"Moving to community {self.rival}"
        verb = "cost" if self.cost >= 0 else "gain"
        lines.append(f"{move} would {verb} {abs(self.cost):.3g} in quality.")
        return "\n".join([*lines, *map(printable, self.notes)])


def _name(value: object) -> str:
    text = printable(str(value))
    if len(text) <= _LONGEST_NAME:
        return text
    # Paths and addresses mostly differ at their ends.
    head = _LONGEST_NAME // 4
    return f"{text[:head]}…{text[head + 1 - _LONGEST_NAME :]}"


def position_of(part: Record, node: object) -> int:
    wanted = object_array([plain(node)])
    try:
        position = int(find(wanted, part.nodes, by_spelling=False)[0])
        if position < 0:  # The command line gives text, and so may a file.
            position = int(find(wanted, part.nodes, by_spelling=True)[0])
    except TypeError:
        position = -1
    if position < 0:
        raise InputError(f"the result has no node {node!r}; its nodes are {examples(part.nodes)}")
    return position


class _Options(NamedTuple):
    """By community: the score of the node there, and whether it could join."""

    scores: Floats
    is_reached: Bools


def _options(problem: Problem, labels: Integers, node: int) -> _Options:
    level = problem.level
    count = int(labels.max()) + 1
    _, neighbours, weights, edges = neighbourhoods(level, np.array([node]))
    links = np.bincount(labels[neighbours], weights * (neighbours != node), count)
    totals = problem.backend.sum_masses(level.masses, labels.astype(np.int32), count)
    totals[labels[node]] -= level.masses[node]
    masses = np.broadcast_to(level.masses[node].astype(float), totals.shape)
    scores = links - problem.objective.coupling(masses, totals.astype(float))
    is_reached = np.zeros(count, bool)
    is_reached[labels[neighbours[edges | (weights > 0)]]] = True
    is_reached[labels[node]] = False
    return _Options(scores, is_reached)


def _source_rows(
    part: Record, multiplex: Multiplex, labels: Integers, node: int, rival: int | None
) -> list[dict[str, Any]]:
    rows = []
    for layer in multiplex.given_layers:
        _, others, weights = entries_of(layer.matrix, np.array([node]))
        if layer.role == "negative":
            weights = -weights
        row: dict[str, Any] = {"source": layer.name}
        for side, community in (("own", labels[node]), ("rival", rival)):
            there = np.flatnonzero(
                (labels[others] == community) & (others != node) & (weights != 0)
            )
            strongest = there[np.argsort(-np.abs(weights[there]), kind="stable")[:_NAMED_EDGES]]
            names = part.nodes[others[strongest]].tolist()
            row[side] = float(weights[there].sum()) + 0.0
            row[f"{side}_ties"] = list(zip(names, weights[strongest].tolist(), strict=True))
            values = values_shared_with(part, layer.name, node, labels == community)
            if values is not None:
                row[f"{side}_values"] = values
        rows.append(row)
    return rows


def _notes_on_rules(
    part: Record, given: Multiplex, labels: Integers, node: int, rival: int | None
) -> list[str]:
    notes = []
    groups = given.rules.groups
    if groups is not None:
        partners = np.setdiff1d(np.flatnonzero(groups == groups[node]), [node])
        if len(partners):
            notes.append(f"must_link holds it with {examples(part.nodes[partners])}.")
    ends = given.rules.apart.ends
    separated = ends[::-1][ends == node]
    separated = np.unique(separated[labels[separated] == rival])
    if len(separated):
        notes.append(f"cannot_link separates it from {examples(part.nodes[separated])} there.")
    return notes


def explain(part: Record, node: object, other: object) -> Explanation:
    position = position_of(part, node)
    given, recipe = part._data()
    labels, ids = part._ranked()
    home = labels[position]
    notes = []
    rival = None
    if other is not None:
        rival = int(labels[position_of(part, other)])
        if rival == home:
            notes.append(f"{other} is in the same community.")
            rival = None
    with on_cpu(given) as multiplex:
        problem = problem_of(multiplex, recipe, part.resolution)
        scores, is_reached = _options(problem, labels, position)
    if rival is None and is_reached.any():
        rival = int(np.where(is_reached, scores, -np.inf).argmax())
    there = 0.0 if rival is None else scores[rival]
    # M is symmetric, so each edge counts twice.
    cost = 2 * float(scores[home] - there) / (problem.objective.divisor or 1.0)
    notes += _notes_on_rules(part, given, labels, position, rival)
    if cost < 0 and part.evidence is not None:
        notes.append("Polish or a tight group has placed it, and not this quality.")
    elif cost < 0 and part.confidence is not None:
        notes.append("Polish has placed it, by a block model and not by this quality.")
    return Explanation(
        plain(part.nodes[position]),
        int(ids[home]),
        None if rival is None else int(ids[rival]),
        cost,
        _source_rows(part, multiplex, labels, position, rival),
        notes,
    )
