"""A drawing of a small network, with its positive and negative edges."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import Floats, Integers
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.network import pairs_of
from gpu_bipolar._common.node_ids import printable
from gpu_bipolar._results.figures import panels
from gpu_bipolar._results.matrices import symmetric_layers
from gpu_bipolar._results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ATTRACTING = "#2166ac"
_REPELLING = "#b2182b"
# Origin: guesses at what stays legible.
_MOST_NODES = 400
_MOST_NAMED = 80


def _ties(part: Record) -> list[Floats]:
    """Return dense A, positive and negative edges, each scaled to at most 1."""
    multiplex = part._data()[0]
    links = np.zeros((3, len(part.labels), len(part.labels)))
    for layer, matrix in zip(multiplex.layers, symmetric_layers(multiplex), strict=True):
        rows, columns, weights = pairs_of(matrix)
        negative = (weights < 0) | (layer.role == "negative")
        kinds = np.where(negative, 2, int(layer.role != "graph"))
        np.add.at(
            links, (kinds, rows, columns), np.abs(weights) / (np.abs(weights).max(initial=0) or 1)
        )
    return [np.triu(kind, 1) / (kind.max() or 1) for kind in links]


def places_of(labels: Integers) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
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


def draw_network(part: Record) -> "Figure":
    if len(part.labels) > _MOST_NODES:
        raise InputError(
            f'a drawing takes at most {_MOST_NODES} nodes; plot the "communities" or the "matrices"'
        )
    figure, (axis,) = panels(1, 7.5, 7)
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    places, outward = places_of(part.labels)
    points = np.column_stack([places.real, places.imag])
    legend = []
    styles: list[Any] = [
        ("graph", "#c8c8c8", "solid", 3.5),
        ("positive", _ATTRACTING, "solid", 1.8),
        ("negative", _REPELLING, "dashed", 1.4),
    ]
    for links, (name, colour, style, width) in zip(_ties(part), styles, strict=True):
        if links.any():
            widths = width * (0.25 + 0.75 * links[links > 0]) * min(1, 6 / np.sqrt(len(points)))
            lines = LineCollection(
                list(points[np.argwhere(links)]),
                colors=colour,
                linestyles=style,
                linewidths=widths,
                alpha=0.7,
            )
            axis.add_collection(lines)
            legend.append(Line2D([], [], color=colour, linestyle=style, label=name))
    colours = colormaps["tab20"](part.labels * 2 % 20 + part.labels // 10 % 2)
    axis.scatter(
        places.real,
        places.imag,
        s=min(220, 5000 / len(points)),
        c=colours,
        edgecolors="white",
        zorder=3,
    )
    for node, point, away in zip(part.nodes, points, outward, strict=True):
        if len(points) <= _MOST_NAMED:
            axis.annotate(
                printable(str(node)[:24]), point,
                (12 * away.real, 14 * away.imag), textcoords="offset points",
                ha="left" if away.real > 0.3 else "right" if away.real < -0.3 else "center",
                va="center", fontsize=8, parse_math=False,
                bbox={"facecolor": "white", "alpha": 0.75, "pad": 0.5, "linewidth": 0},
            )  # fmt: skip
    axis.set(aspect="equal", xmargin=0.12, ymargin=0.08)
    axis.set_axis_off()
    if legend:
        figure.legend(handles=legend, loc="outside lower center", ncols=3, frameon=False)
    return figure
