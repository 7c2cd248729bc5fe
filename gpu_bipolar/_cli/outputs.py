"""Where the results of a command go."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray
from gpu_bipolar._cli.console import print_json, say, standard_output
from gpu_bipolar._cli.flags import OutputOptions
from gpu_bipolar._cli.inputs import Settings, input_paths, without_pandas
from gpu_bipolar._cli.journal import JOURNAL
from gpu_bipolar._common.atomic import replacing
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.locations import ending, shown
from gpu_bipolar._common.node_ids import printable
from gpu_bipolar._results.figures import figure_class

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_ENDINGS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def _for_terminal(columns: Mapping[str, AnyArray]) -> Mapping[str, AnyArray]:
    return {
        name: np.array([printable(str(cell)) for cell in column], object)
        if column.dtype == object
        else column
        for name, column in columns.items()
    }


class Outputs(OutputOptions):
    """Where results go. Everything is checked before the work starts."""

    @classmethod
    def take(cls, settings: Settings, *, graphml: bool = False) -> "Outputs":
        """Remove the outputs from the settings, and check their paths before any work."""
        from gpu_bipolar._results.saving import (
            REPORT_ENDINGS,
            RESULT_ENDINGS,
            TABLE_ENDINGS,
            check_output,
        )

        outputs = cls(**{name: settings.pop(name) for name in settings.keys() & cls.declared()})
        if outputs.output == "-":
            outputs.output = None
        earlier = dict.fromkeys(["update", "aligned_to"])
        taken = {os.path.realpath(shown(path)) for path in input_paths(settings | earlier)}
        endings = {
            "output": RESULT_ENDINGS if graphml else TABLE_ENDINGS,
            "plot": _PICTURE_ENDINGS,
            "report": REPORT_ENDINGS,
        }
        for name, declared in cls.declared().items():
            path = getattr(outputs, name)
            if declared.role == "output" and path is not None:
                check_output(path, endings.get(name, TABLE_ENDINGS))
                if os.path.realpath(shown(path)) in taken and not Path(path).is_char_device():
                    raise InputError(
                        f"{shown(path)} is an input or another output; choose another name"
                    )
                taken.add(os.path.realpath(shown(path)))
            if name == "output":  # It comes first, and it alone may replace the earlier result.
                taken |= {os.path.realpath(shown(path)) for path in input_paths(settings, earlier)}
        if outputs.plot_kind != "auto" and not outputs.plot:
            raise InputError("--plot-kind needs --plot FILE")
        if outputs.changed(["level", "sort_by"]) and not outputs.describe:
            raise InputError("--level and --sort-by need --describe FILE")
        if outputs.plot:
            figure_class()
        return outputs

    @property
    def paths(self) -> dict[str, str]:
        """The files to write, by option."""
        names = [name for name, declared in self.declared().items() if declared.role == "output"]
        return {name: getattr(self, name) for name in names if getattr(self, name)}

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
            table = {"output": shown(self.output)} if self.output else {"columns": columns}
            print_json({**facts, **JOURNAL.costs(), **table})
        elif self.output is None:
            with standard_output() as stream:
                write_csv(stream, _for_terminal(columns) if stream.isatty() else columns)
        for line in [] if self.quiet else lines:
            say(line, "done")

    @without_pandas()
    def finish_table(
        self, columns: Mapping[str, AnyArray], facts: dict[str, object], line: str
    ) -> None:
        from gpu_bipolar._results.saving import save_table

        if self.output:
            save_table(columns, self.output)
        self.finish(columns, facts, [line])
