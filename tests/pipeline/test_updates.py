"""Communities that follow a changing network."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import planted, undirected
from tests.conftest import ROOT
from tests.internals import exit_code
from tests.samples import (
    THIRDS_GRAPH,
    TRIANGLES,
    assert_same_result,
    blocks,
    dense,
    lines,
    quiet,
    same_partition,
    saved_columns,
)

GROUPS = np.arange(400) // 50
QUARTERS = GROUPS[:200]
GRAPH = blocks(0.3, 0.01, truth=GROUPS)
HALVES = np.where(np.arange(400) < 25, 8, GROUPS)
# The first group has lost the ties between its halves, and each half has become denser.
SPLIT = GRAPH.multiply((HALVES[:, None] == HALVES) | (GROUPS[:, None] != GROUPS)).maximum(
    blocks(0.4, 0, 1, HALVES).multiply(np.outer(GROUPS == 0, GROUPS == 0))
)
FAINT = planted(20_000, mixing=0.7)[0]  # No run on it ends in a local optimum of another's.


@pytest.fixture(params=["louvain", "leiden", "detect"])
def find(request):
    if request.param == "detect":
        return gb.detect
    return partial(gb.cluster, method=request.param)


def table(graph, kept=None):
    frame = pd.DataFrame(np.array(sparse.triu(graph).nonzero()).T, columns=["source", "target"])
    return frame if kept is None else frame[kept[frame.source] & kept[frame.target]]


def assert_nothing_changed(later, earlier):
    assert dict(zip(later.nodes, later.labels, strict=True)) == dict(
        zip(earlier.nodes, earlier.labels, strict=True)
    )
    assert (len(later.moved), later.births, later.deaths) == (0, [], [])


@pytest.mark.filterwarnings("ignore:.*stand out")
def test_unchanged_data_moves_no_node(find, tmp_path):
    edges = table(FAINT).astype(str).add("é")
    earlier = find(edges)
    forms = [earlier, pickle.loads(pickle.dumps(earlier))]
    for ending in ("json", "parquet", "graphml"):
        earlier.save(tmp_path / f"earlier.{ending}")
        forms.append(tmp_path / f"earlier.{ending}")
    backwards = earlier.nodes[::-1]
    for seed, form in enumerate(forms):
        turned = edges.set_axis(["target", "source"], axis=1)
        later = find(turned, nodes=backwards, update=form, seed=seed)
        assert_nothing_changed(later, earlier)
        assert "update: 0 nodes are new, and 0 others were looked at again" in later.notes
    earlier.save(tmp_path / "earlier.csv")
    assert_nothing_changed(find(edges, update=tmp_path / "earlier.csv"), earlier)


def test_another_unit_or_type_of_id_moves_no_node():
    earlier = gb.cluster(FAINT)
    assert_nothing_changed(gb.cluster(4 * FAINT, update=earlier), earlier)
    spelled = gb.cluster(FAINT, nodes=list(map(str, earlier.nodes)), update=earlier)
    assert spelled.labels.tolist() == earlier.labels.tolist()


def test_a_split_is_followed_although_it_leaves_the_quality_as_it_was():
    halves = np.arange(40) // 20
    earlier = gb.cluster(1 - np.eye(40))
    later = gb.cluster((halves[:, None] == halves) + 0.01 - 1.01 * np.eye(40), update=earlier)
    assert same_partition(later.labels, halves)


@pytest.mark.parametrize(
    "options",
    [
        {"polish": True, "method": "leiden"},
        {"resolution": "auto"},
        {"n_communities": 3},
        {"min_size": 8, "max_size": 20},
        {"fixed": {0: "a", 1: "a", 2: "b"}},
        {"objective": "directed"},
        {"negative": dense(90, 0.05, 1), "objective": "signed", "restarts": 2},
        {"must_link": [(0, 9)], "cannot_link": [(1, 2), (3, 4)]},
    ],
    ids=lambda options: "+".join(options),
)
def test_unchanged_data_moves_no_node_under_any_option(options):
    graph = dense(90, 0.08, 0)
    with quiet():
        earlier = gb.cluster(graph, **options)
        assert_nothing_changed(gb.cluster(graph, update=earlier, seed=5, **options), earlier)


def test_bare_labels_keep_the_nodes_that_louvain_left_among_enemies(data):
    ratings = gb.read(data / "soc-sign-bitcoinalpha.csv.gz")
    with quiet():
        earlier = gb.cluster(ratings)
        later = gb.cluster(ratings, update=earlier.labels, seed=1)
    assert len(later.moved) <= 0.001 * len(earlier.nodes)


def test_louvain_may_update_a_result_of_leiden():
    earlier = gb.cluster(FAINT, method="leiden")
    later = gb.cluster(FAINT, update=earlier, restarts=2)
    assert_nothing_changed(later, earlier)
    assert "update: restarts and converge apply only to the check for drift" in later.notes


@pytest.mark.parametrize(
    ("ids", "saved"),
    [
        ((1, 2, 3), [1897701210, 3333895834, 3887921024]),
        (("a", "é", "c"), [2339540556, 346554327, 2039132750]),
    ],
)
def test_checksums_stay_as_saved_results_have_them(ids, saved):
    edges = [(*ids[:2], 0.5), (*ids[1:], 2)]
    with quiet():
        part = gb.cluster(edges, negative=[edges[:1]], objective="signed", must_link=[ids[1:]])
    assert saved_columns(part)["checksum"] == saved


def test_features_do_not_move_nodes_with_the_seed():
    features = pd.DataFrame({"kind": GROUPS.astype(str), "size": np.arange(400) % 3 * 0.5})
    earlier = gb.detect(GRAPH, features=features)
    later = gb.detect(GRAPH, features=features, update=earlier, seed=1)
    assert "update: 0 nodes are new, and 0 others were looked at again" in later.notes


@pytest.mark.filterwarnings("ignore:.*stand out")
def test_a_few_more_edges_move_few_nodes(find):
    edges = table(FAINT)
    earlier = find(edges.sample(frac=0.999, random_state=0))
    assert len(find(edges, update=earlier, seed=1).moved) <= 0.005 * len(earlier.nodes)


@pytest.mark.parametrize("has_checksums", [True, False])
def test_a_group_splits_and_merges_again(find, has_checksums):
    def form(part):
        return part if has_checksums else part.to_frame()

    whole = find(GRAPH)
    split = find(SPLIT, update=form(whole))
    assert same_partition(split.labels, HALVES)
    assert (len(split.moved), split.births, split.deaths) == (25, [8], [])
    merged = find(GRAPH, update=form(split))
    assert same_partition(merged.labels, GROUPS)
    assert (len(merged.moved), merged.births, len(merged.deaths)) == (25, [], 1)


def test_a_slow_split_is_followed_too(find):
    part = find(GRAPH)
    turn = np.triu(np.random.default_rng(0).random((400, 400)))
    turn += turn.T
    for step in np.linspace(0, 1, 31)[1:]:
        part = find(np.where(turn <= step, SPLIT.toarray(), GRAPH.toarray()), update=part)
    assert same_partition(part.labels, HALVES)


def test_new_nodes_are_placed_and_gone_ones_dropped(find):
    is_old = np.arange(400) % 10 > 0
    earlier = find(table(GRAPH, is_old & (GROUPS < 7)))
    later = find(table(GRAPH, GROUPS > 0), update=earlier)
    assert later.nodes.tolist() == list(range(50, 400))
    assert same_partition(later.labels, GROUPS[50:])
    assert (len(later.moved), later.births, later.deaths) == (0, [7], [earlier.labels[0]])


def test_a_node_follows_its_ties(find):
    edges = [(a, b) for a, b in THIRDS_GRAPH if 4 not in (a, b)] + [(4, 21), (4, 22), (4, 23)]
    later = find(edges, update=find(THIRDS_GRAPH))
    assert later.moved.tolist() == [4]
    assert later.labels[4] == later.labels[21]


def test_a_community_that_falls_into_pieces_is_split():
    ring = [(10 * group + a, 10 * group + b) for group in range(300) for a, b in THIRDS_GRAPH[:36]]
    bridges = [(10 * group, 10 * group + 11) for group in range(299)]
    for method in ("louvain", "leiden"):
        earlier = gb.cluster(ring + bridges, method=method)
        inside = next(pair for pair in bridges if len(set(earlier.labels[list(pair)])) == 1)
        later = gb.cluster(
            ring + [b for b in bridges if b != inside], method=method, update=earlier
        )
        assert len(set(later.labels[list(inside)])) == 2


def test_a_matrix_that_was_changed_in_place_is_noticed(find):
    graph = sparse.csr_array(GRAPH.maximum(SPLIT))
    earlier = find(graph)
    graph.data[:] = sparse.csr_array(SPLIT)[graph.nonzero()]
    assert same_partition(find(graph, update=earlier).labels, HALVES)


def test_drift_is_told(tmp_path):
    graph = planted(20_000)[0]
    size = graph.shape[0]
    earlier = gb.cluster(graph, fixed=dict(enumerate(np.arange(size) % 9)))
    pairs = np.random.default_rng(0).integers(size, size=(2, size))
    earlier.save(path := tmp_path / "earlier.json")
    stored = json.loads(path.read_text()) | {"unchecked": 1.0}
    stored["columns"]["pending"] = [-1000] * size  # no reclustering
    path.write_text(json.dumps(stored))
    with pytest.warns(gb.EvidenceWarning, match="have drifted: a new run reaches"):
        gb.cluster(graph.maximum(undirected(*pairs[:, :5], size)), update=path)
    assert any("would not pay" in note for note in gb.cluster(SPLIT, update=GROUPS).notes)


def test_detect_says_when_the_scale_changes():
    fine = np.arange(600) // 30
    earlier = gb.detect(blocks(0.08, 0.002, truth=fine // 10))
    assert earlier.labels.max() == 1
    earlier.resolution = 0.01  # so low that no reclustering splits a community
    with pytest.warns(gb.EvidenceWarning, match="the scale has changed: 20 communities"):
        later = gb.detect(blocks(0.6, 0.004, truth=fine), update=earlier)
    assert same_partition(later.labels, fine)


def test_an_earlier_result_that_does_not_fit():
    earlier = gb.cluster(THIRDS_GRAPH)
    with pytest.raises(gb.InputError, match="shares no node"):
        gb.cluster(TRIANGLES, update=earlier)
    with pytest.raises(gb.InputError, match="the data has no node"):
        gb.cluster([], update=earlier)
    with pytest.raises(gb.InputError, match="one or the other"):
        gb.cluster(THIRDS_GRAPH, update=earlier, initial=earlier)
    with pytest.warns(gb.EvidenceWarning, match="shares only 1 of its 30 nodes"):
        gb.cluster([(a + 29, b + 29) for a, b in THIRDS_GRAPH], update=earlier)
    with pytest.warns(gb.EvidenceWarning, match="made with the objective modularity"):
        gb.cluster(THIRDS_GRAPH, update=earlier, objective="directed")
    with pytest.warns(gb.EvidenceWarning, match="made with resolution=1.0"):
        assert gb.cluster(THIRDS_GRAPH, update=earlier, resolution=0.01).deaths == [1, 2]
    with pytest.warns(gb.EvidenceWarning, match="made with cluster"):
        assert_nothing_changed(gb.detect(THIRDS_GRAPH, update=earlier), earlier)


@pytest.mark.parametrize("name", ["result-v1.json", "result-detect-09a3acc.parquet"])
def test_the_result_of_an_earlier_release(name):
    earlier = gb.load(ROOT / "tests" / "stored" / name)
    cliques = [(a, b) for group in earlier.communities() for a in group for b in group if a != b]
    with quiet():
        find = gb.cluster if earlier.evidence is None and "detect" not in name else gb.detect
        assert_nothing_changed(find(cliques, nodes=earlier.nodes, update=earlier), earlier)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*drifted")
def test_cpp_gives_numpys_labels(find):
    edges = table(planted(60_000)[0])
    earlier = find(edges.sample(frac=0.9, random_state=0))
    ours, theirs = (find(edges, update=earlier, backend=name) for name in ("cpu", "numpy"))
    assert_same_result(ours, theirs)
    assert saved_columns(ours) == saved_columns(theirs)


@pytest.mark.parametrize("ids", [str, "n{}".format], ids=["numbers", "names"])
def test_an_input_of_several_files(write, tmp_path, ids):
    rows = [(ids(a), ids(b), 1 + a % 3) for a, b in THIRDS_GRAPH] + [(ids(1), ids(0), 5)]
    if ids is str:
        rows.append(("0", "x", 1))
    whole = gb.cluster(write(lines(*rows), "whole.txt"))
    cuts = {"day-0.csv": rows[:50], "day-1.csv": [], "day-2.csv": rows[50:]}
    paths = [write(lines(("from", "to", "weight"), *part), name) for name, part in cuts.items()]
    for form in (paths, tmp_path / "day-*.csv"):
        with pytest.warns(gb.EvidenceWarning, match="day-1.csv has no rows"):
            assert_same_result(gb.cluster(form), whole)


def test_the_sides_of_several_files_stay_apart(write):
    paths = [write("1,7\n", "a.csv"), write("7,1\n2,2\n", "b.csv")]
    nodes = gb.read(paths, format="bipartite").nodes.tolist()
    assert nodes == [f"{side} {node}" for side in ("column", "row") for node in (1, 2, 7)]
    with pytest.raises(gb.InputError, match="of one kind"):
        gb.read([paths[0], gb.read(np.ones((2, 2)))])


def test_only_the_new_rows_are_told_and_replace_nothing(write, tmp_path, capfd):
    whole = write(lines(*table(GRAPH).to_numpy()), "all.csv")
    today = write(lines(*table(GRAPH).to_numpy()[::60]), "today.csv")
    gb.cluster(whole).save(now := tmp_path / "now.parquet")
    with pytest.warns(gb.EvidenceWarning, match="needs all the data"):
        gb.cluster(today, update=now)
    with pytest.warns(gb.EvidenceWarning, match="far fewer edges"):
        gb.cluster(table(GRAPH)[::6], nodes=range(400), update=now)
    stored = now.read_bytes()
    assert exit_code("cluster", today, "--update", now, "-o", now) == 2
    assert "was not replaced" in capfd.readouterr().err
    assert now.read_bytes() == stored


def test_the_resolution_is_chosen_again_as_days_add_up():
    options = {"objective": "cpm", "resolution": "auto"}
    total, part = 0, None
    for day in range(5):
        total = total + blocks(0.3, 0.03, day, QUARTERS)
        part = gb.cluster(total, update=part, **options)
        # A new run leaves a few nodes alone too, so only the large communities are counted.
        assert np.count_nonzero(np.bincount(part.labels) > 40) == 4


def test_a_count_holds_on_a_noisier_day():
    earlier = gb.cluster(blocks(0.3, 0.0005, truth=GROUPS), n_communities=8)
    later = gb.cluster(blocks(0.3, 0.04, 1, GROUPS), n_communities=8, update=earlier)
    assert same_partition(later.labels, GROUPS)


def test_a_count_holds_when_a_group_is_new(find):
    graph = blocks(0.3, 0.01, truth=np.arange(220) // 50)
    earlier = find(graph[:200, :200], n_communities=4)
    assert find(graph, n_communities=4, update=earlier).labels.max() == 3


def test_changed_counts_of_features_are_seen():
    rng = np.random.default_rng(0)
    is_filled = rng.random((400, 200)) < 0.2

    def counts(groups):
        return is_filled * np.where(np.arange(200) % 8 == groups[:, None], 30, 1)

    graph = blocks(0.02, 0.01, truth=GROUPS)
    moved = np.where(np.arange(400) < 10, 1, GROUPS)
    earlier = gb.detect(graph, features=counts(GROUPS))
    later = gb.detect(graph, features=counts(moved), update=earlier)
    assert "update: 0 nodes are new, and 10 others were looked at again" in later.notes
    assert len(later.moved) >= 7


@pytest.mark.parametrize("earlier", [{"max_size": 5}, {"min_size": 60}])
def test_a_looser_limit_gives_a_new_run(earlier):
    graph = blocks(0.3, 0.01, truth=QUARTERS)
    part = gb.cluster(graph, **earlier)
    with pytest.warns(gb.EvidenceWarning, match="_size=.* This is a new run"):
        assert same_partition(gb.cluster(graph, update=part, max_size=50).labels, QUARTERS)


@pytest.mark.parametrize("seed", range(5))
def test_unchanged_sparse_data_with_a_count_and_polish(seed):
    options = {"n_communities": 4, "polish": True}
    with quiet():
        earlier = gb.cluster(dense(200, 0.01, seed), **options)
        assert_nothing_changed(
            gb.cluster(dense(200, 0.01, seed), update=earlier, **options), earlier
        )


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_records_that_part_or_come_to_match(tmp_path, ending):
    entities = np.arange(1000) // 5
    scores = 0.9 * (entities[:, None] == entities) - 0.9 * np.eye(1000)
    options = {"objective": "cpm", "resolution": 0.5, "method": "leiden"}
    gb.cluster(scores, **options).save(path := tmp_path / f"earlier.{ending}")
    changed = scores.copy()
    changed[0, 1:5] = changed[1:5, 0] = 0.1
    changed[10:15, 15:20] = changed[15:20, 10:15] = 0.9
    later = gb.cluster(changed, update=path, **options)
    assert same_partition(later.labels, gb.cluster(changed, **options).labels)
    assert len(later.moved) == 6


def test_the_label_that_is_no_id_is_named():
    labels = dict.fromkeys(range(30), "0") | {3: "1", 4: "2", 5: "3", 29: "about 2"}
    with pytest.raises(gb.InputError, match=r"ids \('about 2'\)"):
        gb.cluster(THIRDS_GRAPH, update=labels)


def test_a_better_run_can_be_taken():
    graph = planted(20_000)[0]
    pins = dict(enumerate(np.arange(graph.shape[0]) % 9))
    earlier = gb.cluster(graph, fixed=pins)
    with pytest.warns(gb.EvidenceWarning, match='have drifted.*on_drift="rerun"'):
        gb.cluster(graph, update=earlier)
    later = gb.cluster(graph, update=earlier, on_drift="rerun")
    assert same_partition(later.labels, gb.cluster(graph).labels)
    assert min(later.births) > earlier.labels.max()
    with pytest.warns(gb.EvidenceWarning, match="on_drift had no effect"):
        gb.cluster(graph, on_drift="rerun")


def test_events(find, tmp_path):
    whole = find(GRAPH)
    assert whole.events is None
    first = int(whole.labels[0])
    split = find(SPLIT, update=whole)
    assert split.events.to_pylist() == [
        {"event": "birth", "community": 8, "others": []},
        {"event": "split", "community": first, "others": [8]},
    ]
    merged = find(GRAPH, update=split)
    (gone,), kept = merged.deaths, int(merged.labels[0])
    assert merged.events.to_pylist() == [
        {"event": "death", "community": gone, "others": []},
        {"event": "merge", "community": kept, "others": [gone]},
    ]
    merged.save(tmp_path / "merged.parquet")
    assert gb.load(tmp_path / "merged.parquet").events == merged.events
    assert find(GRAPH, update=merged).events.num_rows == 0
