"""Where things lie in the map of communities, and in the drawing of a small network.

`plots` renders these with Matplotlib, and the report as SVG.
"""

import colorsys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import Floats, Integers
from gpu_bipolar._results.evidence import Evidence, block_weights

Places = NDArray[np.complex128]
# Origin of these: set by eye, on the labelled sets and Epinions.
_MOST_DISCS = 40
_FEW_DISCS = 15  # So many have room for two lines of each sign, and more for one.
_LEAST_RADIUS = 0.02  # of the map's width, so that a number fits
_LARGEST_RADIUS = 0.11
_FILLED = 0.16  # of the map's area
_GAP = 0.03
_ASPECT = 0.62  # the map's height
_STEPS = 300
_BEND = 0.12  # of a negative line, so that it does not hide a positive one


class Line(NamedTuple):
    start: complex
    bend: complex  # the control point of a quadratic curve
    end: complex
    strength: float  # up to 1
    attracts: bool


class CommunityMap(NamedTuple):
    """Places lie in a rectangle of width 1."""

    places: Places
    radii: Floats
    lines: list[Line]
    height: float
    caption: str


def colour_of(rank: int) -> str:
    """Return hues that differ most for neighbouring ranks."""
    channels = colorsys.hls_to_rgb((210 + 137 * int(rank)) % 360 / 360, 0.68, 0.6)
    return "#" + "".join(f"{round(255 * channel):02x}" for channel in channels)


def _weights(evidence: Sequence[Evidence], labels: Integers, count: int, attracts: bool) -> Floats:
    """Add up the layers of one sign, each with a total of 1, among the first communities."""
    weights = np.zeros((count, count))
    for layer in evidence:
        if layer.attracts == attracts and not layer.was_set_aside:
            weights += block_weights(layer.edges, labels, count + 1)[:count, :count]
    np.fill_diagonal(weights, 0)
    return weights


def _strongest(weights: Floats) -> Floats:
    """Keep each community's strongest edges."""
    lines_a_disc = 2 if len(weights) <= _FEW_DISCS else 1
    is_kept = np.zeros(weights.shape, bool)
    strongest = np.argsort(-weights, axis=1, kind="stable")[:, :lines_a_disc]
    np.put_along_axis(is_kept, strongest, True, axis=1)
    return weights * (is_kept | is_kept.T)


def _radii(sizes: Integers) -> Floats:
    radii = np.sqrt(_FILLED * _ASPECT * sizes / sizes.sum() / np.pi)
    return np.maximum(radii * min(_LARGEST_RADIUS / radii.max(), 1), _LEAST_RADIUS)


def _laid_out(radii: Floats, pulls: Floats) -> Places:
    """Let edges pull and all discs push, within the rectangle. The last steps only push."""
    count = len(radii)
    turns = np.arange(count)
    # The start is a spiral with the golden angle, which spreads points evenly.
    places = 0.3 * np.sqrt((turns + 0.5) / count) * np.exp(2.399963j * turns)
    room = radii[:, None] + radii + _GAP
    spacing = 0.45 * np.sqrt(_ASPECT / count)
    pulls = np.sqrt(pulls / np.maximum(pulls.max(axis=1, keepdims=True), 1e-300))
    pulls = (pulls + pulls.T) / 2
    for step in range(_STEPS):
        heat = max(1 - 1.25 * step / _STEPS, 0)
        offsets = places[:, None] - places
        distances = np.abs(offsets) + np.eye(count) + 1e-9
        free = np.maximum(distances - room, 0) + _GAP
        forces = spacing**2 / free - pulls * free**2 / spacing
        moves = (forces * offsets / distances).sum(axis=1)
        moves -= count * spacing**2 * 4 * (places.real + 1j * places.imag / _ASPECT**2)
        places = places + moves * np.minimum(0.03 * heat / (np.abs(moves) + 1e-12), 0.1)
        offsets = places[:, None] - places
        distances = np.abs(offsets) + np.eye(count) + 1e-9
        places += (np.maximum(room - distances, 0) / 2 * offsets / distances).sum(axis=1)
        half_width = 0.5 - radii - _GAP / 3
        half_height = _ASPECT / 2 - radii - _GAP / 3
        across = np.clip(places.real, -half_width, half_width)
        places = across + 1j * np.clip(places.imag, -half_height, half_height)
    return places


