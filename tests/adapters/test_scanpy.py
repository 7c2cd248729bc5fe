"""The call for AnnData, beside the real scanpy on the cells that it ships."""

import numpy as np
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
