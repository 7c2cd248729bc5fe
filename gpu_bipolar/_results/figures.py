"""Empty figures, and heat maps of tables.

Matplotlib is imported at first use, and pyplot never, so no display is needed.
"""

import io
from collections.abc import Iterable
from functools import cache
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._common.errors import InputError, check_choice, missing_extra
from gpu_bipolar._common.node_ids import printable
from gpu_bipolar._common.options import SWEPT

if TYPE_CHECKING:
    import pyarrow as pa
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_MOST_PANELS = 27


@cache
def figure_class() -> type["Figure"]:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise missing_extra("drawing", "matplotlib", "plot") from error

    class NotebookFigure(Figure):
        def _repr_png_(self) -> bytes:
            picture = io.BytesIO()
            self.savefig(picture, format="png")
            return picture.getvalue()

    return NotebookFigure


def panels(
    count: int, width: float, height: float, across: int = 4
) -> tuple["Figure", list["Axes"]]:
    columns = min(count, across)
    rows = -(-count // across)
    figure = figure_class()(figsize=(width * columns, height * rows), dpi=110, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, at + 1) for at in range(count)]


def heat_map(
    axis: "Axes",
    cells: Floats,
    columns: Iterable[object],
    rows: Iterable[object],
    low: float,
    high: float,
) -> "AxesImage":
    image = axis.imshow(cells, "viridis", vmin=low, vmax=high, aspect="auto")
    for set_ticks, ticks in ((axis.set_xticks, columns), (axis.set_yticks, rows)):
        labels = [
            f"{tick:g}" if isinstance(tick, float) else printable(str(tick)) for tick in ticks
        ]
        set_ticks(range(len(labels)), labels, parse_math=False)
    for row, column in np.argwhere(~np.isnan(cells)) if cells.size <= 150 else []:
        value = cells[row, column]
        colour = "black" if value > (low + high) / 2 else "white"
        if high > 1.5 and value == round(value):
            text = f"{value:.0f}"
        else:
            text = f"{value:.2f}"
        axis.text(column, row, text, ha="center", va="center", color=colour, fontsize=7)
    return image


def draw_sweep(table: "pa.Table", value: str | None) -> "Figure":
    results = [name for name in table.column_names if name not in SWEPT]
    value = value or ("nmi" if "nmi" in results else "communities")
    check_choice("value", value, results)
    ticks = {name: list(dict.fromkeys(table[name].to_pylist())) for name in SWEPT}
    varying = [name for name in SWEPT if len(ticks[name]) > 1]
    varying = [
        *[name for name in SWEPT[-2:] if name not in varying][: max(2 - len(varying), 0)],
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
    for axis, setting, values in zip(axes, settings, cells, strict=True):
        image = heat_map(
            axis, values, ticks[across], ticks[down], np.nanmin(cells), np.nanmax(cells)
        )
        title = "\n".join(
            printable(f"{name} = {tick}") for name, tick in zip(outer, setting, strict=True)
        )
        axis.set(xlabel=across, ylabel=down)
        axis.set_title(title, fontsize=9, parse_math=False)
    figure.colorbar(image, ax=axes, label=value)
    return figure
