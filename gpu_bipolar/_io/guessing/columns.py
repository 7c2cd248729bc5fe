"""Which columns of an edge list are the ends and the weight, and which are left out."""

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._io.guessing.ends import choose_ends, warn_of_two_kinds, warn_of_two_spellings
from gpu_bipolar._io.guessing.weights import choose_weights, warn_of_unused
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.table import Table
from gpu_bipolar._io.vocabulary import simplify


def choose_columns(
    table: Table, options: ReadOptions, layer: list[int]
) -> tuple[list[int], Floats | None, dict[str, object]]:
    """Give the columns of the ends, the weights if there are any, and what was understood."""
    given = None
    if options.weight is not None:
        if options.weight == "none":
            given = []
        else:
            given = [table.locate("weight", options.weight)]
    ends = choose_ends(table, options, (given or []) + layer)
    if options.format == "auto":
        warn_of_two_kinds(table, ends)
        warn_of_two_spellings(table, ends)
    others = [at for at in range(len(table.columns)) if at not in ends + (given or []) + layer]
    weighing, weights = choose_weights(table, ends, others, given)
    unused = [at for at in others if at not in weighing]
    # A caller who names the weight has seen the other columns, but may not know of pooling.
    asked = [at for at in unused if given is None or simplify(table.title(at)) == "layer"]
    warn_of_unused(table, ends, asked)
    details = {
        "format": "two-mode edge list" if options.format == "bipartite" else "edge list",
        **table.details,
        "source": table.title(ends[0]),
        "target": table.title(ends[1]),
        "weight": " × ".join(map(table.title, weighing)) or None,
        "unused_columns": list(map(table.title, unused[:20])),
    }
    return ends, weights, details
