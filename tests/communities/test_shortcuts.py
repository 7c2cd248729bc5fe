"""What makes large levels fast must cost neither correctness nor the same labels everywhere."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import grid, planted, star
from cpu_fallback.structures import AWAKE, Moves, Sweep
from gpu_bipolar._aggregation.theta import uniform_level
from gpu_bipolar._backends.ledger import NUMBA_LEDGER
from gpu_bipolar._backends.placement import Placement
from tests.samples import assert_same_result

LARGE = planted(60_000, mixing=0.5)[0]


@pytest.mark.parametrize(
    "options", [{}, {"method": "leiden"}, {"method": "leiden", "converge": True}], ids=str
)
@pytest.mark.parametrize("kind", ["hubs and loops", "grid"])
def test_unweighted_graphs_get_the_same_labels_everywhere(kind, options):
    loops = sparse.diags_array(np.arange(LARGE.shape[0]) % 3 == 0, dtype=float)
    graph = grid(70) if kind == "grid" else LARGE + loops
    expected = gb.cluster(graph, backend="numpy", **options)
    for threads in (1, 2, 11):
        assert_same_result(gb.cluster(graph, backend="numba", threads=threads, **options), expected)


def test_a_stampede_of_unreviewed_moves_is_undone(backend, tmp_path):
    # Each leaf gains by joining the hub, but only about fifty of them fit.
    options = {"objective": "cpm", "resolution": 0.02, "backend": backend}
    part = gb.cluster(star(5000), **options, checkpoint=tmp_path)
    assert list(tmp_path.glob("*careful*"))
    assert part.quality > 0
    assert np.bincount(part.labels).max() <= 100
    assert_same_result(gb.cluster(star(5000), **options, checkpoint=tmp_path), part)


def test_a_hub_hears_a_share_of_the_moves(backend):
    kernels, hub = Placement(backend).cpu_backend(0), star(257)
    level = uniform_level(kernels, hub.indptr.astype(np.int64), hub.indices, 1000)
    # Leaf 1 is tied to leaf 2 as well, more strongly, so it moves there and not to the hub.
    tie = sparse.csr_array(([5.0, 5.0], ([1, 2], [2, 1])), shape=hub.shape)
    graph = hub + tie
    offsets, weights = graph.indptr.astype(np.int64), graph.data.astype(np.int64)
    level = level._replace(
        starts=offsets[:-1], ends=offsets[1:], targets=graph.indices, weights=weights
    )
    woken = 0
    for key in range(400):
        status = np.frexp(np.diff(offsets))[1].astype(np.uint8)
        status[1] = AWAKE
        labels, parents = np.arange(257, dtype=np.int32), np.empty(0, np.int32)
        moves = Moves(labels, level.masses.copy(), status, parents)
        kernels.sweeper(level).run(moves, Sweep(key, 0, 0.0, 0.0, 0.0, 1.0, False, True, 6))
        woken += status[0] == AWAKE
    assert 30 < woken < 70  # a degree of 9 bits hears one move in 2**(9 - 6)


def test_converged_leiden_is_better_connected_and_stable():
    graph, scores = planted(20_000, mixing=0.6)[0], []
    for seed in range(3):
        quick = gb.cluster(graph, method="leiden", seed=seed, backend="numba")
        part = gb.cluster(graph, method="leiden", converge=True, seed=seed, backend="numba")
        again = gb.cluster(graph, method="leiden", initial=part, seed=seed, backend="numba")
        assert again.quality < part.quality + 5e-4
        whole = nx.from_scipy_sparse_array(graph)
        assert all(nx.is_connected(whole.subgraph(nodes)) for nodes in part.communities())
        scores.append(part.quality - quick.quality)
    assert np.mean(scores) > 0


def test_converge_needs_leiden():
    with pytest.raises(gb.InputError, match='method="leiden"'):
        gb.cluster([(0, 1)], converge=True)


@pytest.fixture
def new_installation(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def new_process():
    return replace(NUMBA_LEDGER, spent=0, settled=False)


def test_a_new_installation_compiles_once_numpy_has_cost_as_much(new_installation):
    choices = [new_process().favours(1_400_000) for _ in range(7)]
    assert choices == [False] * 5 + [True] * 2
    assert new_process().favours(20_000_000)


def test_a_loop_over_small_graphs_soon_loads_compiled_kernels(new_installation):
    (folder := new_installation / "numba_kernels_0").mkdir()
    (folder / "moves.run_phases-1.py311.nbi").touch()
    ledger = new_process()
    assert [ledger.favours(1200) for _ in range(5)] == [False] * 3 + [True] * 2


def test_the_ledger_looks_where_numba_keeps_its_kernels():
    gb.cluster([(0, 1)], backend="numba")
    assert new_process().record is None
