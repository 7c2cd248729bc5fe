"""The matrices behind a result, computed again on request."""

import importlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.matrices import Csr, Formula
from cpu_fallback.rows import as_scipy
from gpu_bipolar._aggregation.fusion import LayerTerm, add_up, fuse, with_one_resolution
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._aggregation.relations import Relation, aggregate, make_plan
from gpu_bipolar._aggregation.theta import apply_theta, weigh
from gpu_bipolar._aggregation.thinning import thin
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import BackendError, InputError, quiet
from gpu_bipolar._common.foreign import GraphObject
from gpu_bipolar._common.options import Options
from gpu_bipolar._inputs.multiplex import LayerSign, Multiplex, Traits
from gpu_bipolar._inputs.row_states import RowStates, row_states
from gpu_bipolar._inputs.symmetrise import symmetrise
from gpu_bipolar._results.record import Recipe, Record
from gpu_bipolar.cuda.devices import check_cugraph

if TYPE_CHECKING:
    import pyarrow as pa

MatrixName: TypeAlias = Literal["A", "F+", "F-", "M"]


@contextmanager
def on_cpu(given: Multiplex) -> Iterator[Multiplex]:
    with quiet(), closing(Placement().cpu_backend()) as backend:
        yield symmetrise(given, backend)


def _evaluate(multiplex: Multiplex, relation: Relation) -> tuple[sparse.csr_array, float]:
    background = relation.background(len(multiplex.matrices))
    formula = Formula(
        lambda xp, values: ([relation.evaluate(xp, values) - background], None),
        needs_host=relation.needs_host,
    )
    pairs = multiplex.backend.combine(multiplex.matrices, formula)
    return as_scipy(pairs.first_output()), background


def _method_matrix(
    given: Multiplex, options: Options, name: MatrixName
) -> tuple[sparse.csr_array, float]:
    """Compute one of Algorithm 3's matrices again. Return its sparse part and background."""
    with on_cpu(given) as multiplex:
        plan = make_plan(multiplex, options)
        if name != "M":
            named = {"A": Relation(LayerSign(0, 1.0, 1.0).of), "F+": plan.positive}
            relation = named.get(name, plan.negative)
            if relation:
                return _evaluate(multiplex, relation)
            return sparse.csr_array((len(given.nodes),) * 2), 0.0
        relations = aggregate(multiplex, options)
        blend = weigh(multiplex, relations, options).blend
        formula = Formula(
            lambda _, values: ([relations.sparse_m(blend, values)], None), needs_host=True
        )
        pairs = multiplex.backend.combine(multiplex.matrices, formula)
    return as_scipy(pairs.first_output()).copy(), blend.positive * relations.background


def problem_of(multiplex: Multiplex, recipe: Recipe, resolution: float | None) -> Problem:
    """Pose the objective of a result again, on its symmetric layers."""
    if isinstance(recipe, Options):
        problem = apply_theta(multiplex, aggregate(multiplex, recipe), recipe)
    else:
        problem = with_one_resolution(fuse(thin(multiplex).multiplex, recipe))
        problem = replace(problem, rules=multiplex.rules)
    return problem if resolution is None else problem.at(resolution)


def states_of(given: Multiplex, traits: Sequence[Traits]) -> RowStates:
    with on_cpu(given) as multiplex:
        return row_states(multiplex, traits)


def symmetric_layers(given: Multiplex) -> list[Csr]:
    with on_cpu(given) as multiplex:
        return multiplex.matrices


def _fused_matrix(given: Multiplex, terms: list[LayerTerm], name: MatrixName) -> sparse.csr_array:
    with on_cpu(given) as multiplex:
        pairs = add_up(thin(multiplex).multiplex, terms)
    positive, negative = (
        output if len(output) else np.zeros(len(pairs.indices)) for output in pairs.outputs
    )
    values = {"F+": positive, "F-": negative, "M": positive - negative}[name]
    matrix = as_scipy(Csr(pairs.offsets, pairs.indices, values)).copy()
    matrix.eliminate_zeros()
    return matrix


def result_matrix(
    given: Multiplex, recipe: Recipe, name: MatrixName
) -> tuple[sparse.csr_array, float]:
    if isinstance(recipe, Options):
        return _method_matrix(given, recipe, name)
    if name == "A":
        return _method_matrix(given, Options(), name)
    return _fused_matrix(given, recipe, name), 0.0


def list_memberships(part: Record) -> "pa.Table":
    import pyarrow as pa

    from gpu_bipolar._results.csv_output import arrow_column

    if part._others is None or part.confidence is None:
        raise InputError("this result has no probabilities; use detect, or cluster with polish")
    communities = np.column_stack([part.labels, part._others[0]])
    if part._first_votes is None:
        first_votes = part.confidence
    else:
        first_votes = part._first_votes
    terms = np.column_stack([first_votes, part._others[1]])
    listed = communities >= 0
    nodes = arrow_column(part.nodes).take(np.nonzero(listed)[0])
    return pa.table({"node": nodes, "community": communities[listed], "probability": terms[listed]})


def to_cugraph(matrix: sparse.csr_array, background: float) -> GraphObject:
    if background:
        raise InputError(
            f"M has a background of {background:g} on every pair, which a sparse graph cannot "
            'hold. Use bipolar_op="min", or take the stored part from Partition.matrix'
        )
    try:
        cudf, cugraph = map(importlib.import_module, ("cudf", "cugraph"))
    except ImportError as error:
        raise BackendError(f"cuGraph cannot be imported ({error}); install cugraph") from error
    check_cugraph(cugraph)
    upper = sparse.triu(matrix, format="coo")
    # M holds a loop twice over, as a degree counts it, and an edge list holds it once.
    weights = np.where(upper.row == upper.col, upper.data / 2, upper.data)
    ends = {"source": upper.row.astype(np.int32), "destination": upper.col.astype(np.int32)}
    graph = cugraph.Graph(directed=False)
    graph.from_cudf_edgelist(
        cudf.DataFrame({**ends, "weight": weights}),
        weight="weight",
        renumber=False,
        # Without this, isolated vertices would be dropped.
        vertices=cudf.Series(np.arange(matrix.shape[0], dtype=np.int32)),
    )
    return graph
