"""The scikit-learn estimator."""

import numpy as np
import pytest
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import adjusted_rand_score, pairwise_distances
from sklearn.utils.estimator_checks import check_estimator

import gpu_bipolar as gb
from gpu_bipolar.sklearn import CommunityClustering
from tests.samples import dense


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning", "ignore:n_communities")
def test_scikit_learns_own_checks():
    results = check_estimator(CommunityClustering())
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("affinity", ["nearest_neighbors", "cosine"])
def test_digits(affinity):
    images, digits = load_digits(return_X_y=True)
    assert (
        adjusted_rand_score(digits, CommunityClustering(affinity=affinity).fit_predict(images))
        > 0.75
    )


def test_a_count_of_clusters():
    points, blobs = make_blobs(300, centers=[[0, 0], [0, 6], [6, 0]], random_state=0)
    model = CommunityClustering(3).fit(points)
    assert model.n_clusters_ == 3
    assert adjusted_rand_score(blobs, model.labels_) > 0.95


def test_a_precomputed_graph_with_sources():
    graph, source = dense(50, 0.2, 0), dense(50, 0.2, 1)
    model = CommunityClustering(affinity="precomputed", random_state=3, max_size=9)
    expected = gb.cluster(graph, source, method="leiden", seed=3, max_size=9)
    assert np.array_equal(model.fit_predict(graph, positive=source), expected.labels)
    with pytest.raises(ValueError, match="square"):
        model.fit(graph[:9])
    with pytest.raises(ValueError, match="n_neighbors"):
        model.set_params(n_neighbors=3).fit(graph)


def test_few_points_in_two_far_groups():
    points, blobs = make_blobs(16, centers=[[0, 0], [50, 50]], random_state=0)
    assert adjusted_rand_score(blobs, CommunityClustering(n_jobs=-2).fit_predict(points)) == 1
    with pytest.warns(gb.EvidenceWarning, match="every sample to all others"):
        CommunityClustering(n_neighbors=20).fit(points)


def test_cosine_goes_by_direction_alone():
    rng = np.random.default_rng(0)
    points, blobs = make_blobs(60, centers=np.eye(3) + 0.1, cluster_std=0.02, random_state=0)
    points *= rng.uniform(0.1, 10, (60, 1))
    assert (
        adjusted_rand_score(blobs, CommunityClustering(affinity="cosine").fit_predict(points)) == 1
    )


def test_new_rows_join_their_nearest_samples():
    points, blobs = make_blobs(400, centers=[[0, 0], [0, 20], [20, 0]], random_state=0)
    model = CommunityClustering(3).fit(points[:300])
    assert adjusted_rand_score(blobs, model.predict(points)) == 1
    model = CommunityClustering().fit(points)
    assert np.array_equal(model.predict(points), model.labels_)
    model = CommunityClustering(affinity="precomputed").fit(np.kron(np.eye(2), np.ones((2, 2))))
    assert model.predict([[0, 1, 1, 1], [1, 0, 0, 0], [0, 0, 0, 0]]).tolist() == [1, 0, -1]


def test_precomputed_distances_are_told():
    points, _ = make_blobs(60, random_state=0)
    with pytest.warns(gb.EvidenceWarning, match="looks like distances"):
        CommunityClustering(affinity="precomputed").fit(pairwise_distances(points))
