"""The scikit-learn estimator."""

import numpy as np
import pytest
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import adjusted_rand_score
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
