"""Where the results of a command go."""

import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray
from gpu_bipolar._cli.console import print_json, say, standard_output
from gpu_bipolar._cli.inputs import NODE_TABLES, Settings, without_pandas
from gpu_bipolar._common.atomic import replacing
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.locations import ending, shown
from gpu_bipolar._common.node_ids import printable
from gpu_bipolar._io.load import Unread
from gpu_bipolar._io.several import parts_of
from gpu_bipolar._pipeline.call import PAIR_ROLES, SOURCE_ROLES
from gpu_bipolar._results.figures import figure_class

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_ENDINGS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def input_paths(settings: Settings) -> Iterator[str]:
    for key in (
        "graph",
        *SOURCE_ROLES,
        *PAIR_ROLES,
        *NODE_TABLES,
        "initial",
        "fixed",
        "truth",
        "attributes",
        "pairs",
        "measure",
        *(f"{r}_measure" for r in SOURCE_ROLES),
    ):
        given = settings.get(key) or []
        for item in given if isinstance(given, list) else [given]:
            path = item.value if isinstance(item, Unread) else item
            if "measure" in key:
                path = path.partition("=")[2]
            yield from parts_of(path) or [path]


def _for_terminal(columns: Mapping[str, AnyArray]) -> Mapping[str, AnyArray]:
    return {
        name: np.array([printable(str(cell)) for cell in column], object)
        if column.dtype == object
        else column
        for name, column in columns.items()
    }


@dataclass
class Outputs:
    """Where results go. Everything is checked before the work starts."""

    output: str | None
    plot: str | None
    summary: str | None
    memberships: str | None
    changes: str | None
    describe: str | None
    report: str | None
    json: bool
    quiet: bool

    @classmethod
    def take(cls, settings: Settings, *, graphml: bool = False) -> "Outputs":
        """Remove the outputs from the settings, and check their paths before any work."""
        from gpu_bipolar._results.saving import (
            REPORT_ENDINGS,
            RESULT_ENDINGS,
            TABLE_ENDINGS,
            check_output,
        )

        outputs = cls(*(settings.pop(key, None) for key in (field.name for field in fields(cls))))
        if outputs.output == "-":
            outputs.output = None
        taken = {os.path.realpath(shown(path)) for path in input_paths(settings)}
        endings = RESULT_ENDINGS if graphml else TABLE_ENDINGS
        wanted: list[tuple[str | None, Collection[str]]] = [
            (outputs.output, endings),
            (outputs.plot, _PICTURE_ENDINGS),
            (outputs.report, REPORT_ENDINGS),
        ]
        tables = outputs.summary, outputs.memberships, outputs.changes, outputs.describe
        wanted += [(path, TABLE_ENDINGS) for path in tables]
        earlier = settings.get("update") or settings.get("aligned_to")
        for number, (path, allowed) in enumerate(wanted):
            if number == 1 and earlier:  # Only the result may replace the earlier one.
                taken.add(os.path.realpath(shown(earlier)))
            if path is not None:
                check_output(path, allowed)
                if os.path.realpath(shown(path)) in taken and not Path(path).is_char_device():
                    raise InputError(
                        f"{shown(path)} is an input or another output; choose another name"
                    )
                taken.add(os.path.realpath(shown(path)))
        if outputs.plot:
            figure_class()
        return outputs

    def save_figure(self, figure: "Figure") -> None:
        assert self.plot is not None
        with replacing(self.plot) as stream:
            figure.savefig(stream, format=ending(self.plot)[1:])

    @without_pandas()
    def finish(
        self, columns: Mapping[str, AnyArray], facts: dict[str, object], lines: list[str]
    ) -> None:
        """Print the table unless it went to a file, and the summary."""
        from gpu_bipolar._results.csv_output import write_csv

        if self.json:
            print_json(
                facts | ({"output": shown(self.output)} if self.output else {"columns": columns})
            )
        elif self.output is None:
            with standard_output() as stream:
                write_csv(stream, _for_terminal(columns) if stream.isatty() else columns)
        for line in [] if self.quiet else lines:
            say(line)

    @without_pandas()
    def finish_table(
        self, columns: Mapping[str, AnyArray], facts: dict[str, object], line: str
    ) -> None:
        from gpu_bipolar._results.saving import save_table

        if self.output:
            save_table(columns, self.output)
        self.finish(columns, facts, [line])
