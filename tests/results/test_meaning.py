"""What each community is, why a node is in it, and how two partitions differ."""

import pickle
import tracemalloc
from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn import metrics

import gpu_bipolar as gb
from benchmarks.graphs import planted
from gpu_bipolar._results.evidence import gather_evidence
from gpu_bipolar._results.layouts import lay_out_map
from gpu_bipolar._results.traits import _chance_of_so_many, _Counts
from tests.samples import THIRDS, THIRDS_GRAPH, TRIANGLES, TRUTH, blocks, dense, quiet, words

GRAPH = blocks(0.4, 0.02)


def traits(part, attributes=None):
    return part.describe(attributes)["traits"].to_pylist()


def test_size_cohesion_and_central_members():
    assert gb.cluster([*TRIANGLES, ("g", "g", 1)]).describe().to_pylist() == [
        {
            "community": 0,
            "size": 3,
            "cohesion": pytest.approx(9 / 9.25),
            "members": list("bca"),
            "traits": [],
        },
        {
            "community": 1,
            "size": 3,
            "cohesion": pytest.approx(12 / 12.25),
            "members": list("def"),
            "traits": [],
        },
        {"community": 2, "size": 1, "cohesion": None, "members": ["g"], "traits": []},
    ]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (TRUTH + 2008, "x = 2008: 100%, against 17% overall"),
        (np.array(list("abcdef"))[TRUTH], "x = a: 100%, against 17% overall"),
        ([["all", f"t{group}"] for group in TRUTH], "x has t0: 100%, against 17% overall"),
        (np.where(TRUTH < 3, 100, 0) + np.arange(240) / 8, "x ≥ 100: 100%, against 50% overall"),
        (np.datetime64("2020-01-01") + TRUTH * 10, "x = 2020-01-01: 100%, against 17% overall"),
        (
            np.where(TRUTH > 2, None, np.array(list("abcdef"))[TRUTH]),
            "x = a: 100%, against 33% overall",
        ),
    ],
)
def test_traits_of_each_kind(values, expected):
    assert traits(gb.cluster(GRAPH), pd.DataFrame({"x": values}))[0] == [expected]


def test_chance_gets_no_trait():
    part = gb.cluster(planted(30_000)[0], resolution=20)
    size = len(part.nodes)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        columns = {f"c{n}": pd.Categorical(rng.integers(n, size=size)) for n in (2, 9, 500)}
        columns |= {"heavy": rng.pareto(0.5, size), "whole": rng.poisson(2, size)}
        assert not any(traits(part, pd.DataFrame(columns)))
    assert not any(traits(part, sparse.random_array((size, 300), density=0.02, rng=0)))


def test_the_features_of_the_run_are_the_default():
    frame = pd.DataFrame({"team": np.array(list("abcdef"))[TRUTH]})[::-1]
    for part in (gb.detect(GRAPH, features=frame), gb.cluster(GRAPH, gb.similarity(frame))):
        assert traits(part)[0] == ["team = a: 100%, against 17% overall"]
    assert traits(gb.detect(GRAPH, features=words()))[0][0].startswith("column[")


def test_small_data_has_traits_too():
    club = nx.karate_club_graph()
    named = traits(gb.cluster(club, resolution=0.5), club)
    assert {listed[0].split(":")[0] for listed in named} == {"club = Mr. Hi", "club = Officer"}


@pytest.mark.parametrize("cell", [(13, 14, 17, 34), (5, 5, 5, 900), (300, 1000, 10**5, 10**6)])
def test_the_bound_on_chance_is_close_to_the_exact_tail(cell):
    holders, size, all_holders, population = cell
    columns = np.array([[0], [0], [holders], [size], [all_holders / population]])
    (bound,) = _chance_of_so_many(_Counts(*columns, population, 1, str, 1), [0])
    exact = stats.hypergeom.sf(holders - 1, population, all_holders, size)
    assert 1 - 1e-6 < bound / exact < 1.05


