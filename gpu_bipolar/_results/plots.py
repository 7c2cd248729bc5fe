"""Pictures of a result: its matrices, its network, or its communities."""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Integers
from gpu_bipolar._common.errors import InputError, check_choice
from gpu_bipolar._results.community_map import draw_map
from gpu_bipolar._results.drawing import draw_network
from gpu_bipolar._results.figures import panels
from gpu_bipolar._results.matrices import MatrixName, result_matrix
from gpu_bipolar._results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PlotKind: TypeAlias = Literal["auto", "matrices", "network", "communities"]
# Origin: guesses at what stays legible.
_DRAWN_UNASKED = 60  # nodes
_MOST_BINS = 256
_MOST_BORDERS = 24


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


def plot_partition(part: Record, kind: PlotKind) -> "Figure":
    check_choice("kind of plot", kind, get_args(PlotKind))
    if not len(part.labels):
        raise InputError("there are no nodes to draw")
    if kind == "communities":
        return draw_map(part)
    part = replace(part, labels=part._ranked()[0].astype(np.int64, copy=False))
    if kind == "matrices" or (kind == "auto" and len(part.labels) > _DRAWN_UNASKED):
        return _draw_matrices(part)
    return draw_network(part)
