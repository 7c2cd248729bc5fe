"""Sources without a graph, and small tight groups beside loose crowds."""

import numpy as np
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.events import COLUMNS, planted_rings, share_found
from benchmarks.graphs import planted
from tests.samples import TRIANGLES, assert_same_result

HALVES = [set("abc"), set("def")]
LEFT, RIGHT = TRIANGLES[:3], [("d", "e", 1), ("e", "f", 1), ("d", "f", 1), ("c", "d", 0.1)]
pytestmark = pytest.mark.filterwarnings("ignore:.*join nobody")


def rings_of(accounts, **setting):
    events, rings = planted_rings(accounts, **setting)
    return gb.projection(events, "account", COLUMNS, max_shared=100), rings


@pytest.mark.filterwarnings("ignore:the negative evidence changed no entry")
@pytest.mark.parametrize("find", [gb.detect, gb.cluster])
def test_sources_need_no_graph(find):
    part = find(
        positive={"left": LEFT, "right": RIGHT}, negative={"no": [("c", "d", 1), ("a", "f", 1)]}
    )
    assert part.communities() == HALVES
    assert list(part.strengths or part.shares) == ["left", "right", "no"]
    assert set(part.summary()["source"].to_pylist()) == {"left", "right", "no"}
    assert find(signed=[[*TRIANGLES, ("a", "f", -1)]]).communities() == HALVES
    assert find(positive=gb.measures.Memberships(HALVES)).communities() == HALVES
    assert find(positive=np.kron(np.eye(2), np.ones((2, 2)))).labels.tolist() == [0, 0, 1, 1]
    with pytest.raises(gb.InputError, match="there is no graph"):
        find(negative=[LEFT])
    with pytest.warns(gb.EvidenceWarning, match="shares no id"):
        find(positive=[LEFT, [(1, 2)]])


def test_sources_of_noise_are_not_all_set_aside():
    rng = np.random.default_rng(0)
    noise = [sparse.csr_array(rng.random((500, 500)) < 0.01) for _ in range(2)]
    with pytest.warns(gb.EvidenceWarning, match="do not stand out from chance"):
        assert gb.detect(positive=noise).labels.max() < 100


def test_features_need_no_graph():
    kinds = np.arange(120) % 3
    points = 9 * np.eye(3)[kinds] + np.random.default_rng(0).normal(size=(120, 3))
    assert gb.nmi(gb.detect(features=points), kinds) == 1


def test_options_that_need_a_graph_are_not_ignored():
    with pytest.warns(gb.EvidenceWarning, match="gamma had no effect: there is no graph"):
        gb.cluster(positive=[TRIANGLES], gamma=0.9)
    with pytest.raises(gb.InputError, match="directed objective needs a graph"):
        gb.cluster(positive=[TRIANGLES], objective="directed")
    with pytest.raises(gb.InputError, match="sweep needs a graph"):
        gb.sweep(None, [TRIANGLES])


@pytest.mark.parametrize("find", [gb.detect, gb.cluster])
def test_a_state_without_a_graph(find, tmp_path):
    find(positive={"calls": TRIANGLES}, state=tmp_path)
    with pytest.raises(gb.InputError, match="has no graph; name the layer to change: calls"):
        gb.update(tmp_path, add=[("a", "g")])
    part = gb.update(tmp_path, add={"calls": [("a", "g")]})
    assert part.communities() == [set("abcg"), set("def")]


def test_a_negative_source_may_write_all_its_weights_below_zero():
    plain = gb.cluster(TRIANGLES, negative=[[("a", "b", 1), ("e", "f", 0.5)]], objective="signed")
    minus = gb.cluster(TRIANGLES, negative=[[("a", "b", -1), ("e", "f", -0.5)]], objective="signed")
    assert_same_result(minus, plain)
    with pytest.raises(gb.InputError, match="signed"):
        gb.cluster(TRIANGLES, negative=[[("a", "b", -1), ("e", "f", 0.5)]])


def test_a_start_that_prevents_any_split_is_told():
    graph, _ = planted(20_000)
    with pytest.warns(gb.EvidenceWarning, match="initial holds the run"):
        gb.cluster(graph, initial=np.zeros(2000, int), resolution="auto")


@pytest.mark.parametrize(
    "setting", [{}, {"home": 2}, {"home": 5}, {"public": 0}, {"public": 0.6}, {"sharing": 0.9}]
)
def test_rings_are_found_beside_crowds(setting):
    sources, rings = rings_of(8000, **setting)
    part = gb.detect(positive=sources)
    assert share_found(part.labels, rings) >= 0.9
    assert part.confidence[rings >= 0].mean() > 0.5
    assert any(scale is part.labels for scale in part.scales)


@pytest.mark.parametrize("family", [2, 3])
def test_a_few_rings_are_found_among_many_families(family):
    accounts = 12_000
    events, rings = planted_rings(accounts)
    rng = np.random.default_rng(0)
    for column in ("device", "card"):
        places = rng.permutation(accounts)[events["account"]]
        is_shared = (places < accounts / 4) & (events[column] < accounts)
        events[column] = np.where(is_shared, -1 - places // family, events[column])
    part = gb.detect(positive=gb.projection(events, "account", COLUMNS, max_shared=100))
    assert share_found(part.labels, rings) >= 0.9


def test_rings_are_found_by_one_narrow_layer_in_any_role(tune):
    sources, rings = rings_of(8000, sharing=0.8)
    assert share_found(gb.detect(sources["ip"], sources["card"]).labels, rings) >= 0.9
    assert share_found(gb.detect(sources["card"], sources["ip"]).labels, rings) >= 0.9
    tune(quick_scan_work=0)
    assert share_found(gb.detect(positive=sources).labels, rings) >= 0.9


@pytest.mark.parametrize("backend", ["numpy", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_every_backend_separates_the_same_groups(backend, request, tune):
    if backend == "cuda":
        request.getfixturevalue("cupy")
    tune(quick_scan_work=0)
    sources, _ = rings_of(1200)
    part = gb.detect(positive=sources, backend="cpu")
    assert "tight groups of device, card (3 in all)" in " ".join(part.notes)
    assert_same_result(gb.detect(positive=sources, backend=backend), part)


def test_tight_groups_keep_certain_pairs():
    sources, rings = rings_of(4000)
    first, second = np.flatnonzero(rings == 0)[:2].tolist()
    outsider = int(np.flatnonzero(rings < 0)[0])
    part = gb.detect(positive=sources, must_link=[(first, outsider)], cannot_link=[(first, second)])
    assert part.labels[outsider] == part.labels[first] != part.labels[second]
    assert share_found(part.labels, rings) >= 0.9


def test_rings_outlast_updates():
    events, rings = planted_rings(8000)
    part = None
    for end in (34_000, 36_000, 36_100, 40_000):
        known = {name: column[:end] for name, column in events.items()}
        sources = gb.projection(known, "account", COLUMNS, max_shared=100)
        part = gb.detect(positive=sources, update=part)
        assert share_found(part.labels, rings) >= 0.9
    assert not len(gb.detect(positive=sources, update=part).moved)


def test_nodes_of_known_class_are_no_tight_groups():
    graph, truth = planted(30_000)
    known = np.flatnonzero(np.random.default_rng(0).random(3000) < 0.1)
    classes = sparse.csr_array(
        (np.ones(len(known)), (truth[known], known)), (truth.max() + 1, 3000)
    )
    part = gb.detect(graph, classes.T @ classes)
    assert "tight" not in " ".join(part.notes)
    assert set(part.labels[known]) <= set(np.delete(part.labels, known))
