"""The matrices and sums behind a result, computed again on request."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from cpu_fallback.scipy_csr import as_scipy
from cpu_fallback.structures import Array, Csr, Formula
from gpu_bipolar._aggregation.relations import Relation, aggregate, make_plan
from gpu_bipolar._aggregation.theta import weigh
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import quiet
from gpu_bipolar._common.network import pairs_of
from gpu_bipolar._common.options import Options
from gpu_bipolar._inputs.align import Dataset
from gpu_bipolar._inputs.symmetrise import Evidence, Side, gather

MATRICES = ("A", "F+", "F-", "M")


@contextmanager
def _on_cpu(dataset: Dataset) -> Iterator[Evidence]:
    with quiet(), closing(Placement().cpu_backend(dataset.demand.entries)) as backend:
        yield gather(backend, dataset)


def _evaluate(evidence: Evidence, relation: Relation) -> tuple[Any, float]:
    background = relation.background(len(evidence.matrices))
    formula = Formula(
        lambda xp, values: ([relation.evaluate(xp, values) - background], None),
        needs_host=relation.needs_host,
    )
    pairs = evidence.backend.combine(evidence.matrices, formula)
    return as_scipy(pairs.first_output()), background


def method_matrix(dataset: Dataset, options: Options, name: str) -> tuple[Any, float]:
    with _on_cpu(dataset) as evidence:
        plan = make_plan(evidence, options)
        if name != "M":
            relations = {"A": Relation(Side(0, 1.0, 1.0).of), "F+": plan.positive}
            if relation := relations.get(name, plan.negative):
                return _evaluate(evidence, relation)
            return sparse.csr_array((len(dataset.nodes),) * 2), 0.0
        data = aggregate(evidence, plan, options)
        blend = weigh(evidence.backend, data, evidence.extremes[0], options).blend
    graph, positive, negative = data.pairs.outputs
    values = blend.attract * np.maximum(graph, 0) - blend.repel * np.maximum(-graph, 0)
    if data.attracts:
        values += blend.positive * positive
    if data.repels:
        values -= blend.negative * negative
    matrix = as_scipy(Csr(data.pairs.offsets, data.pairs.indices, values)).copy()
    matrix.eliminate_zeros()
    return matrix, blend.positive * data.background


def symmetric_layers(dataset: Dataset) -> list[Csr]:
    with _on_cpu(dataset) as evidence:
        return evidence.matrices


def summarise(dataset: Dataset, labels: Array) -> Any:
    import pyarrow as pa

    sizes = np.bincount(labels)
    sums = np.zeros((len(sizes), len(dataset.layers), 4))
    for at, (layer, matrix) in enumerate(
        zip(dataset.layers, symmetric_layers(dataset), strict=True)
    ):
        rows, columns, weights = pairs_of(matrix)
        across = labels[rows] != labels[columns]
        negative = (weights < 0) | (layer.role == "negative")
        # An inside pair is stored twice in its community.
        amounts = np.abs(weights) * np.where(across, 1.0, 0.5)
        cells = labels[rows] * 4 + negative * 2 + across
        sums[:, at] = np.bincount(cells, amounts, 4 * len(sizes)).reshape(-1, 4)
    communities, layers = np.divmod(np.arange(sums.size // 4), len(dataset.layers))
    names = ("positive_inside", "positive_across", "negative_inside", "negative_across")
    return pa.table(
        {
            "community": communities,
            "size": sizes[communities],
            "source": pa.array([layer.name for layer in dataset.layers]).take(layers),
            **dict(zip(names, sums.reshape(-1, 4).T, strict=True)),
        }
    )
