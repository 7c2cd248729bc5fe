"""Real networks with their authors' labels, as matrices in the order of nodes.txt."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import Matrix
from cpu_fallback.contracts.arrays import Bools, Ids, Integers


class Labelled(NamedTuple):
    graph: Matrix
    positive: list[Matrix]
    negative: list[Matrix]
    features: Matrix | None
    truth: Integers  # -1 for a node without a label


def positive_layers(data: Labelled) -> list[Matrix]:
    """Return the positive sources for a peer, with the features as our layer of neighbours."""
    if data.features is None:
        return data.positive
    return [*data.positive, gb.cluster(gb.similarity(data.features)).matrix()[0]]


def is_placed_rightly(labels: Integers, truth: Integers) -> Bools:
    """Return for each node whether its true group is the commonest one in its community."""
    table = sparse.csr_array((np.ones(len(truth)), (labels, truth)))
    return table.argmax(axis=1)[labels] == truth


def adjusted_mutual_information(truth: Integers, labels: Integers) -> float:
    """Compare on the nodes that have a true label."""
    from sklearn.metrics import adjusted_mutual_info_score

    known = truth >= 0
    return float(adjusted_mutual_info_score(truth[known], np.asarray(labels)[known]))


def load_labelled(folder: Path) -> Labelled:
    from scipy.io import mmread

    places = {node: at for at, node in enumerate((folder / "nodes.txt").read_text().splitlines())}

    def positions(ids: Ids) -> Integers:
        return np.array([places[str(node)] for node in ids])

    def layer(file: Path) -> Matrix:
        network = gb.read(file)
        rows, columns, weights = network._pairs()
        numbers = positions(network.nodes)
        half = sparse.csr_array(
            (weights, (numbers[rows], numbers[columns])), shape=(len(places),) * 2
        )
        return half + half.T

    known = gb.load(folder / "labels.tsv")
    truth = np.full(len(places), -1)
    truth[positions(known.nodes)] = known.labels
    graph, positive, negative = (
        list(map(layer, sorted(folder.glob(f"{role}*"))))
        for role in ("graph", "positive", "negative")
    )
    file = next(folder.glob("features*"), None)
    return Labelled(graph[0], positive, negative, file and sparse.csr_array(mmread(file)), truth)
