"""The call for AnnData, beside the real scanpy on the cells that it ships."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpu_bipolar as gb
from gpu_bipolar.scanpy import leiden

pytestmark = pytest.mark.xdist_group("scanpy")


@pytest.fixture(scope="module")
def scanpy():
    import scanpy

    return scanpy


@pytest.fixture
def cells(scanpy):
    return scanpy.datasets.pbmc68k_reduced()


def test_it_writes_what_scanpy_writes(scanpy, cells, tmp_path):
    scanpy.tl.leiden(cells, key_added="theirs", flavor="igraph", n_iterations=2)
    assert leiden(cells) is None
    ours, theirs, graph = cells.obs["leiden"], cells.obs["theirs"], cells.obsp["connectivities"]
    assert list(ours.cat.categories) == [str(n) for n in range(ours.nunique())]
    assert list(ours.value_counts(sort=False)) == list(ours.value_counts())
    assert gb.nmi(ours, theirs) > 0.85
    quality = cells.uns["leiden"]["modularity"]
    assert quality == pytest.approx(gb.modularity(graph, ours.to_numpy()))
    assert quality > gb.modularity(graph, theirs.to_numpy()) - 0.005
    cells.write_h5ad(tmp_path / "cells.h5ad")
    assert scanpy.read_h5ad(tmp_path / "cells.h5ad").uns["leiden"]["params"]["resolution"] == 1


def test_another_graph_as_a_source(cells):
    kinds = cells.obs["bulk_labels"].cat.codes.to_numpy()
    cells.obsp["kinds"] = sparse.csr_matrix(kinds[:, None] == kinds, dtype=float)
    leiden(cells)
    helped = leiden(cells, positive="kinds", key_added="helped", polish=True, copy=True)
    assert "helped" not in cells.obs
    assert (
        gb.nmi(helped.obs["helped"].to_numpy(), kinds)
        > gb.nmi(cells.obs["leiden"].to_numpy(), kinds) + 0.1
    )
    assert helped.obs["helped_confidence"].between(0, 1).all()


def test_restricting_names_cells_as_scanpy_does(scanpy, cells):
    chosen = ("louvain", ["0", "1"])
    leiden(cells, restrict_to=chosen)
    scanpy.tl.leiden(cells, restrict_to=chosen, key_added="theirs", flavor="igraph", n_iterations=2)
    ours, theirs = (
        cells.obs[key].astype(str).str.split(",").str[0] for key in ("leiden_R", "theirs")
    )
    assert ours.equals(theirs)
    assert list(cells.obs["leiden_R"].cat.categories[:2]) == ["0-1,0", "0-1,1"]


def test_ways_to_name_the_graph(cells):
    cells.obsp["other"] = graph = cells.obsp["distances"]
    cells.uns["mine"] = {"connectivities_key": "other"}
    expected = gb.cluster(graph != 0, method="leiden", objective="directed", seed=2).labels
    for way in ({"obsp": "other"}, {"neighbors_key": "mine"}, {"adjacency": graph}):
        leiden(cells, use_weights=False, directed=True, random_state=2, **way)
        assert np.array_equal(cells.obs["leiden"].cat.codes, expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"positive": "absent"}, "obsp has no 'absent'"),
        ({"n_iterations": 2}, "converge"),
        ({"obsp": "distances", "neighbors_key": "neighbors"}, "only one"),
        ({"adjacency": np.eye(3)}, "for each cell"),
        ({"restrict_to": ("louvain", ["99"])}, "unknown category"),
    ],
)
def test_refusals(cells, arguments, cause):
    with pytest.raises(gb.InputError, match=cause):
        leiden(cells, **arguments)


def test_a_labelled_adjacency_goes_by_name(cells):
    frame = pd.DataFrame(cells.obsp["connectivities"].toarray(), cells.obs_names, cells.obs_names)
    leiden(cells)
    leiden(cells, adjacency=frame.iloc[::-1, ::-1], key_added="turned")
    assert cells.obs["turned"].equals(cells.obs["leiden"])
    with pytest.raises(gb.InputError, match="other labels"):
        leiden(cells, adjacency=frame.rename(index=str.lower))


def test_the_graph_that_a_key_names(cells):
    leiden(cells, key_added="usual")
    cells.obsp["stale"] = sparse.eye(cells.n_obs, format="csr")
    cells.uns["neighbors"]["connectivities_key"] = "stale"
    with pytest.warns(gb.EvidenceWarning, match="names 'stale'"):
        leiden(cells)
    assert cells.obs["leiden"].equals(cells.obs["usual"])
    with pytest.raises(gb.InputError, match="'pca' that names a graph"):
        leiden(cells, neighbors_key="pca")


@pytest.mark.parametrize("seed", [None, np.random.RandomState(0), np.random.default_rng(0)])
def test_the_seed_that_was_drawn_is_recorded(cells, seed):
    leiden(cells, random_state=seed, initial=cells.obs["bulk_labels"])
    drawn = cells.uns["leiden"]["params"]["random_state"]
    leiden(cells, random_state=drawn, initial=cells.obs["bulk_labels"], key_added="again")
    assert cells.obs["again"].equals(cells.obs["leiden"])


def test_rng_is_the_newer_name_of_the_seed(cells):
    leiden(cells, rng=7)
    assert cells.uns["leiden"]["params"]["random_state"] == 7
    with pytest.raises(gb.InputError, match="both give the seed"):
        leiden(cells, rng=7, random_state=1)


@pytest.mark.parametrize("by_name", [False, True])
def test_pins_stay_on_their_cells_under_restrict_to(cells, by_name):
    cells.obs["louvain"] = cells.obs["louvain"].cat.add_categories("unused")
    rows = [np.flatnonzero(cells.obs["louvain"] == kind)[-1] for kind in "01"]
    pins = dict.fromkeys(cells.obs_names[rows] if by_name else rows, "together")
    leiden(cells, restrict_to=("louvain", ["0", "1", "unused"]), fixed=pins)
    assert cells.obs["leiden_R"].iloc[rows].nunique() == 1


def test_a_second_run_removes_the_first_ones_confidence(cells):
    leiden(cells, polish=True)
    leiden(cells)
    assert "leiden_confidence" not in cells.obs


@pytest.mark.parametrize("restrict_to", [None, ("phase", ["G1", "S"])])
def test_pairs_and_updates_go_by_the_names_of_the_cells(cells, restrict_to):
    options = {"restrict_to": restrict_to, "key_added": "found"}
    leiden(cells, **options)
    labels = cells.obs["found"][cells.obs["phase"] != "G2M"]
    first = labels.index[0]
    near, far = labels.index[labels == labels[first]][1], labels.index[labels != labels[first]][0]
    leiden(cells, must_link=[(first, far)], cannot_link=[(first, near)], **options)
    assert cells.obs["found"][first] == cells.obs["found"][far] != cells.obs["found"][near]

    leiden(cells)
    cells.obs["earlier"] = (cells.obs["leiden"].astype(int) * 2 + 5).astype(str)
    for update in ("earlier", cells.obs["earlier"]):
        leiden(cells, update=update)
        assert (cells.obs["leiden"].astype(str) == cells.obs["earlier"]).mean() > 0.95