def test_amherst_has_its_class_years(data):
    folder = data / "labelled" / "amherst"
    part = gb.cluster(folder / "graph.tsv.gz", method="leiden")
    named = traits(part, folder / "labels.tsv")
    truth = pd.read_csv(folder / "labels.tsv", sep="\t", index_col=0).label
    shares = pd.crosstab(part.labels, truth.reindex(part.nodes).to_numpy(), normalize="index")
    of_one_year = shares[shares.max(axis=1) > 0.5].idxmax(axis=1)
    assert len(of_one_year) >= 3
    for community, year in of_one_year.items():
        assert named[community][0].startswith(f"label = {year:.0f}: ")
    assert all(trait.startswith("label = ") for listed in named for trait in listed)
    assert not any(traits(part, truth.sample(frac=1, random_state=0).set_axis(truth.index)))


def test_broken_text_is_refused_by_name(tmp_path):
    broken = "caf\udce9"
    part = gb.cluster([(broken, "a"), ("b", "c")])
    plain = gb.cluster([(0, 1), (2, 3)])
    calls = [
        part.describe,
        lambda: plain.describe({node: {"town": broken} for node in range(4)}),
        lambda: gb.compare(plain, [broken] * 4),
        *(partial(part.save, tmp_path / f"a.{ending}") for ending in ("csv", "json", "parquet")),
    ]
    for call in calls:
        with pytest.raises(gb.InputError, match=r"caf\\udce9.* is not valid Unicode"):
            call()
    assert not list(tmp_path.iterdir())


def test_a_result_without_its_inputs():
    part = pickle.loads(pickle.dumps(gb.cluster(THIRDS_GRAPH)))
    for call in (part.describe, lambda: part.explain(0), lambda: part.plot("communities")):
        with pytest.raises(gb.InputError, match="does not hold its graph"):
            call()
    row = part.describe(THIRDS).to_pylist()[0]
    assert (row["cohesion"], row["members"], len(row["traits"])) == (None, None, 1)


@pytest.mark.parametrize(
    "options", [{}, {"objective": "cpm", "resolution": 0.02}, {"objective": "signed"}]
)
def test_the_cost_of_a_move_is_the_quality_that_it_loses(options):
    graph = dense(40, 0.2, 0, signed="signed" in options.values(), loops=True)
    part = gb.cluster(graph, **options)
    for node in range(0, 40, 7):
        costs = {}
        for other in np.unique(part.labels, return_index=True)[1]:
            moved = np.where(np.arange(40) == node, part.labels[other], part.labels)
            if moved[node] != part.labels[node]:
                found = part.explain(node, other)
                costs[found.rival] = part.quality - gb.modularity(graph, moved, **options)
                assert found.cost == pytest.approx(costs[found.rival])
        tied = set(part.labels[graph[node] > 0]) - {part.labels[node]}
        assert part.explain(node).rival == min(tied, key=costs.get, default=None)


def test_an_explanation_names_each_sources_ties():
    sources = {"friends": [("c", "e", 0.5)]}, {"foes": [("c", "f")]}
    pairs = {"cannot_link": [("c", "f")], "must_link": [("b", "c")]}
    part = gb.cluster(TRIANGLES, *sources, gamma=0.9, objective="signed", **pairs)
    found = part.explain("c", "f")
    assert [(row["source"], row["own"], row["rival"]) for row in found.sources] == [
        ("graph", 3, 0.25),
        ("friends", 0, 0.5),
        ("foes", 0, -1),
    ]
    assert "  graph           3  b (2), a (1)" in str(found).splitlines()
    assert found.notes == [
        "must_link holds it with 'b'.",
        "cannot_link separates it from 'f' there.",
    ]
    assert "a is in the same community." in part.explain("c", "a").notes
    for node in ("z", [1], 7):
        with pytest.raises(gb.InputError, match="has no node"):
            part.explain(node)


