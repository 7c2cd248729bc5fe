"""Updates from the changes alone."""

import numpy as np
import pandas as pd
import pytest

import gpu_bipolar as gb
from tests.internals import exit_code
from tests.samples import same_partition

TRIANGLES = [(1, 2), (2, 3), (1, 3), (3, 4), (4, 5), (5, 6), (4, 6)]
COMPACTED = "update: the state was compacted"


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "state"


def rows(rng, groups, count, mixing=0.1):
    """Return weighted rows, most of which lie inside the groups."""
    first = rng.integers(len(groups), size=count)
    order = np.argsort(groups, kind="stable")
    starts = np.searchsorted(groups[order], np.arange(groups.max() + 2))
    inside = order[rng.integers(starts[groups[first]], starts[groups[first] + 1])]
    second = np.where(rng.random(count) < mixing, rng.integers(len(groups), size=count), inside)
    return pd.DataFrame({"source": first, "target": second, "weight": rng.integers(1, 4, count)})


def without(table, pairs):
    def keys(frame):
        return pd.MultiIndex.from_arrays(np.sort(frame[["source", "target"]].to_numpy()).T)

    return table[~keys(table).isin(keys(pairs))]


def by_node(part):
    return pd.Series(part.labels, part.nodes).sort_index()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spelling", [int, str])
def test_the_quality_is_that_of_the_labels_on_all_the_data(seed, spelling, folder, tune):
    tune(nearby_entries=0)
    rng = np.random.default_rng(seed)
    groups = np.arange(1200) // 40
    ids = {"source": spelling, "target": spelling}
    data = rows(rng, groups, 9000).astype(ids)
    part = gb.cluster(data, state=folder, method=["louvain", "leiden"][seed % 2])
    compactions = 0
    for _ in range(14):
        groups = np.append(groups, rng.integers(30, size=3))
        added = rows(rng, groups, 60, mixing=0.3).astype(ids)
        removed = data.sample(20, random_state=rng)
        data = pd.concat([without(data, removed), added])
        earlier, part = part, gb.update(folder, added, removed)
        assert part.quality == pytest.approx(gb.modularity(data, part), abs=1e-7)
        before, after = by_node(earlier), by_node(part)
        moved = before.index[before != after[before.index]]
        assert sorted(part.moved) == sorted(moved)
        assert set(part.births) == set(after) - set(before)
        assert set(part.deaths) == set(before) - set(after)
        again = gb.update(folder)
        assert by_node(again).equals(after)
        assert (again.quality, again.events) == (part.quality, part.events)
        compactions += COMPACTED in part.notes
    assert 0 < compactions < 5
    assert part.quality > gb.cluster(data).quality - 0.005


OPTIONS = [
    {},
    {"method": "leiden"},
    {"resolution": 3.0},
    {"objective": "cpm", "resolution": 0.1},
    {"objective": "cpm", "resolution": "auto"},
    {"objective": "signed"},
    {"symmetrize": "sum"},
    {"polish": True},
    {"n_communities": 12},
    {"n_communities": 12, "polish": True},
    {"min_size": 10},
    {"max_size": 70},
    {"method": "leiden", "restarts": 2, "converge": True},
    {"cannot_link": [(0, 1)], "must_link": [(2, 400)]},
    {"sources": True},
    {"sources": True, "candidates": "all", "gamma": 0.3},
    {"sources": True, "objective": "signed"},
    {"find": gb.detect},
    {"find": gb.detect, "sources": True, "n_communities": 12},
]


