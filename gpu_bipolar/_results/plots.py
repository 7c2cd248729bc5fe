"""Pictures. Matplotlib is imported at first use, and pyplot never, so no display is needed."""

import io
from functools import cache
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from cpu_fallback.structures import Array
from gpu_bipolar._common.errors import InputError, check_choice, missing_extra
from gpu_bipolar._results.partition import Partition

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_KINDS = ("auto", "matrices", "network")
ATTRACTING, REPELLING = "#2166ac", "#b2182b"
_DRAWN_UNASKED = 60  # nodes
_MOST_BINS = 256
_MOST_BORDERS = 24
_MOST_PANELS = 27


@cache
def figure_class() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise missing_extra("drawing", "matplotlib", "plot") from error

    class NotebookFigure(Figure):
        def _repr_png_(self) -> bytes:
            self.savefig(picture := io.BytesIO(), format="png")
            return picture.getvalue()

    return NotebookFigure


def panels(count: int, width: float, height: float, across: int = 4) -> tuple["Figure", list[Any]]:
    columns, rows = min(count, across), -(-count // across)
    figure = figure_class()(figsize=(width * columns, height * rows), dpi=110, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, at + 1) for at in range(count)]


def _binned(matrix: Any, background: float, bins: Array) -> Array:
    """Give the mean value of the pairs in each cell."""
    sizes, listed = np.bincount(bins), matrix.tocoo()
    cells = np.bincount(
        bins[listed.row] * len(sizes) + bins[listed.col], listed.data, len(sizes) ** 2
    )
    return cells.reshape(len(sizes), -1) / np.outer(sizes, sizes) + background


def _draw_matrices(part: Partition) -> "Figure":
    size = len(part.labels)
    # Within a community the order is shuffled, or bins would show the order of the ids.
    order = np.lexsort((np.random.default_rng(0).random(size), part.labels))
    bins = np.argsort(order) * min(size, _MOST_BINS) // size
    shown = {
        "A": ("A", "Greys"),
        "F+": ("$F^+$", "Blues"),
        "F-": ("$F^-$", "Reds"),
        "M": ("M", "Purples"),
    }
    matrices = {name: part.matrix(name) for name in shown}
    matrices = {name: m for name, m in matrices.items() if name in "AM" or m[0].nnz or m[1]}
    figure, axes = panels(len(matrices), 3.6, 3.5)
    sizes = np.bincount(part.labels)
    borders = np.cumsum(sizes[:-1])[sizes[:-1] >= size / 100][:_MOST_BORDERS]
    for axis, (name, matrix) in zip(axes, matrices.items(), strict=True):
        cells, (title, colours) = _binned(*matrix, bins), shown[name]
        # A few heavy cells should not wash out the rest.
        top = np.quantile(np.abs(cells[cells != 0]), 0.97) if cells.any() else 1.0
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
    binned = f", as mean weights in {_MOST_BINS} bins" if size > _MOST_BINS else ""
    figure.suptitle(f"{size:,} nodes ordered by their {len(sizes):,} communities{binned}")
    return figure


def plot_partition(part: Partition, kind: str) -> "Figure":
    check_choice("kind of plot", kind, PLOT_KINDS)
    if not len(part.labels):
        raise InputError("there are no nodes to draw")
    if kind == "matrices" or (kind == "auto" and len(part.labels) > _DRAWN_UNASKED):
        return _draw_matrices(part)
    from gpu_bipolar._results.drawing import draw_network

    return draw_network(part)


def heat_map(axis: Any, cells: Array, columns: Any, rows: Any, low: float, high: float) -> Any:
    image = axis.imshow(cells, "viridis", vmin=low, vmax=high, aspect="auto")
    for set_ticks, ticks in ((axis.set_xticks, columns), (axis.set_yticks, rows)):
        labels = [f"{tick:g}" if isinstance(tick, float) else str(tick) for tick in ticks]
        set_ticks(range(len(labels)), labels, parse_math=False)
    for row, column in np.argwhere(~np.isnan(cells)) if cells.size <= 150 else []:
        value = cells[row, column]
        colour = "black" if value > (low + high) / 2 else "white"
        text = f"{value:.0f}" if high > 1.5 and value == round(value) else f"{value:.2f}"
        axis.text(column, row, text, ha="center", va="center", color=colour, fontsize=7)
    return image


def plot_sweep(table: Any, value: str | None = None) -> "Figure":
    """Draw the table of `sweep` as heat maps.

    The last two options that vary make the axes, and the others a panel each.

    Parameters
    ----------
    table : pyarrow.Table
    value : str, optional
        The column to show: by default ``nmi`` if there is one, else ``communities``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> table = gb.sweep([(1, 2), (2, 3), (3, 4)], resolution=[0.1, 1, 4])
    >>> gb.plot_sweep(table).savefig("sweep.png")
    """
    from gpu_bipolar._api.sweep import AXES

    results = [name for name in table.column_names if name not in AXES]
    value = value or ("nmi" if "nmi" in results else "communities")
    check_choice("value", value, results)
    ticks = {name: list(dict.fromkeys(table[name].to_pylist())) for name in AXES}
    varying = [name for name in AXES if len(ticks[name]) > 1]
    varying = [
        *[name for name in AXES[-2:] if name not in varying][: max(2 - len(varying), 0)],
        *varying,
    ]
    *outer, down, across = varying
    settings = list(product(*(ticks[name] for name in outer)))
    if len(settings) > _MOST_PANELS:
        raise InputError(f"the sweep would take {len(settings)} panels; filter its table first")
    cells = np.full((len(settings), len(ticks[down]), len(ticks[across])), np.nan)
    for row in table.to_pylist():
        panel = settings.index(tuple(row[name] for name in outer))
        cells[panel, ticks[down].index(row[down]), ticks[across].index(row[across])] = row[value]
    figure, axes = panels(len(settings), 4.2, 3.4, across=3)
    for axis, setting, own in zip(axes, settings, cells, strict=True):
        image = heat_map(axis, own, ticks[across], ticks[down], np.nanmin(cells), np.nanmax(cells))
        title = "\n".join(f"{name} = {tick}" for name, tick in zip(outer, setting, strict=True))
        axis.set(xlabel=across, ylabel=down)
        axis.set_title(title, fontsize=9, parse_math=False)
    figure.colorbar(image, ax=axes, label=value)
    return figure