def test_detect_explains_too_and_names_stay_text():
    edges = [(f"\x1b[2J{a}", f"\x1b[2J{b}") for a, b in THIRDS_GRAPH]
    found = gb.detect(edges).explain("\x1b[2J9")
    assert found.cost > 0
    assert "\x1b" not in str(found)


@pytest.mark.parametrize("seed", range(12))
def test_the_scores_are_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    size = [7, 300, 5000][seed % 3]
    first = np.minimum(rng.zipf(1.6, size), rng.choice([2, 40, 900]))
    second = np.where(rng.random(size) < 0.3, rng.integers(9, size=size), first // (1 + seed % 2))
    if seed > 8:
        second = [np.zeros(size, int), np.arange(size), first + 1][seed % 3]
    found = gb.compare(first, second)
    (_, wrong), (missed, both) = metrics.pair_confusion_matrix(first, second)
    expected = [
        metrics.adjusted_mutual_info_score(first, second),
        metrics.normalized_mutual_info_score(first, second),
        metrics.adjusted_rand_score(first, second),
        both / (both + wrong) if both + wrong else 1,
        both / (both + missed),
        2 * both / (2 * both + wrong + missed),
    ]
    ours = [found.ami, found.nmi, found.ari, found.precision, found.recall, found.f1]
    assert ours == pytest.approx(expected, abs=1e-9)


def test_flows_and_nodes_that_only_one_has():
    first = {"a": "red", "b": "red", "c": "red", "d": "blue", "x": "blue", "y": None}
    found = gb.compare(first, {7: ["a", "b"], 9: ["c", "d", "y", "z"]})
    assert (found.shared, found.only_first.tolist(), found.only_second.tolist()) == (
        4,
        ["x"],
        ["y", "z"],
    )
    assert found.flows.to_pylist()[0] == {
        "first": "red",
        "second": 7,
        "nodes": 2,
        "share_of_first": 2 / 3,
        "share_of_second": 1,
    }
    assert "2 are only in the second: 'y', 'z'." in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    with pytest.raises(gb.InputError, match="no node has a label in both"):
        gb.compare(first, {"q": 1})


def test_compare_builds_no_square_array():
    labels = np.arange(60_000) // 2
    tracemalloc.start()
    try:
        assert gb.compare(labels, np.roll(labels, 1)).ari == pytest.approx(0, abs=1e-4)
        assert tracemalloc.get_traced_memory()[1] < 500 * len(labels)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("resolution", [1, 10, 100])
def test_no_discs_of_the_map_overlap(resolution, tmp_path):
    graph = planted(40_000)[0]
    with quiet():
        part = gb.cluster(
            graph, negative=planted(40_000, layer=1, mixing=1)[0], resolution=resolution
        )
    found = lay_out_map(gather_evidence(part), part.labels)
    gaps = abs(found.places[:, None] - found.places) - found.radii[:, None] - found.radii
    assert gaps[np.triu_indices(len(gaps), 1)].min() > 0
    assert {line.attracts for line in found.lines} == {True, False}
    part.plot("communities").savefig(tmp_path / "map.svg")


def test_a_community_of_most_nodes_has_traits_too():
    part = gb.Partition(np.repeat([0, 1], [800, 200]), np.arange(1000))
    towns = ["Leeds"] * 240 + ["York"] * 240 + [f"village {n % 50}" for n in range(520)]
    traits = part.describe({"id": range(1000), "town": towns})["traits"].to_pylist()
    assert traits[0] == [f"town = {town}: 30%, against 24% overall" for town in ("Leeds", "York")]


def test_long_names_of_sources_stay_apart():
    names = [f"/a/long/way/down/to/the/folder/of/all/the/{name}.csv" for name in ("calls", "mail")]
    text = repr(gb.cluster(THIRDS_GRAPH, dict.fromkeys(names, THIRDS_GRAPH)).explain(0))
    assert "/calls.csv" in text and "/mail.csv" in text
