"""Node data as a source."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

import gpu_bipolar as gb
from tests.samples import TRIANGLES

PEOPLE = pd.DataFrame(
    {
        "id": list("abcdef"),
        "height": [1.5, 1.52, None, 1.9, 1.93, 1.88],
        "income": [20e3, 21e3, 19e3, 70e3, 72e3, 69e3],
        "town": ["x", "x", "x", "y", None, "y"],
    }
)
POINTS = np.random.default_rng(0).normal(size=(300, 6))
COUNTS = np.random.default_rng(0).poisson(0.15, size=(300, 80)) + np.eye(300, 80)


def matrix(features, **options):
    network = gb.similarity(features, **options)
    return gb.cluster(network).matrix()[0].toarray()


def test_the_neighbours_are_those_of_the_stated_cosine():
    scores = np.column_stack([(POINTS - POINTS.mean(0)) / POINTS.std(0), np.ones(300)])
    distances = (
        NearestNeighbors(n_neighbors=7, metric="cosine")
        .fit(scores)
        .kneighbors_graph(mode="distance")
        .toarray()
    )
    cosines = np.where(distances > 0, 1 - distances, 0)
    assert matrix(POINTS, neighbours=7) == pytest.approx(np.maximum(cosines, cosines.T), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("features", [POINTS, COUNTS], ids=["numbers", "counts"])
def test_units_and_storage_do_not_matter(features):
    units = 2.0 ** np.random.default_rng(1).integers(-40, 40, features.shape[1])
    expected = matrix(features)
    for form in (
        features * units,
        sparse.coo_array(features),
        features.tolist(),
        pd.DataFrame(features),
    ):
        assert matrix(form) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_a_table_in_any_form(tmp_path):
    PEOPLE.to_csv(tmp_path / "people.csv", index=False, na_rep="NA")
    PEOPLE.to_csv(tmp_path / "semicolons.csv", index=False, sep=";", decimal=",")
    spaced = PEOPLE.assign(income=[f"{own:,.0f}".replace(",", " ") for own in PEOPLE.income])
    spaced.to_csv(tmp_path / "thousands.csv", index=False)
    PEOPLE.to_parquet(tmp_path / "people.parquet")
    expected = matrix(PEOPLE, neighbours=2)
    assert (expected > 0).tolist() == np.kron(np.eye(2), 1 - np.eye(3)).astype(bool).tolist()
    forms = [
        PEOPLE[::-1],
        PEOPLE.set_index("id"),
        PEOPLE.rename(columns={"id": "person"}),
        PEOPLE.assign(town=pd.Categorical([7, 7, 7, 9, None, 9]), height=PEOPLE.height * 100 + 3),
        pl.from_pandas(PEOPLE),
        pa.Table.from_pandas(PEOPLE),
        *tmp_path.iterdir(),
    ]
    for form in forms:
        assert matrix(form, neighbours=2) == pytest.approx(expected, abs=1e-6)
        assert gb.detect(TRIANGLES, features=form).communities() == [set("abc"), set("def")]


@pytest.mark.slow
def test_matrix_files_and_columns_of_vectors(tmp_path):
    np.save(tmp_path / "counts.npy", COUNTS)
    sparse.save_npz(tmp_path / "counts.npz", sparse.csr_array(COUNTS))
    scipy.io.mmwrite(tmp_path / "counts.mtx", sparse.coo_array(COUNTS))
    nested = {"id": range(300), "vector": list(COUNTS)}
    for form in (
        *tmp_path.iterdir(),
        pd.DataFrame(nested),
        pa.table(nested),
        dict(enumerate(COUNTS)),
    ):
        assert matrix(form) == pytest.approx(matrix(COUNTS))


def test_equal_rows_make_no_hubs():
    ties = matrix(pd.DataFrame({"kind": ["x", "y"] * 200})) > 0
    assert not ties[::2, 1::2].any()
    assert ties.sum(axis=1).max() < 50


@pytest.mark.parametrize(
    ("features", "cause"),
    [
        (PEOPLE.assign(id=list("abcdea")), "id 'a' is repeated"),
        (PEOPLE.assign(id=None), "row 1: column id is empty"),
        (PEOPLE.assign(income=np.inf), "infinite"),
        (PEOPLE[["id"]].assign(same=1), "no column in which two nodes differ"),
        (PEOPLE[:0], "no rows"),
        (POINTS[:6], "without node ids"),
        (np.array([["a", "b"]]), "real numbers"),
        (gb.read(TRIANGLES), "pass it in `positive`"),
    ],
)
def test_bad_features(features, cause):
    with pytest.raises(gb.InputError, match=cause):
        gb.detect(TRIANGLES, features=features)


@pytest.mark.parametrize(
    ("features", "cause"),
    [
        (PEOPLE[1:], "no row for 1 of the nodes"),
        (pd.concat([PEOPLE, PEOPLE[:1].assign(id="z")]), r"not in the graph \('z'\)"),
        (pd.concat([PEOPLE, PEOPLE[:1].assign(id=None)]), "no id in column id .* row 7"),
        (
            PEOPLE.drop(columns="income").assign(town=["x", "x", None, "y", "y", "y"]),
            "1 of its rows are empty",
        ),
    ],
)
def test_doubtful_features(features, cause):
    with pytest.warns(gb.EvidenceWarning, match=cause):
        assert gb.detect(TRIANGLES, features=features).labels[1:6].tolist() in (
            [0, 0, 1, 1, 1],
            [1, 1, 0, 0, 0],
        )


def test_the_id_column_can_be_named():
    table = pd.DataFrame({"number": [5, 3, 9, 7], "size": [1.0, 1.1, 5.0, 5.1]})
    with pytest.warns(gb.EvidenceWarning, match="number was taken as the node ids"):
        gb.similarity(table)
    assert gb.similarity(table, id_column="number").nodes.tolist() == [3, 5, 7, 9]
    assert gb.similarity(table, id_column="none").nodes.tolist() == [0, 1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["numbers", "counts"])
@pytest.mark.parametrize("comparisons", [0, np.inf], ids=["HNSW", "inverted lists"])
def test_the_approximate_search_finds_most_and_repeats(tune, kind, comparisons):
    tune(most_comparisons=comparisons)
    rng = np.random.default_rng(0)
    features = rng.normal(size=(1500, 30))
    if kind == "counts":
        features = sparse.csr_array(
            rng.poisson(rng.gamma(0.1, 1.5, (20, 300))[np.arange(1500) % 20])
        )
    exact = matrix(features) > 0
    tune(exact_nodes=100)
    found = matrix(features, threads=1)
    assert (found > 0)[exact].mean() > 0.9
    assert np.array_equal(found, matrix(features, threads=2))


def test_the_approximate_search_finds_most_neighbours_by_sparse_words():
    rng = np.random.default_rng(0)
    cells = np.repeat(np.arange(3000), 10), rng.zipf(1.3, 30_000) % 5000
    words = sparse.csr_array((np.ones(30_000), cells))
    exact = np.sort(matrix(words))[:, -10]
    found = matrix(words, neighbour_search="approximate", threads=1)
    assert (np.sort(found)[:, -10:] >= exact[:, None] - 1e-4).mean() > 0.9
    assert np.array_equal(found, matrix(words, neighbour_search="approximate", threads=2))


def test_binary_columns_are_counts_at_any_density():
    flags = np.random.default_rng(0).random((60, 30)) < 0.5
    widened = np.hstack([flags, np.zeros((60, 60))])
    assert np.array_equal(matrix(flags), matrix(sparse.csr_array(flags)))
    assert matrix(flags) == pytest.approx(matrix(widened), abs=1e-6)


def test_equal_rows_do_not_all_get_the_same_approximate_neighbours(tune):
    tune(exact_nodes=100)
    groups = np.arange(1500) % 3
    found = matrix(np.random.default_rng(0).normal(size=(3, 30))[groups]) > 0
    assert not found[groups[:, None] != groups].any()
    assert 10 <= found.sum(axis=1).min() <= found.sum(axis=1).max() < 200


@pytest.mark.parametrize("size", [2, 50])
def test_the_approximate_search_can_be_forced_on_few_rows(size):
    rows = sparse.random_array((size, 900), density=0.2, rng=0)
    found = gb.similarity(rows, neighbour_search="approximate").details
    assert (found["search"], found["recall"]) == ("approximate", 1.0)
