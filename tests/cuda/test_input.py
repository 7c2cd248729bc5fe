"""Input on a GPU is read as the same input on the host would be."""

import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpu_bipolar as gb
from tests.pretend.rapids import as_proxy
from tests.samples import assert_same_result, quiet, ring, whole

RNG = np.random.default_rng(0)
ENDS = RNG.integers(40, size=(2, 160))
ONCE = np.array(sparse.triu(sparse.coo_array((np.ones(160), tuple(ENDS))), 1, "csr").nonzero())


def table(ends=ENDS, **more):
    return {"src": ends[0], "dst": ends[1], **more}


TABLES = {
    "each pair once": table(ONCE),
    "both directions": table(np.hstack([ONCE, ONCE[::-1]]).astype(np.int32)),
    "repeats and loops": table(),
    "wide ids": table((ENDS - 20) * 2**57),
    "small unsigned ids": table(ENDS.astype(np.uint8) * 5),
    "ids beyond the sign bit": table(ENDS.astype(np.uint64) + np.uint64(2**63)),
    "many fractions of one pair": table(
        np.hstack([ENDS, ENDS[:, :3].repeat(200, 1)]), weight=RNG.random(760)
    ),
    "signs": table(weight=RNG.random(160, np.float32), sign=RNG.choice([-1, 1, 1], 160)),
    "a guessed weight": {"a": ENDS[0], "b": ENDS[1], "c": RNG.random(160)},
    "a column of text": table(kind=["friend"] * 160),
    "text ids": table(ENDS.astype(str)),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(cudf, name):
    with quiet() as said:
        part = gb.cluster(cudf.DataFrame(TABLES[name]), backend="cuda")
    with quiet() as said_on_host:
        expected = gb.cluster(pd.DataFrame(TABLES[name]), backend="numpy")
    assert_same_result(part, expected)
    assert (said, part.notes) == (said_on_host, expected.notes)
    assert np.array_equal(whole(part.matrix()), whole(expected.matrix()))


@pytest.mark.parametrize("rule", ["auto", "mean", "sum", "min"])
def test_sources_are_aligned_by_id(cudf, rule):
    tables = (
        table(ONCE * 7),
        table(ENDS[:, :90] * 7 + 14),
        table(ENDS[::-1] * 7, weight=RNG.random(160)),
    )
    with quiet():
        part = gb.cluster(*map(cudf.DataFrame, tables), symmetrize=rule)
        expected = gb.cluster(*map(pd.DataFrame, tables), symmetrize=rule, backend="numpy")
    assert part.backend == "cuda"
    assert_same_result(part, expected)


@pytest.mark.parametrize("rows", [ENDS.T, np.column_stack([*ENDS, RNG.random(160)])])
def test_edge_rows_and_labels(cupy, cudf, rows):
    expected = gb.cluster(gb.read(rows, format="edges"), backend="numpy")
    network = gb.read(cupy.asarray(rows), format="edges")
    assert_same_result(gb.cluster(network), expected)
    assert_same_result(gb.cluster(network, backend="numpy"), expected)
    assert gb.modularity(network, cudf.Series(expected.labels)) == expected.quality


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        ([1.0, np.inf], "row 2"),
        ([1.0, None], "row 2.*empty"),
        ([-1.0, 2.0], r"\(0, 1\) is negative"),
    ],
)
def test_bad_rows_are_named(cudf, weights, cause):
    source = cudf.DataFrame({"src": [0, 0], "dst": [1, 1], "weight": weights})
    with pytest.raises(gb.InputError, match=cause):
        gb.cluster(ring(3), source)


@pytest.mark.parametrize(
    ("array", "position", "value"),
    [
        ("indptr", 2, 10**6),
        ("indptr", 0, -5),
        ("indptr", -1, 99),
        ("indices", 3, 6),
        ("indices", 0, -1),
    ],
)
def test_a_damaged_matrix_is_refused(cupy, array, position, value):
    from cupyx.scipy.sparse import csr_matrix

    matrix = csr_matrix(sparse.csr_matrix(ring(6)))
    getattr(matrix, array)[position] = value
    with pytest.raises(gb.InputError, match="damaged"):
        gb.cluster(matrix)


def test_a_cugraph_graph_keeps_loops_and_isolated_nodes(cudf):
    matrix = sparse.block_diag([ring(7) + sparse.diags_array(np.arange(7.0)), [[0]]])
    part = gb.cluster(matrix)
    for backend in ("auto", "numpy"):
        again = gb.cluster(part.to_cugraph(), backend=backend)
        assert np.array_equal(whole(again.matrix()), whole(part.matrix()))
        assert_same_result(again, part)
    with pytest.raises(gb.InputError, match="background"):
        gb.cluster(matrix, matrix, matrix > 1, bipolar_op="mean").to_cugraph()


def test_an_old_cugraph_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "cudf", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "cugraph", SimpleNamespace(__version__="25.06.00"))
    with pytest.raises(gb.BackendError, match=r"25\.08 or later"):
        gb.cluster(ring(4)).to_cugraph()


def _indexed_frames():
    edges = pd.DataFrame(table(weight=RNG.random(160)))
    summed = edges.groupby(["src", "dst"]).sum()
    names = [f"n{node}" for node in range(6)]
    return {
        "groupby": summed,
        "groupby, as a Series": summed["weight"],
        "groupby, with two more columns": summed.assign(count=1, year=2020),
        "labelled matrix": pd.DataFrame(ring(6).toarray(), names, names).iloc[::-1],
        "cross table": pd.crosstab(edges["src"], edges["dst"] + 100),
        "filtered": edges[edges["weight"] > 0.3],
    }


@pytest.mark.parametrize("name", _indexed_frames())
def test_a_frame_keeps_its_index(cudf, name):
    frame = _indexed_frames()[name]
    with quiet():
        part, expected = gb.cluster(cudf.from_pandas(frame)), gb.cluster(frame)
    assert_same_result(part, expected)


def _node_arguments():
    """Give data by node, in another order than the graph's."""
    nodes = pd.Index(RNG.permutation(12), name="node")
    groups = pd.Series(nodes // 4, nodes)
    return groups, pd.DataFrame({"x": 10.0 * groups, "y": nodes % 2 / 10}, nodes)


def _assert_node_data_is_read_alike(convert):
    groups, features = _node_arguments()
    graph = ring(12)
    for data in (features, features["x"]):
        ours, expected = gb.similarity(convert(data), 3), gb.similarity(data, 3)
        assert np.array_equal(
            whole(gb.cluster(ours).matrix()), whole(gb.cluster(expected).matrix())
        )
    for option in ("initial", "fixed"):
        ours, expected = (gb.cluster(graph, **{option: g}) for g in (convert(groups), groups))
        assert_same_result(ours, expected)
    assert gb.nmi(convert(groups), expected) == 1
    assert gb.modularity(graph, convert(groups.to_frame("community"))) == expected.quality
    weights = groups + 1.0
    ours, expected = (gb.shapley(gb.measures.Additive(w)) for w in (convert(weights), weights))
    assert (ours.nodes.tolist(), ours.values.tolist()) == (
        expected.nodes.tolist(),
        expected.values.tolist(),
    )


def test_node_data_in_cudf(cudf):
    _assert_node_data_is_read_alike(cudf.from_pandas)


def test_node_data_under_cudf_pandas():
    _assert_node_data_is_read_alike(as_proxy)
    assert gb.nmi(as_proxy(np.arange(12) // 4), np.arange(12) // 4) == 1
    assert_same_result(gb.cluster(as_proxy(ring(6).toarray())), gb.cluster(ring(6)))
