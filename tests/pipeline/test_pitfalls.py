"""Kinds of fault that users of other community detection tools have met."""

import logging
import os
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import grid, path, planted, star, weighted
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import ACTIVE, Moves, Sweep
from gpu_bipolar._backends.placement import Placement
from tests.samples import assert_same_result, dense, python, quiet, ring, whole


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "leiden", "polish": True, "restarts": 2}, {"objective": "cpm"}],
    ids=str,
)
@pytest.mark.parametrize(
    "graph",
    [np.zeros((0, 0)), [], np.zeros((1, 1)), np.zeros((4, 4)), [(1, 2, 0.0)], -dense(5, 1, 0)],
    ids=["no nodes", "no rows", "one node", "no edges", "zero weights", "only negative"],
)
def test_nothing_to_join_gives_singletons(backend, graph, options):
    part = gb.cluster(graph, backend=backend, **options)
    assert part.labels.tolist() == list(range(len(part.nodes)))
    assert np.isfinite(part.quality)
    assert part.levels[-1] is part.labels


def test_isolated_nodes(backend):
    alone = np.zeros((1, 1))
    graph = sparse.block_diag(
        [sparse.coo_array(alone), np.ones((3, 3)), alone, np.ones((4, 4)), alone]
    )
    assert gb.cluster(graph, backend=backend).labels.tolist() == [2, 1, 1, 1, 3, 0, 0, 0, 0, 4]


def test_a_loop_counts_twice():
    edges = [(1, 1), (1, 2), (1, 3), (1, 4), (2, 4), (3, 5)]
    assert gb.modularity(edges, [{1, 2, 4}, {3, 5}]) == pytest.approx(0.208333, abs=1e-6)


@pytest.mark.parametrize(
    ("graph", "least"),
    [
        (ring(30), 0.55),
        (ring(6000), 0.96),
        (np.ones((70, 70)) - np.eye(70), -1e-9),
        (np.kron([[0, 1], [1, 0]], np.ones((40, 40))), -1e-9),
        (np.kron([[0, 1], [1, 0]], np.ones((750, 750))), -1e-9),
        (star(6000), -1e-9),
        (path(6000), 0.96),
        (grid(80), 0.88),
    ],
    ids=["ring", "long ring", "complete", "bipartite", "large bipartite", "star", "path", "grid"],
)
def test_symmetric_graphs_end_promptly_and_well(graph, least, caplog):
    graph = sparse.csr_array(graph)
    for seed in range(6):
        caplog.clear()
        with caplog.at_level(logging.INFO, "gpu_bipolar"):
            assert gb.cluster(graph, seed=seed, backend="cpu").quality >= least
        assert 0 < len(caplog.records) < 100


def test_sources_that_nearly_cancel():
    graph = dense(60, 0.3, 0)
    for seed in range(5):
        part = gb.cluster(graph, graph, graph * (1 - 1e-13), gamma=0, objective="signed", seed=seed)
        assert abs(part.quality) < 1e-9


@pytest.mark.parametrize("factor", [2.0**30, 2.0**-30, 2.0**-600])
def test_the_unit_of_the_weights_does_not_matter(backend, factor):
    graph, source = dense(80, 0.1, 0), dense(80, 0.1, 1)
    assert_same_result(gb.cluster(graph * factor, backend=backend), gb.cluster(graph))
    assert_same_result(
        gb.cluster(graph * factor, source, backend=backend), gb.cluster(graph, source)
    )


def test_an_edge_too_light_to_round_is_still_a_candidate(backend):
    part = gb.cluster([(0, 1, 1e-40), (2, 3, 1.0)], [(0, 1), (2, 3)], backend=backend)
    assert part.communities() == [{0, 1}, {2, 3}]


def test_threads_and_repeats_on_100_000_nodes():
    graph = weighted(planted(1_000_000)[0])
    first, *others = (gb.cluster(graph, backend="cpu", threads=threads) for threads in (1, 2, 2))
    for other in others:
        assert np.array_equal(first.labels, other.labels)


