"""The CUDA backend equals the CPU's: on a GPU, real or pretend."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import planted, random_pairs, star
from cpu_fallback.contracts.features import Ranking
from cpu_fallback.contracts.polish import ModelForm, Step
from cpu_fallback.cpp_kernels.backend import CppBackend
from cpu_fallback.numpy_kernels.backend import HOST
from gpu_bipolar._aggregation.edge_counts import count_edges
from gpu_bipolar._backends.self_check import agrees, random_layer
from gpu_bipolar._communities.levels import NO_PINS
from gpu_bipolar._communities.polish import Polisher
from gpu_bipolar._pipeline.parity import CASES
from gpu_bipolar.cuda.devices import open_gpu
from gpu_bipolar.cuda.sweeper import ONE_LAUNCH_NODES
from tests.internals import multiplex_of
from tests.samples import archipelago, assert_same_result, dense, quiet, ring, saved_columns

GRAPH, FRIENDS, FOES = (random_layer(90, seed, (20, 60)) for seed in range(3))
BOTH = {"positive": [FRIENDS], "negative": [FOES]}
MANY = {"positive": [FRIENDS, GRAPH * 7, FOES], "negative": [FOES, FRIENDS]}
SQUARE = """
__device__ double measure(const Coalition& members, int n, const double* data) {
    double sum = 0;
    for (int k = 0; k < n; ++k) if (members.has(k)) sum += data[k];
    return sum * sum;
}"""


def assert_parity(graph, **options):
    on_gpu = gb.cluster(graph, backend="cuda", **options)
    assert on_gpu.backend == "cuda"
    assert_same_result(on_gpu, gb.cluster(graph, backend="numpy", **options))


@pytest.mark.parametrize("case", CASES)
def test_the_doctors_cases(cupy, case):
    with open_gpu(None) as backend:
        assert agrees(CASES[case], backend)


@pytest.mark.parametrize("communities", [1, 5, 32, 33, 300])
@pytest.mark.parametrize("form", [ModelForm(), ModelForm(one_rate_across=True, repelling=(1, 2))])
def test_the_block_model_has_the_same_bits(cupy, communities, form):
    """Labels would hide a slip in the fit, which only shifts the odds of a draw."""
    graph, truth = planted(3200)
    sources = {
        "positive": planted(3200, layer=1)[0],
        "negative": planted(3200, layer=2, mixing=1)[0],
    }
    order = np.argsort(np.argsort(truth, kind="stable"))
    start = (order * communities // len(order)).astype(np.int32)

    def model_on(backend):
        multiplex = multiplex_of(backend, graph=graph, **sources)
        polisher = Polisher(backend, count_edges(multiplex), form=form)
        chain = backend.chain(polisher._inputs, backend.upload(start), NO_PINS)
        for key in range(3):
            chain.advance(
                Step(
                    key,
                    True,
                    False,
                    surveys=True,
                    may_survey=True,
                    is_optional=False,
                    size_weight=0.7,
                )
            )
        return [backend.download(array).tolist() for array in chain._model[:-1]]

    with open_gpu(None) as backend:
        assert model_on(backend) == model_on(HOST) == model_on(CppBackend(2))


@pytest.mark.parametrize(
    "options",
    [
        {"resolution": 2.0, "seed": 5},
        {"method": "leiden", "restarts": 2},
        {"symmetrize": "listed"},
        {"initial": np.arange(90) % 7, "fixed": [0, 7, 8]},
        {**BOTH, "balance": False, "gamma": 0.2},
        {**BOTH, "objective": "signed"},
        {**BOTH, "objective": "directed", "max_size": 9},
        {"max_size": 12, "min_size": 5, "method": "leiden"},
        {**BOTH, "candidates": "all", "n_communities": 4},
        {**BOTH, "objective": "cpm", "resolution": 0.03, "method": "leiden"},
        {**BOTH, "bipolar_op": np.maximum},
        {**BOTH, "theta": lambda a, f: a * f + a},
        {
            **MANY,
            "positive_op": "owa:3,2,1",
            "negative_op": "probabilistic_sum",
            "bipolar_op": "mean",
            "negation": "sugeno:2",
        },
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.filterwarnings(
    "ignore:.*almost no influence", "ignore:.*there are 5", "ignore:.*below min"
)  # one is isolated
def test_options(cupy, options):
    assert_parity(GRAPH, **options)


@pytest.mark.parametrize("method", ["louvain", "leiden"])
def test_idle_nodes(cupy, method):
    assert_parity(archipelago(4000), method=method)


@pytest.mark.parametrize(
    "graph",
    [
        np.zeros((0, 0)),
        np.zeros((5, 5)),
        np.eye(3),
        -dense(9, 0.5, 0),
        dense(40, 0.3, 1, signed=True, loops=True),
        np.ones((33, 33)),
        ring(70),
        star(300),
        sparse.block_diag(
            [np.zeros((1, 1)), ring(5), np.zeros((40, 40)), ring(4), np.zeros((1, 1))]
        ),
    ],
    ids=[
        "no nodes",
        "no edges",
        "loops",
        "negative",
        "signed",
        "complete",
        "ring",
        "star",
        "empty rows",
    ],
)
def test_degenerate_graphs(cupy, graph):
    assert_parity(graph)


def test_two_modes_on_the_device(cupy):
    matrix = dense(60, 0.1, 0)[:25]
    part, expected = (
        gb.cluster(own, objective="bipartite", backend=backend)
        for own, backend in ((cupy.asarray(matrix), "cuda"), (matrix, "numpy"))
    )
    assert_same_result(part, expected)
    assert part.sides.tolist() == [0] * 25 + [1] * 60


def test_a_large_level_is_handed_to_the_host_once_small(cupy, monkeypatch):
    monkeypatch.setattr("gpu_bipolar.cuda.backend.SMALL_LEVEL", 1 << 16)
    assert_parity(planted(45_000)[0], method="leiden")


@pytest.mark.parametrize(
    ("weight", "cause"), [(np.nan, r"\(2, 3\) is NaN"), (-1.0, r"\(2, 3\) is negative")]
)
def test_bad_weights_are_named(cupy, weight, cause):
    source = np.zeros((6, 6))
    source[2, 3] = weight
    with pytest.raises(gb.InputError, match=cause):
        gb.cluster(ring(6), cupy.asarray(source), backend="cuda")


@pytest.mark.parametrize("form", ["dense", "csr", "csc", "coo"])
def test_device_matrices(cupy, form):
    def on_device(matrix):
        if form == "dense":
            return cupy.asarray(matrix.toarray())
        from cupyx.scipy import sparse as device_sparse

        return getattr(device_sparse, f"{form}_matrix")(getattr(sparse, f"{form}_matrix")(matrix))

    expected = gb.cluster(GRAPH, FRIENDS, backend="numpy")
    part = gb.cluster(on_device(GRAPH), on_device(FRIENDS))
    assert part.backend == "cuda"
    assert_same_result(part, expected)
    assert part.summary() == expected.summary()
    assert_same_result(gb.cluster(on_device(GRAPH), on_device(FRIENDS), backend="numpy"), expected)


@pytest.mark.parametrize("removal", ["restrict", "renormalise"])
@pytest.mark.parametrize("distortion", ["power:3", "power:0.5", "power:1.7", "threshold:0.6"])
@pytest.mark.parametrize("pairwise", [False, True])
@pytest.mark.filterwarnings("ignore:.*not distinguishable")
def test_sampler(cupy, pairwise, distortion, removal):
    weights = np.arange(1.0, 22)
    measure = gb.measures.DistortedAdditive(weights, distortion)
    if pairwise:
        measure = gb.measures.DistortedPairwise(dense(21, 0.3, 0), distortion, weights / 20)
    options = {"samples": 20, "seed": 3}
    on_gpu, on_cpu = (
        gb.associated_graph(measure, removal=removal, backend=backend, **options)
        for backend in ("cuda", "numpy")
    )
    assert on_gpu.backend == "cuda"
    assert np.array_equal(on_gpu.matrix.toarray(), on_cpu.matrix.toarray())
    assert np.array_equal(on_gpu.stderr.toarray(), on_cpu.stderr.toarray())
    values = [gb.shapley(measure, backend=name, **options).values for name in ("cuda", "numpy")]
    assert np.array_equal(*values)


@pytest.mark.parametrize("distortion", ["power:1.7", "threshold:0.6"])
@pytest.mark.parametrize("pairwise", [False, True])
def test_pooled_shapley_values(cupy, monkeypatch, pairwise, distortion):
    monkeypatch.delattr("gpu_bipolar._association.values.sample")  # no resort to permutations
    weights = np.arange(1.0, 22)
    measure = gb.measures.DistortedAdditive(weights, distortion)
    if pairwise:
        measure = gb.measures.DistortedPairwise(dense(21, 0.3, 0), distortion, weights / 20)
    on_gpu, on_cpu = (
        gb.shapley(measure, "sample", samples=128, seed=3, backend=backend)
        for backend in ("cuda", "numpy")
    )
    assert on_gpu.backend == "cuda"
    assert np.array_equal(on_gpu.values, on_cpu.values)
    assert np.array_equal(on_gpu.stderr, on_cpu.stderr)


@pytest.mark.parametrize("method", ["exact", "sample"])
def test_a_users_device_function(cupy, method):
    shares = np.arange(1, 8) / 28
    ours = gb.associated_graph(gb.measures.CudaFunction(SQUARE, 7, data=shares), method)
    expected = np.outer(shares, shares) - np.diag(shares**2)
    assert np.abs(ours.matrix.toarray() - expected).max() < 1e-12


def test_a_wrong_device_function_is_explained(cupy):
    with pytest.raises(gb.InputError, match="all players"):
        gb.shapley(gb.measures.CudaFunction(SQUARE, 3, data=[1, 1, 1]))
    with pytest.raises(gb.BackendError, match="undefined_name"):
        gb.shapley(gb.measures.CudaFunction(SQUARE.replace("sum * sum", "undefined_name"), 3))


@pytest.mark.filterwarnings("ignore:.*set aside")
def test_detect(cupy):
    graph, rng = ring(24) + dense(24, 0.1, 0), np.random.default_rng(0)
    features = np.column_stack([np.cos(np.arange(24) / 4), rng.normal(size=24)])
    on_gpu, on_cpu = (
        gb.detect(
            graph, ring(24), dense(24, 0.05, 1), features=features, n_communities=3, backend=name
        )
        for name in ("cuda", "numpy")
    )
    assert on_gpu.backend == "cuda"
    assert_same_result(on_gpu, on_cpu)


def test_detect_at_the_pace_of_a_large_graph(cupy, tune):
    tune(quick_scan_work=0, enough_held_out=0)
    graph = ring(30) + dense(30, 0.1, 0, loops=True)
    on_gpu, on_cpu = (gb.detect(graph, n_communities=9, backend=name) for name in ("cuda", "numpy"))
    assert_same_result(on_gpu, on_cpu)


@pytest.mark.parametrize("method", ["louvain", "leiden"])
def test_a_launch_for_each_step(cupy, monkeypatch, method):
    monkeypatch.setattr("gpu_bipolar.cuda.sweeper.ONE_LAUNCH_NODES", 0)
    assert_parity(GRAPH, method=method, positive=FRIENDS)
    assert_parity(GRAPH, method=method, objective="signed", **BOTH)


def _rows(kind, size):
    rng = np.random.default_rng(size)
    if kind == "sparse":
        return sparse.csr_array(rng.poisson(0.08, (size, 60)) + np.eye(size, 60))
    if kind == "repeated":
        return rng.normal(size=(5, 3))[rng.integers(5, size=size)]
    if kind == "nearly equal":  # floats cannot tell these apart
        return np.vstack([-np.ones(40), 1 + 1e-3 * rng.normal(size=(size - 1, 40))])
    return rng.normal(size=(size, 19))


@pytest.mark.parametrize(("size", "count"), [(2, 1), (70, 69), (300, 7)])
@pytest.mark.parametrize("kind", ["dense", "sparse", "repeated", "nearly equal"])
@pytest.mark.filterwarnings("ignore:.*are empty")
def test_exact_neighbours(cupy, monkeypatch, tune, kind, size, count):
    tune(exact_nodes=0)
    monkeypatch.setattr("gpu_bipolar.cuda.features._MOST_CELLS", 1500)  # several batches
    on_gpu = gb.similarity(_rows(kind, size), count, backend="cuda")
    on_cpu = gb.similarity(_rows(kind, size), count, backend="numpy", neighbour_search="exact")
    assert on_gpu.details["search"] == "exact"
    assert all(map(np.array_equal, on_gpu._entries, on_cpu._entries))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_equal_scores_go_to_the_lower_row(cupy, form):
    rng = np.random.default_rng(0)
    vectors = form(1000.0 * rng.integers(3, size=(200, 2)))
    ranking = Ranking(9, 2, rng.integers(2, size=200))
    rows = np.arange(0, 200, 3)
    with open_gpu(None) as backend:
        (ours,) = backend.nearest(vectors, rows, ranking)
    (expected,) = HOST.nearest(vectors, rows, ranking)
    assert all(map(np.array_equal, ours, expected))


@pytest.mark.filterwarnings("ignore:.*set aside", "ignore:.*stand out")
def test_the_neighbour_search_follows_the_job_unless_it_is_forced(cupy, tune, tmp_path):
    pytest.importorskip("faiss")
    tune(exact_nodes=10, quick_scan_work=0)
    graph, features = ring(24).toarray(), np.arange(24.0)

    def search_of(graph, **options):
        part = gb.detect(graph, features=features, **options)
        return next(note.split()[-2] for note in part.notes if "neighbours come from" in note)

    assert search_of(graph) == "approximate"
    assert search_of(graph, neighbour_search="exact") == "exact"
    assert search_of(cupy.asarray(graph)) == "exact"
    assert search_of(graph, backend="cuda", neighbour_search="approximate") == "approximate"
    assert search_of(graph, backend="cuda", checkpoint=tmp_path) == "approximate"


@pytest.mark.filterwarnings("ignore::gpu_bipolar.EvidenceWarning")
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "leiden", "polish": True}, {"max_size": 20}, {"n_communities": 3}, None],
)
def test_pairs_and_updates(cupy, tune, options):
    tune(screened_nodes=10, quick_scan_work=0)
    find = gb.detect if options is None else partial(gb.cluster, **options)
    before = dense(90, 0.08, 0)
    after = before * (np.arange(90) < 80) + dense(90, 0.01, 1)
    rules = {"must_link": [(0, 50), (50, 7)], "cannot_link": np.argwhere(np.triu(before))[9:60:3]}
    earlier = find(before, backend="cuda", **rules)
    assert_same_result(earlier, find(before, backend="numpy", **rules))
    ours, theirs = (
        find(after, update=earlier, backend=name, **rules) for name in ("cuda", "numpy")
    )
    assert_same_result(ours, theirs)
    assert saved_columns(ours) == saved_columns(theirs)


@pytest.mark.parametrize("method", ["louvain", "leiden"])
def test_a_level_too_large_for_one_launch(request, cupy, method):
    is_emulated = request.config.getoption("--pretend-gpu")
    graph = (
        random_pairs(ONE_LAUNCH_NODES + 1, 9000, hubs=True)
        if is_emulated
        else planted(3_000_000)[0]
    )
    on_gpu, on_cpu = (gb.cluster(graph, backend=name, method=method) for name in ("cuda", "cpu"))
    assert_same_result(on_gpu, on_cpu)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"objective": "signed", "method": "leiden"},
        {"bipolar_op": "mean", "candidates": "all", "max_size": 20},
        {"n_communities": 3, "cannot_link": [(0, 1), (2, 3)], "must_link": [(4, 5)]},
        {"polish": True},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("sources", [1, 4], ids=["3 layers", "more layers than a code has bits"])
def test_unweighted_layers(cupy, sources, options):
    layers = [random_layer(90, seed) for seed in range(2 * sources + 1)]
    graph, *others = ((layer + layer.T).sign() for layer in layers)
    with quiet():
        assert_parity(graph, positive=others[::2], negative=others[1::2], **options)
