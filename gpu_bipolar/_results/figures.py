"""Empty figures. Matplotlib is imported at first use, and pyplot never, so no display is needed."""

import io
from functools import cache
from typing import TYPE_CHECKING

from gpu_bipolar._common.errors import missing_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