def test_calls_from_several_threads_at_once():
    graph = planted(80_000)[0]
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda _: gb.cluster(graph, backend="cpu", threads=2), range(4)))
    assert len({part.labels.tobytes() for part in parts}) == 1


@pytest.mark.slow
def test_row_order_and_hash_seed_do_not_matter(write):
    rng = random.Random(0)
    rows = [f"n{rng.randrange(25)},n{rng.randrange(25)},{rng.random()}" for _ in range(900)]
    outputs = set()
    for hash_seed in "12":
        rng.shuffle(rows)
        script = (
            "import sys, gpu_bipolar as gb; p = gb.cluster(sys.argv[1]);"
            "print(p.nodes, p.labels, p.matrix()[0].data.tobytes())"
        )
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        outputs.add(python("-c", script, write("\n".join(rows)), env=environment).stdout)
    assert len(outputs) == 1


def test_seeds_differ_on_a_ring():
    assert len({gb.cluster(ring(60), seed=seed).labels.tobytes() for seed in range(6)}) > 3


@pytest.mark.parametrize(
    ("rule", "both_ways", "one_way"),
    [
        ("auto", 1, 4),
        ("listed", 1, 4),
        ("mean", 1, 2),
        ("sum", 2, 4),
        ("max", 3, 4),
        ("min", -1, 0),
    ],
)
def test_repeated_and_opposite_rows(backend, rule, both_ways, one_way):
    rows = [("a", "b", 1), ("a", "b", 2), ("b", "a", -1), ("b", "c", 4), ("c", "c", 5)]
    for order in (rows, rows[::-1]):
        part = gb.cluster(order, symmetrize=rule, backend=backend)
        assert whole(part.matrix()).tolist() == [
            [0, both_ways, 0],
            [both_ways, 0, one_way],
            [0, one_way, 10],
        ]
        assert part.notes


def test_opposite_rows_may_cancel_and_a_matrix_is_halved():
    assert gb.cluster([("a", "b", 1), ("a", "b", 2), ("b", "a", -3)]).communities() == [
        {"a"},
        {"b"},
    ]
    assert whole(gb.cluster(np.array([[3, 4], [0, 0]])).matrix()).tolist() == [[3, 2], [2, 0]]


def test_sources_align_by_id():
    with pytest.warns(gb.EvidenceWarning, match="1 of its nodes are not in the graph \\('z'\\)"):
        part = gb.cluster(
            [("c", "a"), ("a", "b")],
            {
                "votes": [
                    ("z", "c"),
                    (
                        "c",
                        "b",
                    ),
                ]
            },
        )
    assert part.nodes.tolist() == ["a", "b", "c", "z"]
    assert {"z"} in part.communities()
    assert np.argwhere(np.triu(whole(part.matrix("F+")))).tolist() == [[1, 2], [2, 3]]
    with pytest.raises(gb.InputError, match=r"positive\[0\] has shape \(4, 4\).*\(5, 5\)"):
        gb.cluster(ring(5), [ring(4)])
    with pytest.raises(gb.InputError, match="without node ids"):
        gb.cluster([("a", "b"), ("b", "c")], [np.ones((3, 3))])


def test_ids_are_kept_apart_and_unchanged(write):
    ids = ["007", "7", "NA", 7, 2**53 + 1, 2**53, 2**70, (1, 2)]
    with quiet():
        part = gb.cluster(list(zip(ids[::2], ids[1::2], strict=True)))
    assert sorted(map(repr, part.nodes)) == sorted(map(repr, ids))
    assert gb.read(write("007,7\nNA,null\nnan,7.0\n7,NA\n")).nodes.tolist() == [
        "007",
        "7",
        "7.0",
        "NA",
        "nan",
        "null",
    ]
    assert gb.read(write("7,1\n007,1\n")).nodes.tolist() == ["007", "1", "7"]
    assert gb.read(write(f"{2**53 + 1},{2**53}\n-4,0\n")).nodes.tolist() == [
        -4,
        0,
        2**53,
        2**53 + 1,
    ]


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("shuffled", [False, True])
def test_untidy_read_only_matrices(backend, index_type, shuffled):
    clean = dense(50, 0.1, 0)
    order = np.random.default_rng(0).permutation(50) if shuffled else np.arange(50)
    untidy = sparse.csr_array(clean)
    arrays = (
        np.arange(0, 2501, 50, index_type),
        np.tile(order, 50).astype(index_type),
        clean[:, order].ravel(),
    )
    untidy.indptr, untidy.indices, untidy.data = arrays
    copies = [array.copy() for array in arrays]
    for array in arrays:
        array.flags.writeable = False
    assert_same_result(gb.cluster(untidy, untidy, backend=backend), gb.cluster(clean, clean))
    assert all(map(np.array_equal, copies, (untidy.indptr, untidy.indices, untidy.data)))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("kind", [bool, np.uint8, np.float32])
