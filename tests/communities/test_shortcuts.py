"""What makes large levels fast must cost neither correctness nor the same labels everywhere."""

from dataclasses import fields

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import grid, planted, random_pairs, star
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import ACTIVE, INACTIVE, PINNED, Moves, Sweep
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.tuning import Tuning, tuned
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
        assert_same_result(gb.cluster(graph, backend="cpu", threads=threads, **options), expected)


def test_unreviewed_moves_that_lose_are_undone(backend, tmp_path):
    # Each leaf gains by joining the hub, but only about fifty of them fit.
    options = {"objective": "cpm", "resolution": 0.02, "backend": backend}
    part = gb.cluster(star(5000), **options, checkpoint=tmp_path)
    assert list(tmp_path.glob("*careful*"))
    assert part.quality > 0
    assert np.bincount(part.labels).max() <= 100
    assert_same_result(gb.cluster(star(5000), **options, checkpoint=tmp_path), part)


def sweep_once(backend, graph, labels, status, **manner):
    """Sweep a graph of whole weights without penalties; the arrays change in place."""
    offsets, masses = graph.indptr.astype(np.int64), np.ones((len(labels), 1), np.int64)
    level = Level(offsets[:-1], offsets[1:], graph.indices, graph.data.astype(np.int64), masses)
    kernels = Placement(backend).cpu_backend()
    totals = kernels.sum_masses(masses, labels, len(labels))
    moves = Moves(labels, totals, status, np.empty(0, np.int32))
    kernels.sweeper(level).run(moves, Sweep(0, 0, 0.0, 0.0, 0.0, 1.0, False, True, **manner))


@pytest.mark.parametrize("weight", [1, -3])
@pytest.mark.parametrize(("before", "after"), [(INACTIVE, ACTIVE), (PINNED, PINNED)])
def test_a_move_activates_the_neighbours_that_it_leaves_outside(backend, weight, before, after):
    graph = sparse.csr_array([[0, weight, 0], [weight, 0, 50], [0, 50, 0]])
    labels, status = np.arange(3, dtype=np.int32), np.array([before, ACTIVE, INACTIVE], np.uint8)
    sweep_once(backend, graph, labels, status)
    assert labels.tolist() == [0, 2, 2]
    assert status.tolist() == [after, INACTIVE, INACTIVE]


@pytest.mark.parametrize("leaves", [8, 80])
@pytest.mark.parametrize(("nearest", "choice"), [(False, 0), (True, 4)])
def test_equal_scores_go_to_the_lowest_or_the_nearest_id(backend, leaves, nearest, choice):
    order = np.r_[1:6, 0, 6 : leaves + 1]  # the hub is node 5
    labels, status = np.arange(leaves + 1, dtype=np.int32), np.zeros(leaves + 1, np.uint8)
    status[5] = ACTIVE
    sweep_once(backend, star(leaves + 1)[order][:, order], labels, status, prefers_near_ids=nearest)
    assert labels[5] == choice


SWITCHES = [field.name for field in fields(Tuning) if field.type is bool]


@pytest.mark.parametrize("switch", SWITCHES)
def test_each_shortcut_can_be_turned_off(switch):
    graph = random_pairs(6000, 30_000, hubs=True)
    method = "leiden" if switch == "leiden_draft" else "louvain"
    usual = gb.cluster(graph, method=method, backend="cpu")
    with tuned(**{switch: False}):
        part = gb.cluster(graph, method=method, backend="cpu")
        assert_same_result(gb.cluster(graph, method=method, backend="numpy"), part)
    assert np.array_equal(part.labels, usual.labels) == (switch == "batch_sweeps")
    assert part.quality == pytest.approx(usual.quality, abs=0.02)
    assert_same_result(gb.cluster(graph, method=method, backend="cpu"), usual)


def test_converged_leiden_is_better_connected_and_stable():
    graph, scores = planted(20_000, mixing=0.6)[0], []
    for seed in range(3):
        quick = gb.cluster(graph, method="leiden", seed=seed, backend="cpu")
        part = gb.cluster(graph, method="leiden", converge=True, seed=seed, backend="cpu")
        again = gb.cluster(graph, method="leiden", initial=part, seed=seed, backend="cpu")
        assert again.quality < part.quality + 5e-4
        whole = nx.from_scipy_sparse_array(graph)
        assert all(nx.is_connected(whole.subgraph(nodes)) for nodes in part.communities())
        scores.append(part.quality - quick.quality)
    assert np.mean(scores) > 0


def test_converge_needs_leiden():
    with pytest.raises(gb.InputError, match='method="leiden"'):
        gb.cluster([(0, 1)], converge=True)