@pytest.mark.filterwarnings("ignore::gpu_bipolar.EvidenceWarning")
@pytest.mark.parametrize("has_state", [False, True])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
def test_a_long_chain_stays_close_to_a_new_run_or_warns(options, has_state, folder, tune):
    tune(nearby_entries=0)
    options = dict(options)
    find = options.pop("find", gb.cluster)
    rng = np.random.default_rng(len(str(options)))
    groups = np.arange(600) // 50
    if options.pop("sources", False):
        options["positive"] = rows(rng, groups, 2000)
        negative = rows(rng, groups, 2000, mixing=1)
        options["negative"] = negative[groups[negative.source] != groups[negative.target]]
    data = rows(rng, groups, 6000)
    part = find(data, state=folder if has_state else None, **options)
    has_warned = False
    for day in range(12):
        # A few nodes change their group and lose their edges. Every fourth day is a busy one.
        movers = rng.choice(np.arange(3, 400), 2)
        groups[movers] = rng.integers(12, size=2)
        removed = data[data.source.isin(movers) | data.target.isin(movers)]
        arriving = rows(rng, groups, 6000)
        is_new = arriving.source.isin(movers) | arriving.target.isin(movers)
        added = arriving[is_new | (arriving.index < (1500 if day % 4 == 3 else 20))]
        data = pd.concat([without(data, removed), added])
        if has_state:
            part = gb.update(folder, added, removed)
        else:
            part = find(data, update=part, **options)
        has_warned |= any("new run" in message for message in part.warnings)
    unchanged = gb.update(folder, compact=True) if has_state else find(data, update=part, **options)
    assert by_node(unchanged).equals(by_node(part))
    new = find(data, **options)
    counts = [np.count_nonzero(np.bincount(one.labels) > 5) for one in (part, new)]
    is_close = abs(counts[0] - counts[1]) <= 0.15 * counts[1]
    if find is gb.cluster and options.get("resolution") != "auto":  # Others choose their scale.
        is_close &= part.quality > new.quality - 0.02 * abs(new.quality)
    assert is_close or has_warned


@pytest.mark.parametrize("nearby_entries", [0, 1 << 30])
def test_events_tell_of_births_deaths_splits_and_merges(nearby_entries, folder, tune):
    tune(nearby_entries=nearby_entries)

    def between(first, second):
        return [(one, other) for one in first for other in second if one < other]

    groups = [range(start, start + 12) for start in range(0, 2400, 12)]
    first = gb.cluster([pair for group in groups for pair in between(group, group)], state=folder)
    old = by_node(first)
    part = gb.update(
        folder,
        add=[*between(groups[0], groups[1]), (5000, 5001)],
        remove=between(range(24, 28), range(28, 36)),
    )
    new = by_node(part)
    gone = old[0] + old[12] - new[0]
    found = {(row["event"], row["community"], *row["others"]) for row in part.events.to_pylist()}
    assert found == {
        ("birth", new[5000]),
        ("birth", new[24]),
        ("death", gone),
        ("merge", new[0], gone),
        ("split", old[24], new[24]),
    }
    assert (COMPACTED in part.notes) == bool(nearby_entries)


def test_adding_sums_weights_and_removing_deletes_the_pair(folder):
    gb.cluster(TRIANGLES, state=folder)
    part = gb.update(folder, add=[(1, 2, 4.0)], remove=[(4, 3)])
    data = [(1, 2, 5.0), (2, 3, 1), (1, 3, 1), (4, 5, 1), (5, 6, 1), (4, 6, 1)]
    assert part.quality == pytest.approx(gb.modularity(data, part))


def test_nodes_without_edges_stay_until_they_are_removed(folder):
    gb.cluster(TRIANGLES, state=folder)
    assert gb.update(folder, remove=[(4, 6), (5, 6)]).nodes.tolist() == [1, 2, 3, 4, 5, 6]
    with pytest.warns(gb.EvidenceWarning, match="1 unknown nodes"):
        assert gb.update(folder, remove_nodes=[6, 1, 99]).nodes.tolist() == [2, 3, 4, 5]


def test_each_layer_is_changed_by_its_name(folder):
    gb.cluster(TRIANGLES, positive={"team": [(1, 2)]}, state=folder)
    part = gb.update(folder, add={"team": [(7, 8)], "graph": [(7, 8)], "cannot_link": [(1, 3)]})
    labels = by_node(part)
    assert labels[7] == labels[8]
    assert labels[1] != labels[3]
    with pytest.raises(gb.InputError, match="Did you mean 'team'"):
        gb.update(folder, add={"teams": [(1, 2)]})


def test_certain_pairs_hold_until_they_are_removed(folder):
    gb.cluster(TRIANGLES, must_link=[(1, 6)], cannot_link=[(4, 5)], state=folder)
    labels = by_node(gb.update(folder, add=[(7, 8)]))
    assert (labels[1] == labels[6], labels[4] == labels[5]) == (True, False)
    part = gb.update(folder, remove={"must_link": [(6, 1)], "cannot_link": [(4, 5)]})
    assert same_partition(part.labels, [0, 0, 0, 1, 1, 1, 2, 2])