def test_every_sparse_format(form, kind):
    pattern = np.triu(dense(20, 0.3, 0) > 0)
    assert_same_result(
        gb.cluster(sparse.csr_matrix(pattern.astype(kind)).asformat(form)),
        gb.cluster(pattern * 1.0),
    )


def test_more_than_65_536_communities(backend):
    part = gb.cluster(sparse.kron(sparse.eye_array(70_000), [[0, 1], [1, 0]]), backend=backend)
    assert np.array_equal(part.labels, np.arange(140_000) // 2)


def test_offsets_beyond_32_bits(backend, tmp_path):
    far = 2**31 + 5
    # A sparse file: only the pages that are touched exist.
    targets = np.asarray(np.memmap(tmp_path / "targets", np.int32, "w+", shape=far + 2))
    targets[far:] = 1, 0
    starts = np.array([far, far + 1])
    level = Level(starts, starts + 1, targets, np.array([8]), np.full((2, 1), 8))
    moves = Moves(
        np.arange(2, dtype=np.int32),
        level.masses.copy(),
        np.full(2, ACTIVE, np.uint8),
        np.empty(0, np.int32),
    )
    kernels = Placement(backend).cpu_backend()
    assert kernels.sweeper(level).run(moves, Sweep(1, 1, 1 / 16, 0.0, 0.0, 1.0, False)) == (1, 8)
    assert kernels.loop_weight(kernels.contract(level, np.zeros(2, np.int32), 1)) == 16
    (tmp_path / "targets").unlink()


def test_resolution_does_not_explode_the_count():
    graph, groups = planted(300_000)
    counts = [gb.cluster(graph, resolution=r).labels.max() + 1 for r in (0.2, 0.5, 0.8, 1.1)]
    assert max(counts) < 1.5 * (groups.max() + 1)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ([(0, 1, np.nan)], "row 1: column #3 is nan"),
        (np.array([[0, np.inf], [0, 0]]), r"positive\[0\]: the weight of \(0, 1\) is inf"),
        (np.array([[0, 0], [np.nan, 0]]), r"\(1, 0\) is NaN"),
        (np.array([[0, -1], [3, 0]]), r"\(0, 1\) is negative.*signed"),
        ([(0, 1, -1), (0, 1, 5)], r"\(0, 1\) is negative"),
        (np.ones((2, 3)), "must be square"),
        (np.ones((2, 2), complex), "real numbers"),
        (np.full((2, 2), 1e300), "rescale"),
        (object(), "cannot be read"),
        ([(0, 1), (0, 1, 2)], "same number"),
    ],
)
def test_bad_data(backend, source, cause):
    with pytest.raises(gb.InputError, match=cause):
        gb.cluster(np.ones((2, 2)), [source], backend=backend)


def test_import_is_light():
    script = """
import sys
import gpu_bipolar as gb
heavy = {"cupy", "cudf", "cugraph", "pandas", "networkx", "igraph", "polars", "dask", "matplotlib"}
print(heavy & set(sys.modules))
"""
    assert python("-c", script).stdout == "set()\n"


def test_the_cpu_kernels_stand_alone():
    script = "import sys, cpu_fallback.cpp_kernels.backend; print('gpu_bipolar' in sys.modules)"
    assert python("-c", script).stdout == "False\n"