def _lines(places: Places, weights: Floats, attracts: bool) -> list[Line]:
    lines = []
    for first, second in np.argwhere(np.triu(weights)).tolist():
        start = complex(places[first])
        end = complex(places[second])
        bend = (start + end) / 2 + (0 if attracts else _BEND * 1j * (end - start))
        strength = float(np.sqrt(weights[first, second] / weights.max()))
        lines.append(Line(start, bend, end, strength, attracts))
    return lines


def lay_out_map(evidence: Sequence[Evidence], labels: Integers) -> CommunityMap:
    """`labels` are numbered by falling size."""
    sizes = np.bincount(labels)
    count = min(len(sizes), _MOST_DISCS)
    positive = _strongest(_weights(evidence, labels, count, attracts=True))
    negative = _strongest(_weights(evidence, labels, count, attracts=False))
    radii = _radii(sizes[:count])
    places = _laid_out(radii, positive)
    top = (places.imag - radii).min() - _GAP / 3
    height = float((places.imag + radii).max() + _GAP / 3 - top)
    places = places + 0.5 - 1j * top
    caption = f"All {count:,} communities."
    if count < len(sizes):
        share = sizes[:count].sum() / sizes.sum()
        caption = (
            f"The {count} largest of {len(sizes):,} communities, with {share:.0%} of the nodes."
        )
    caption += " Area shows size, but for the smallest."
    lines = _lines(places, positive, attracts=True) + _lines(places, negative, attracts=False)
    if lines:
        caption += " Each has its strongest positive edges in blue"
        caption += ", and negative ones in red dashes." if negative.any() else "."
    return CommunityMap(places, radii, lines, height, caption)


def _on_circles(labels: Integers) -> tuple[Places, Places]:
    """Put each community on a small circle, and those on a large one.

    Return each node's place, and the direction away from the centre of its circle.
    """
    sizes = np.bincount(labels)
    radii = np.where(sizes > 1, np.maximum(sizes / (2 * np.pi), 0.55), 0.0)
    room = 2 * radii + 1.6
    turns = (np.cumsum(room) - room / 2) / room.sum()
    reach = max(room.sum() / (2 * np.pi), room.max() * 0.62) * (len(sizes) > 1)
    places = np.argsort(np.argsort(labels, kind="stable")) - (np.cumsum(sizes) - sizes)[labels]
    outward = np.exp(
        2j * np.pi * (turns[labels] + (places + 0.5 * (sizes[labels] > 1)) / sizes[labels])
    )
    return reach * np.exp(2j * np.pi * turns[labels]) + radii[labels] * outward, outward


class NetworkDrawing(NamedTuple):
    places: Places
    outward: Places  # from the centre of each node's community
    # For "graph", "positive" and "negative": rows of two nodes, and their strengths up to 1.
    edges: dict[str, tuple[Integers, Floats]]


def lay_out_network(evidence: Sequence[Evidence], labels: Integers) -> NetworkDrawing:
    """Place the nodes of a small network, and list each kind of edge, strongest first."""
    weights = {kind: np.zeros((len(labels),) * 2) for kind in ("graph", "positive", "negative")}
    for layer in evidence:
        if layer.was_set_aside:
            continue
        rows, columns, values = layer.edges
        kind = "graph" if layer.is_of_graph else "positive"
        summed = weights[kind if layer.attracts else "negative"]
        np.add.at(summed, (rows, columns), values / values.max())
    edges = {}
    for kind, summed in weights.items():
        upper = np.triu(summed + summed.T)
        if upper.any():
            strengths = upper[upper > 0] / upper.max()
            order = np.argsort(-strengths, kind="stable")
            edges[kind] = np.argwhere(upper)[order], strengths[order]
    return NetworkDrawing(*_on_circles(labels), edges)
