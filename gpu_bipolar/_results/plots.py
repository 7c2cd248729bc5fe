"""Pictures of a result: its matrices, its network, or its communities."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Integers
from gpu_bipolar._common.errors import InputError, check_choice
from gpu_bipolar._common.node_ids import printable
from gpu_bipolar._results.evidence import gather_evidence
from gpu_bipolar._results.figures import panels
from gpu_bipolar._results.layouts import colour_of, lay_out_map, lay_out_network
from gpu_bipolar._results.matrices import MatrixName, result_matrix
from gpu_bipolar._results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PlotKind: TypeAlias = Literal["auto", "matrices", "network", "communities"]
# Origin: guesses at what stays legible.
_DRAWN_UNASKED = 60  # nodes
_MOST_BINS = 256
_MOST_BORDERS = 24
_MOST_NODES = 400
_MOST_NAMED = 80
# The colour, style and width of each kind of edge.
_LINES: dict[str, tuple[str, Any, float]] = {
    "graph": ("#c8c8c8", "solid", 3.5),
    "positive": ("#2166ac", "solid", 1.8),
    "negative": ("#b2182b", "dashed", 1.4),
}


def _binned(matrix: sparse.csr_array, background: float, bins: Integers) -> Floats:
    """Return the mean value of the pairs in each cell."""
    sizes = np.bincount(bins)
    listed = matrix.tocoo()
    cells = np.bincount(
        bins[listed.row] * len(sizes) + bins[listed.col], listed.data, len(sizes) ** 2
    )
    return cells.reshape(len(sizes), -1) / np.outer(sizes, sizes) + background


def _draw_matrices(part: Record) -> "Figure":
    size = len(part.labels)
    # Within a community the order is shuffled, or bins would show the order of the ids.
    order = np.lexsort((np.random.default_rng(0).random(size), part.labels))
    bins = np.argsort(order) * min(size, _MOST_BINS) // size
    shown: dict[MatrixName, tuple[str, str]] = {
        "A": ("A", "Greys"),
        "F+": ("$F^+$", "Blues"),
        "F-": ("$F^-$", "Reds"),
        "M": ("M", "Purples"),
    }
    matrices = {name: result_matrix(*part._data(), name) for name in shown}
    matrices = {name: m for name, m in matrices.items() if name in "AM" or m[0].nnz or m[1]}
    figure, axes = panels(len(matrices), 3.6, 3.5)
    sizes = np.bincount(part.labels)
    borders = np.cumsum(sizes[:-1])[sizes[:-1] >= size / 100][:_MOST_BORDERS]
    for axis, (name, matrix) in zip(axes, matrices.items(), strict=True):
        cells = _binned(*matrix, bins)
        title, colours = shown[name]
        # A few heavy cells should not wash out the rest.
        if cells.any():
            top = np.quantile(np.abs(cells[cells != 0]), 0.97)
        else:
            top = 1.0
        signed = cells.min() < -1e-9 * top
        image = axis.imshow(
            cells, "RdBu" if signed else colours, vmin=-top * signed, vmax=top,
            extent=(0, size, size, 0), interpolation="nearest",
        )  # fmt: skip
        for draw in (axis.hlines, axis.vlines):
            draw(borders, 0, size, color="#e08214", linewidth=0.6)
        axis.set_title(title)
        axis.locator_params(nbins=4, integer=True)
        figure.colorbar(image, ax=axis, shrink=0.7, extend="both" if signed else "max")
    if size > _MOST_BINS:
        binned = f", as mean weights in {_MOST_BINS} bins"
    else:
        binned = ""
    figure.suptitle(f"{size:,} nodes ordered by their {len(sizes):,} communities{binned}")
    return figure


def _draw_network(part: Record) -> "Figure":
    if len(part.labels) > _MOST_NODES:
        raise InputError(
            f'a drawing takes at most {_MOST_NODES} nodes; plot the "communities" or the "matrices"'
        )
    figure, (axis,) = panels(1, 7.5, 7)
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    places, outward, edges = lay_out_network(gather_evidence(part), part.labels)
    points = np.column_stack([places.real, places.imag])
    legend = []
    for kind, (ends, strengths) in edges.items():
        colour, style, width = _LINES[kind]
        widths = width * (0.25 + 0.75 * strengths) * min(1, 6 / np.sqrt(len(points)))
        segments = list(points[ends])
        axis.add_collection(LineCollection(segments, colors=colour, ls=style, lw=widths, alpha=0.7))
        legend.append(Line2D([], [], color=colour, linestyle=style, label=kind))
    colours = list(map(colour_of, part.labels))
    area = min(220, 5000 / len(points))
    axis.scatter(places.real, places.imag, area, colours, edgecolors="white", zorder=3)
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


def _draw_map(part: Record) -> "Figure":
    labels, ids = part._ranked()
    found = lay_out_map(gather_evidence(part), labels)
    figure, (axis,) = panels(1, 9, 9 * found.height + 0.7)
    from matplotlib.patches import Circle, PathPatch
    from matplotlib.path import Path

    for line in found.lines:
        points = [(point.real, point.imag) for point in line[:3]]
        curve = Path(points, [Path.MOVETO, Path.CURVE3, Path.CURVE3])
        colour, style, _ = _LINES["positive" if line.attracts else "negative"]
        width = 0.5 + 4 * line.strength
        axis.add_patch(PathPatch(curve, fill=False, color=colour, ls=style, lw=width, alpha=0.5))
    for rank, (place, radius) in enumerate(zip(found.places, found.radii, strict=True)):
        centre = place.real, place.imag
        axis.add_patch(Circle(centre, radius, fc=colour_of(rank), ec="white", zorder=2))
        axis.annotate(str(ids[rank]), centre, ha="center", va="center", fontsize=8 + 50 * radius)
    axis.set(xlim=(0, 1), ylim=(found.height, 0), aspect="equal")
    axis.set_axis_off()
    figure.supxlabel(found.caption, fontsize=9, wrap=True)
    return figure


def plot_partition(part: Record, kind: PlotKind) -> "Figure":
    check_choice("kind of plot", kind, get_args(PlotKind))
    if not len(part.labels):
        raise InputError("there are no nodes to draw")
    if kind == "communities":
        return _draw_map(part)
    part = replace(part, labels=part._ranked()[0].astype(np.int64, copy=False))
    if kind == "matrices" or (kind == "auto" and len(part.labels) > _DRAWN_UNASKED):
        return _draw_matrices(part)
    return _draw_network(part)
