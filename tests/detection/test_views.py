"""Several views of the nodes, and groups that only two layers together tell apart."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import two_views
from tests.internals import exit_code
from tests.samples import assert_same_result, quiet

SIZE = 720
TYPES, FIRST, SECOND = two_views(SIZE)
NO_EDGES = sparse.csr_array((SIZE, SIZE))
CELLS = [f"cell{number:03}" for number in range(SIZE)]


def ari(part):
    return gb.compare(TYPES, part.labels).ari


def frame(view, prefix):
    return pd.DataFrame(view, CELLS).add_prefix(prefix).rename_axis("id")


@pytest.mark.parametrize("count", [None, 12])
@pytest.mark.parametrize(
    "inputs",
    [
        lambda: {"graph": NO_EDGES, "features": [FIRST, SECOND]},
        lambda: {"graph": gb.similarity(FIRST), "features": SECOND},
        lambda: {"graph": gb.similarity(FIRST), "features": (FIRST, SECOND)},
        lambda: {"graph": gb.similarity(FIRST), "positive": gb.similarity(SECOND)},
    ],
    ids=["views", "graph and view", "graph and both views", "two graphs"],
)
def test_twelve_types_from_views_of_six_and_four(inputs, count):
    part = gb.detect(**inputs(), n_communities=count, backend="cpu")
    assert part.labels.max() == 11
    assert ari(part) > 0.9
    assert count or "intersections" in part.notes[-1]


def test_backends_agree_on_views():
    ours, theirs = (
        gb.detect(NO_EDGES, features={"rna": FIRST, "protein": SECOND}, backend=name)
        for name in ("cpu", "numpy")
    )
    assert_same_result(ours, theirs)
    assert list(ours.strengths) == ["graph", "rna", "protein"]


def test_a_view_of_noise_is_set_aside_by_name():
    noise = np.random.default_rng(1).normal(size=FIRST.shape)
    with pytest.warns(gb.EvidenceWarning, match="noise: set aside"):
        part = gb.detect(NO_EDGES, features={"rna": FIRST, "noise": noise, "protein": SECOND})
    assert ari(part) > 0.9


@pytest.mark.parametrize(("spread", "groups"), [(0.3, 8), (0.5, 8), (2, 4), (2, 2)])
def test_a_weaker_or_coarser_view_does_no_harm(spread, groups):
    rng = np.random.default_rng(0)
    truth = rng.integers(8, size=1200)
    good = rng.normal(size=(8, 20))[truth] + rng.normal(size=(1200, 20))
    other = spread * rng.normal(size=(8, 20))[truth % groups] + rng.normal(size=(1200, 20))
    alone, both = (
        gb.compare(truth, gb.detect(sparse.csr_array((1200, 1200)), features=views).labels).ari
        for views in (good, [good, other])
    )
    assert both > alone - 0.01 > 0.85


def test_keys_of_an_anndata():
    expected = gb.detect(NO_EDGES, features=[FIRST, SECOND]).labels
    cells = anndata.AnnData(obs=pd.DataFrame(index=CELLS), obsm={"X_a": FIRST, "X_b": SECOND})
    for features in (["X_a", "X_b"], {"rna": "X_a", "protein": "X_b"}, cells.obsm, ["X_a", SECOND]):
        part = gb.detect(cells, features=features)
        assert np.array_equal(part.labels, expected)
        assert part.nodes.tolist() == CELLS
    assert not len(cells.obsp)
    cells.obsp["connectivities"] = gb.cluster(gb.similarity(FIRST)).matrix()[0]
    assert ari(gb.detect(cells, features="X_b")) > 0.9
    with pytest.raises(gb.InputError, match="unknown key of obsm 'X_c'; choose from X_a, X_b"):
        gb.detect(cells, features=["X_a", "X_c"])


def test_files_as_views_or_as_parts(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    frame(FIRST, "gene").to_csv("rna.csv")
    frame(SECOND, "gene").to_csv("same_columns.csv")
    frame(SECOND, "marker").sample(frac=1, random_state=0).to_csv("protein.csv")
    frame(FIRST, "gene")[:300].to_csv("top.csv")
    frame(FIRST, "gene")[300:].to_csv("bottom.csv")
    graph = gb.cluster(gb.similarity("rna.csv")).matrix()[0].tocoo()
    edges = pd.DataFrame({"source": graph.row, "target": graph.col}).map(CELLS.__getitem__)
    edges.to_csv("edges.csv", index=False)

    part = gb.detect("edges.csv", features=["rna.csv", "protein.csv"])
    assert ari(part) > 0.9
    assert ari(gb.detect("edges.csv", features=["rna.csv", "same_columns.csv"])) > 0.9
    whole = gb.detect("edges.csv", features="rna.csv")
    assert np.array_equal(
        gb.detect("edges.csv", features=["top.csv", "bottom.csv"]).labels, whole.labels
    )

    flags = ["--features", "rna.csv", "--features", "protein.csv"]
    assert exit_code("detect", "edges.csv", *flags, "-o", "flags.json") == 0
    assert "communities, with evidence" in capfd.readouterr().err
    job = 'command = "detect"\ngraph = "edges.csv"\nfeatures = ["rna.csv", "protein.csv"]\n'
    (tmp_path / "job.toml").write_text(job + 'output = "job.json"\n')
    assert exit_code("run", "job.toml") == 0
    for saved in ("flags.json", "job.json"):
        assert np.array_equal(gb.load(saved).labels, part.labels)
    assert exit_code("cluster", "edges.csv", *flags, "-o", "cluster.json") == 0
    assert list(gb.load("cluster.json").shares) == ["edges.csv", "rna.csv", "protein.csv"]
    part.report("report.html")
    assert "features={&#39;rna.csv&#39;: " in (tmp_path / "report.html").read_text()


def test_rows_and_columns_are_no_views():
    expected = gb.detect(NO_EDGES, features=FIRST).labels
    for rows in (list(FIRST), FIRST.tolist(), dict(enumerate(FIRST))):
        assert np.array_equal(gb.detect(NO_EDGES, features=rows).labels, expected)


def test_views_are_checked():
    with pytest.raises(gb.InputError, match="call similarity for each"):
        gb.similarity([FIRST, SECOND])
    with pytest.raises(gb.InputError, match=r"features\[1\]"):
        gb.detect(NO_EDGES, features=[FIRST, SECOND[:100]])


def test_an_update_on_the_same_views_moves_nothing(tmp_path):
    part = gb.detect(NO_EDGES, features=[FIRST, SECOND], checkpoint=tmp_path)
    assert_same_result(part, gb.detect(NO_EDGES, features=[FIRST, SECOND], checkpoint=tmp_path))
    with quiet():
        again = gb.detect(NO_EDGES, features=[FIRST, SECOND], update=part)
    assert np.array_equal(again.labels, part.labels)


def test_must_link_and_cannot_link_hold_in_an_intersection():
    together = np.flatnonzero(TYPES == 0)[:2]
    apart = [np.flatnonzero(kind == TYPES)[0] for kind in (1, 2)]
    rules = {"cannot_link": [tuple(together.tolist())], "must_link": [tuple(map(int, apart))]}
    labels = gb.detect(NO_EDGES, features=[FIRST, SECOND], **rules).labels
    assert (len(set(labels[together])), len(set(labels[apart]))) == (2, 1)
