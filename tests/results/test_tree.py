"""A tree of communities, and its views."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import geometric, planted, random_pairs, weighted
from tests.internals import exit_code
from tests.samples import THIRDS, THIRDS_GRAPH, blocks, nested_groups, quiet, same_partition

GRAPH = weighted(geometric(1500))


def level_of(part, level):
    tree = part.tree().to_pandas()
    return tree[tree.level == level].set_index("node").community


def assert_is_a_tree(part):
    tree = part.tree().to_pandas()
    assert level_of(part, 0).tolist() == part.labels.tolist()
    assert (tree.groupby("community")[["level", "parent", "is_leaf"]].nunique() <= 1).all(axis=None)
    assert sorted(tree[tree.is_leaf].node) == sorted(part.nodes)
    above = tree.sort_values(["node", "level"]).groupby("node").community.shift()
    assert above.sort_index().fillna(-1).tolist() == tree.parent.fillna(-1).tolist()
    assert set(tree.parent.dropna()) == set(tree[~tree.is_leaf].community)
    return tree


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_told_by_a_source", [False, True])
def test_two_planted_levels_are_recovered(seed, is_told_by_a_source):
    graph, upper, lower = nested_groups(seed, inside=0.3 if is_told_by_a_source else 0.95)
    source = blocks(0.8, 0, seed, lower) if is_told_by_a_source else None
    part = gb.cluster(graph, source, leaf_size=10)
    assert same_partition(level_of(part, 0), upper)
    assert same_partition(level_of(part, 1), lower)
    assert "tree: 16 leaves on 2 levels" in part.notes


NEGATIVE = GRAPH.multiply(sparse.csr_array(blocks(0.3, 0.3, truth=np.zeros(1500))))
OPTIONS = [
    {},
    {"method": "leiden", "resolution": 0.5},
    {"resolution": "auto"},
    {"n_communities": 3},
    {"polish": True},
    {"objective": "cpm", "resolution": 0.001},
    {"objective": "directed"},
    {"objective": "signed", "negative": NEGATIVE},
    {"positive": geometric(1500, 5), "negative": NEGATIVE, "bipolar_op": "mean"},
    {"must_link": [(0, 700), (700, 1400)], "cannot_link": np.argwhere(NEGATIVE.toarray())[:30]},
    {"find": gb.detect},
    {"find": gb.detect, "negative": random_pairs(1500, 4000), "must_link": [(0, 700)]},
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
def test_the_labels_stay_and_each_backend_gives_one_tree(options):
    options = dict(options)
    find = options.pop("find", gb.cluster)
    with quiet():
        part, by_numpy = (find(GRAPH, leaf_size=8, backend=b, **options) for b in ("cpu", "numpy"))
        assert part.labels.tolist() == find(GRAPH, **options).labels.tolist()
    assert part.tree() == by_numpy.tree()
    tree = assert_is_a_tree(part)
    assert tree[~tree.is_leaf].groupby("community").size().ge(9).all()
    leaves = tree[tree.is_leaf].set_index("node").community
    assert all(leaves[first] == leaves[second] for first, second in options.get("must_link", []))
    large = leaves.value_counts().gt(8).sum()
    assert (f"; {large:,} cannot be split" in part.notes[-1]) == bool(large)


def test_a_gpu_gives_the_same_tree(cupy):
    graph = nested_groups()[0]
    trees = [gb.cluster(graph, leaf_size=5, backend=name).tree() for name in ("cuda", "numpy")]
    assert trees[0] == trees[1]


@pytest.mark.parametrize("objective", ["modularity", "signed"])
def test_each_split_is_as_good_as_a_run_on_that_community_alone(objective):
    graph = sparse.csr_array(GRAPH - 2 * NEGATIVE if objective == "signed" else GRAPH)
    # The weights differ much between the communities.
    graph = sparse.block_diag([graph, 1e-4 * graph], format="csr")
    part = gb.cluster(graph, leaf_size=20, objective=objective)
    top, below = level_of(part, 0), level_of(part, 1)
    ours, theirs = [], []
    for _, parts in below.groupby(top):
        block = graph[parts.index][:, parts.index]
        fixed = dict(enumerate(parts.tolist()))
        ours.append(gb.cluster(block, objective=objective, fixed=fixed).quality)
        theirs.append(gb.cluster(block, objective=objective, method="leiden").quality)
    assert np.mean(ours) > np.mean(theirs) - 0.005


def test_a_clique_stays_a_leaf_and_is_counted():
    part = gb.cluster(1 - np.eye(12), leaf_size=5)
    assert part.tree()["is_leaf"].to_pylist() == [True] * 12
    assert "tree: 1 leaves on 1 levels; 1 cannot be split, and have up to 12 nodes" in part.notes


@pytest.mark.parametrize("graph", [np.zeros((0, 0)), np.zeros((3, 3)), [(1, 2), (2, 3), (3, 4)]])
def test_degenerate_trees(graph):
    assert_is_a_tree(gb.cluster(graph, leaf_size=1))


@pytest.mark.parametrize("options", [{}, {"polish": True}, {"method": "leiden", "min_size": 90}])
def test_without_a_leaf_size_the_tree_has_the_levels(options):
    part = gb.cluster(GRAPH, **options)
    assert assert_is_a_tree(part).level.max() == len(part.levels) - 1 > 0


@pytest.mark.parametrize("ending", ["parquet", "json", "graphml", "csv"])
def test_a_tree_is_saved_and_pickled(ending, tmp_path):
    part = gb.cluster(GRAPH, leaf_size=8)
    part.save(tmp_path / f"result.{ending}", details=ending == "csv")
    assert gb.load(tmp_path / f"result.{ending}").tree() == part.tree()
    assert pickle.loads(pickle.dumps(part)).tree() == part.tree()


@pytest.mark.parametrize("find", [gb.cluster, gb.detect])
@pytest.mark.parametrize("has_state", [False, True])
def test_an_update_keeps_the_ids_of_untouched_branches(find, has_state, tmp_path):
    edges = pd.DataFrame(np.argwhere(sparse.triu(GRAPH).toarray()), columns=["source", "target"])
    clique = [(a, b) for a in range(2000, 2012) for b in range(2000, a) if a // 6 == b // 6]
    added = pd.DataFrame([(0, 1999), (2000, 2011), *clique], columns=edges.columns)
    earlier = find(edges, leaf_size=8, state=tmp_path / "state" if has_state else None)
    assert find(edges, leaf_size=8, update=earlier, seed=1).tree() == earlier.tree()
    if has_state:
        later = gb.update(tmp_path / "state", add=added)
    else:
        later = find(pd.concat([edges, added]), leaf_size=8, update=earlier, seed=1)
    before, after = earlier.tree().to_pandas(), assert_is_a_tree(later)
    kept = before.merge(after, on=["node", "level", "community"])
    assert len(kept) > 0.98 * len(before)
    assert after[after.node >= 2000].community.min() > before.community.max()
    assert after[after.is_leaf & (after.node >= 2000)].community.nunique() == 2


@pytest.mark.parametrize("seed", range(3))
def test_a_tree_stays_good_through_many_updates(seed):
    rng = np.random.default_rng(seed)
    edges = np.argwhere(sparse.triu(GRAPH).toarray())
    options = {"leaf_size": 8, "must_link": [(0, 700), (5, 6)], "nodes": np.arange(1500)}
    is_there = rng.random(len(edges)) < 0.6
    part = None
    used = set()
    for _ in range(10):
        is_there ^= rng.random(len(edges)) < 0.02
        earlier = part
        with quiet():
            part = gb.cluster(gb.read(edges[is_there], format="edges"), update=part, **options)
        tree = assert_is_a_tree(part)
        present = set(earlier.tree()["community"].to_pylist()) if earlier else set()
        assert not (set(tree.community) - present) & used
        used |= set(tree.community)
    leaves = tree[tree.is_leaf].set_index("node").community
    assert (leaves[0], leaves[5]) == (leaves[700], leaves[6])
    new = gb.cluster(gb.read(edges[is_there], format="edges"), **options).tree().to_pandas()
    assert leaves.nunique() == pytest.approx(new[new.is_leaf].community.nunique(), rel=0.1)


@pytest.mark.parametrize("is_saved", [False, True])
def test_an_update_keeps_the_levels(is_saved, tmp_path):
    earlier = gb.cluster(GRAPH)
    earlier.save(tmp_path / "earlier.parquet")
    grown = sparse.block_diag([GRAPH, 1 - np.eye(3)], format="csr")
    later = gb.cluster(grown, update=tmp_path / "earlier.parquet" if is_saved else earlier)
    assert len(later.levels) == len(earlier.levels) > 2
    for old, new in zip(earlier.levels, later.levels, strict=True):
        assert same_partition(old, new[:1500])
        assert not np.isin(new[1500:], new[:1500]).any()


def test_describe_takes_a_level_and_gives_parents_and_children():
    part = gb.cluster(GRAPH, leaf_size=20)
    tree = part.tree().to_pandas()
    for level in range(tree.level.max() + 1):
        for row in part.describe(level=level).to_pylist():
            members = tree[tree.community == row["community"]]
            assert (row["size"], row["parent"] or 0) == (
                len(members),
                members.parent.fillna(0).max(),
            )
            assert set(row["children"]) == set(tree[tree.parent == row["community"]].community)
            assert set(row["members"]) <= set(members.node)
    with pytest.raises(gb.InputError, match=f"level must be from 0 to {level} "):
        part.describe(level=level + 1)


def test_describe_ranks_by_cohesion_or_a_trait():
    cohesion = gb.cluster(GRAPH).describe(sort_by="cohesion")["cohesion"].to_pylist()
    assert cohesion == sorted(cohesion, reverse=True)
    part = gb.cluster(THIRDS_GRAPH)
    people = pd.DataFrame(
        {"node": range(30), "risk": THIRDS / 4, "town": np.array(list("abc"))[THIRDS]}
    )
    people["year"] = 2000 + THIRDS
    for key, first, mean in [("risk", 20, 0.5), ("town = b", 10, 1), ("year = 2001", 10, 1)]:
        row = part.describe(people, sort_by=key).to_pylist()[0]
        assert (row["community"], row["mean"]) == (part.labels[first], mean)
    with pytest.raises(gb.InputError, match="cannot sort by 'town'"):
        part.describe(people, sort_by="town")


def test_close_numbers_get_enough_digits():
    places = {node: {"lat": 51.5 + THIRDS[node] / 1000 + node / 1e6} for node in range(30)}
    traits = gb.cluster(THIRDS_GRAPH).describe(places)["traits"].to_pylist()
    assert len({row[0].partition(":")[0] for row in traits}) == 3


def test_joiners_and_spaces_stay_as_written():
    words = ["\u0645\u06cc\u200c\u0631\u0648\u0645", "a\xa0b", "c"]
    traits = gb.cluster(THIRDS_GRAPH).describe({n: {"word": words[THIRDS[n]]} for n in range(30)})
    assert {row[0].partition(":")[0][7:] for row in traits["traits"].to_pylist()} == set(words)


def test_hashed_columns_take_little_memory():
    part = gb.cluster(THIRDS_GRAPH)
    words = sparse.csr_array((np.ones(30), (np.arange(30), THIRDS * 50_000_000)), (30, 1 << 27))
    tracemalloc.start()
    traits = part.describe(words)["traits"].to_pylist()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert any("[100000000] > 0" in row[0] for row in traits)
    assert peak < 50_000_000


@pytest.mark.parametrize("find", [gb.cluster, gb.detect])
def test_a_loaded_result_takes_its_inputs_again(find, tmp_path):
    graph, groups = planted(3000)
    size = graph.shape[0]
    sources = {"team": planted(3000, layer=1)[0]}, {"noise": random_pairs(size, 500)}
    views = {"features": np.eye(groups.max() + 1)[groups] + 0.1} if find is gb.detect else {}
    with quiet():
        part = find(graph, *sources, seed=3, **views)
    part.save(tmp_path / "result.parquet")
    loaded = gb.load(
        tmp_path / "result.parquet", graph, *(list(one.values()) for one in sources), **views
    )
    assert repr(loaded.explain(5)) == repr(part.explain(5))
    assert (loaded.describe(), loaded.summary()) == (part.describe(), part.summary())
    assert (loaded.matrix()[0] != part.matrix()[0]).nnz == 0
    with pytest.raises(gb.InputError, match=r"was made of graph \(graph\), team \(positive\)"):
        gb.load(tmp_path / "result.parquet", graph)
    with pytest.warns(gb.EvidenceWarning, match="have other edges in these inputs"):
        gb.load(tmp_path / "result.parquet", graph + random_pairs(size, 2), *sources, **views)


def test_a_function_among_the_options_is_not_guessed(tmp_path):
    gb.cluster(THIRDS_GRAPH, [THIRDS_GRAPH], theta=np.add).save(tmp_path / "result.json")
    with pytest.raises(gb.InputError, match="as when one was a function"):
        gb.load(tmp_path / "result.json", THIRDS_GRAPH, [THIRDS_GRAPH])


def test_inputs_are_put_in_the_order_of_the_result(tmp_path):
    part = gb.cluster(THIRDS_GRAPH, nodes=np.arange(31)[::-1])
    part.save(tmp_path / "result.json")
    assert gb.load(tmp_path / "result.json", THIRDS_GRAPH).describe() == part.describe()
    with pytest.raises(gb.InputError, match=r"nodes that the result lacks \(77\)"):
        gb.load(tmp_path / "result.json", [*THIRDS_GRAPH, (1, 77)])


@pytest.mark.parametrize("ending", ["csv", "parquet", "json"])
def test_the_flags(ending, tmp_path):
    sparse.save_npz(tmp_path / "graph.npz", GRAPH)
    files = {name: tmp_path / f"{name}.{ending}" for name in ("tree", "describe")}
    flags = [part for name, path in files.items() for part in (f"--{name}", path)]
    more = ["--leaf-size", 8, "--level", 1, "--sort-by", "cohesion"]
    assert exit_code("cluster", tmp_path / "graph.npz", *flags, *more) == 0
    tree, described = (getattr(pd, f"read_{ending}")(path) for path in files.values())
    expected = gb.cluster(GRAPH, leaf_size=8).tree().to_pandas()
    pd.testing.assert_frame_equal(tree, expected, check_dtype=False)
    assert set(described.community) == set(tree[tree.level == 1].community)
    assert exit_code("cluster", tmp_path / "graph.npz", "--level", 1) == 2
