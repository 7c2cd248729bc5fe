"""The `info` command."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._cli.console import print_facts, print_json, reporting
from gpu_bipolar._cli.inputs import Settings, take_read_options, without_pandas
from gpu_bipolar._common.errors import InputError, quiet
from gpu_bipolar._common.network import Network, check_weights
from gpu_bipolar._common.pairs import distinct_pairs
from gpu_bipolar._io.opener import open_node_data
from gpu_bipolar._io.options import NodeHints, ReadOptions, Unread
from gpu_bipolar._io.roles.labels import read_labels
from gpu_bipolar._io.roles.network import load_layers_of, load_network
from gpu_bipolar._io.vocabulary import end_columns

_LARGEST_TRIED = 1 << 25  # bytes.


def _counts(network: Network) -> dict[str, int]:
    return {"nodes": len(network.nodes), "pairs": len(distinct_pairs(*network._pairs()[:2])[0])}


def _facts(network: Network) -> dict[str, object]:
    rows, columns, weights = pairs = network._pairs()
    check_weights(network.name, pairs, network.nodes, unsigned=False)
    return {
        **_counts(network),
        "entries": len(weights),
        "loops": int(np.count_nonzero(rows == columns)),
        "negative_entries": int(np.count_nonzero(weights < 0)),
        "weight_range": [float(weights.min()), float(weights.max())] if len(weights) else None,
        "first_nodes": network.nodes[:5].tolist(),
        **network.details,
    }


def _graph_facts(path: str, options: ReadOptions) -> tuple[Network, dict[str, object]]:
    if options.layer is None:
        graph = load_network(path, path, options)
        return graph, _facts(graph)
    whole, layers = load_layers_of(path, options)
    counts = {name: _counts(layer) for name, layer in layers.items()}
    return whole, _facts(whole) | {"layers": counts}


def _node_facts(
    path: str, options: ReadOptions, id_column: str | None, nodes: Ids | None = None
) -> dict[str, object]:
    from gpu_bipolar._io.roles.features import load_features

    features = load_features(path, options.for_other_tables(), id_column, nodes)
    return {"rows": features.size, **features.understood()}


def _label_facts(path: str, options: ReadOptions) -> dict[str, object]:
    """Say which columns a table of node data would give as labels, if it clearly has some."""
    with quiet() as doubts, suppress(InputError):
        reading = read_labels(path, Unread(path, options)).reading
        if reading is not None and not doubts:
            return {"labels": reading}
    return {}


def _is_node_table(path: str, options: ReadOptions) -> bool:
    """Return whether a table has a row for each id, and nothing says that it is a graph."""
    from gpu_bipolar._io.columns.ids import find_id_column, is_distinct
    from gpu_bipolar._io.tables.table import Table

    # Standard input and pipes can be read only once, and a large file is hardly node data.
    is_small_file = Path(path).is_file() and Path(path).stat().st_size <= _LARGEST_TRIED
    if not is_small_file or options != options.for_other_tables():
        return False
    with quiet(), suppress(InputError):
        table = open_node_data(path, path, NodeHints(), options)
        if isinstance(table, Table) and table.header and not table.keyed:
            at = None if end_columns(table.header) else find_id_column(table, None)
            return at is not None and bool(table.header[at]) and is_distinct(table.columns[at])
    return False


def _facts_of_file(path: str, options: ReadOptions) -> dict[str, object]:
    """Read a file as a graph, as node data, or as both if it could be either."""
    if not _is_node_table(path, options):
        return _graph_facts(path, options)[1]
    try:
        facts = _graph_facts(path, options)[1]
    except InputError as error:
        facts = {"as_a_graph": str(error)}
    try:
        return facts | {"features": _node_facts(path, options, None)} | _label_facts(path, options)
    except InputError:
        if "as_a_graph" in facts:
            raise
        return facts


def show_info(settings: Settings) -> None:
    """Show what is understood of a graph, or of a table of node data."""
    options = take_read_options(settings)
    path = settings["file"]
    id_column = settings["id_column"]
    with reporting("reading", quiet=True) as warned, without_pandas():
        if settings["features"] is not None:
            graph, facts = _graph_facts(path, options)
            for at, view in enumerate(settings["features"]):
                key = f"features {at + 1}" if at else "features"
                facts[key] = _node_facts(view, options, id_column, graph.nodes)
        elif id_column is not None:
            facts = {"features": _node_facts(path, options, id_column)}
        else:
            facts = _facts_of_file(path, options)
    if settings["json"]:
        print_json(facts | {"warnings": warned})
    else:
        print_facts(facts)