@pytest.mark.parametrize("weight", [1e-18, 1e18, -1.0])
@pytest.mark.filterwarnings("ignore:the earlier result was made with the objective")
def test_a_weight_outside_the_scales_compacts_the_state(weight, folder, tune):
    tune(nearby_entries=0)
    gb.cluster([(one, one + 1) for one in range(0, 200, 2)], state=folder)
    assert COMPACTED in gb.update(folder, add=[(500, 501, weight)]).notes


def test_removing_a_pair_that_is_not_there_is_told(folder):
    gb.cluster(TRIANGLES, state=folder)
    with pytest.warns(gb.EvidenceWarning, match=r"2 of its pairs are not in .*\(1, 6\)"):
        gb.update(folder, remove=[(1, 6), (1, 99), (3, 4)])


def test_a_new_id_that_looks_like_a_known_one_is_told(folder, write):
    gb.cluster([("José", "Ann")], state=folder)
    with pytest.warns(gb.EvidenceWarning, match="look alike but are kept apart"):
        gb.update(folder, add=write("source,target\nJose\u0301,Bob\n"))


def test_a_job_file_names_a_state_beside_itself(folder, write):
    write("source,target\n1,2\n3,4\n")
    assert exit_code("run", write('graph = "edges.csv"\nstate = "state"\n', "job.toml")) == 0
    assert gb.update(folder, add=[(5, 6)]).births == [2]


def assert_same_as_numpy(backend, tmp_path):
    found = []
    for name in (backend, "numpy"):
        rng, groups = np.random.default_rng(0), np.arange(400) // 20
        state = tmp_path / str(len(found))
        gb.cluster(rows(rng, groups, 1500, mixing=0.4), state=state, backend=name)
        for count in (40, 400):  # The second is a compaction.
            part = gb.update(state, add=rows(rng, groups, count, mixing=0.4), backend=name)
            found.append((part.labels.tolist(), part.quality))
    assert found[:2] == found[2:]


def test_a_state_gives_the_same_labels_on_the_cpu(tmp_path, tune):
    tune(nearby_entries=0)
    assert_same_as_numpy("cpu", tmp_path)


def test_a_state_gives_the_same_labels_on_a_gpu(cupy, tmp_path, tune):
    tune(nearby_entries=0)
    assert_same_as_numpy("cuda", tmp_path)


def test_a_retried_file_is_not_counted_twice(folder, write):
    gb.cluster(TRIANGLES, state=folder)
    monday = write("source,target\n1,2\n7,8\n", "monday.csv")
    first = gb.update(folder, add=monday)
    with pytest.warns(gb.EvidenceWarning, match="was applied to .* before"):
        again = gb.update(folder, add=monday)
    assert (again.quality, again.births) == (first.quality, first.births)
    with pytest.warns(gb.EvidenceWarning, match="same rows as monday.csv, and counts again"):
        assert (
            gb.update(folder, add=write(monday.read_text(), "tuesday.csv")).quality > first.quality
        )


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"fixed": {1: 0}}, "fixed"),
        ({"objective": "directed"}, "the directed objective"),
        ({"symmetrize": "max"}, "symmetrize='max'"),
        ({"positive": gb.measures.Additive([1.0] * 6)}, "the measure"),
    ],
)
def test_what_a_state_cannot_hold_is_refused_by_name(options, name, folder):
    with pytest.raises(gb.InputError, match=f"a state cannot hold {name}"):
        gb.cluster(TRIANGLES, state=folder, **options)
    assert not folder.exists()


@pytest.mark.parametrize("command", ["cluster", "detect"])
def test_the_command_takes_the_usual_outputs(command, folder, write, tmp_path, tune):
    tune(nearby_entries=0)
    groups = np.arange(400) // 50
    data = rows(np.random.default_rng(0), groups, 4000)
    graph = write(data.to_csv(index=False))
    team = write(data[::2].to_csv(index=False), "team.csv")
    assert exit_code(command, graph, "--positive", team, "--state", folder) == 0
    names = ["output", "changes", "events", "summary", "describe"]
    outputs = [part for name in names for part in (f"--{name}", tmp_path / f"{name}.csv")]
    added = write("source,target\n400,1\n400,2\n", "added.csv")
    more = ["--add", added, "--add", f"positive={added}", "--report", tmp_path / "report.html"]
    assert exit_code("update", folder, *more, *outputs) == 0
    labels = pd.read_csv(tmp_path / "output.csv").community.to_numpy()
    assert same_partition(labels, np.append(groups, 0))
    assert pd.read_csv(tmp_path / "summary.csv").community.nunique() == 8
    assert pd.read_csv(tmp_path / "events.csv").empty
