"""The `info` command."""

import numpy as np

from gpu_bipolar._cli.console import print_facts, print_json, reporting
from gpu_bipolar._cli.inputs import Settings, take_read_options, without_pandas
from gpu_bipolar._common.network import Network, check_weights
from gpu_bipolar._common.pairs import distinct_pairs
from gpu_bipolar._io.load import load_layers_of, load_network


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


def show_info(settings: Settings) -> None:
    """Show what is understood of a file."""
    options = take_read_options(settings)
    path = settings["file"]
    with reporting(quiet=True) as warned, without_pandas():
        if options.layer is None:
            facts = _facts(load_network(path, path, options))
        else:
            whole, layers = load_layers_of(path, options)
            counts = {name: _counts(layer) for name, layer in layers.items()}
            facts = _facts(whole) | {"layers": counts}
    if settings["json"]:
        print_json(facts | {"warnings": warned})
    else:
        print_facts(facts)
