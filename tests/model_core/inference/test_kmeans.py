import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score

from model_core.inference.networks.kmeans import angular_silhouette, kmeans


@pytest.mark.parametrize("k", [1, 2, 5, 10, 39])
@pytest.mark.parametrize("seed", range(3))
def test_a_seed_gives_the_clusters_that_scikit_learn_gives(k, seed):
    # In noise, each set of starts ends somewhere else.
    points = np.random.default_rng(seed).normal(3, 1, size=(60, min(k, 6)))
    expected = KMeans(k, n_init=20, random_state=seed).fit_predict(points)
    assert adjusted_rand_score(expected, kmeans(points, k, seed)) == 1


def test_repeated_points_stay_together():
    kinds = np.repeat(range(4), [20, 5, 1, 1])
    assert adjusted_rand_score(kinds, kmeans(np.eye(4)[kinds], 4, seed=0)) == 1


def test_the_silhouette_is_scikit_learns_with_a_lone_point_and_one_at_the_origin():
    random = np.random.default_rng(0)
    points, labels = random.normal(size=(30, 4)), np.r_[9, random.integers(2, 5, 29)]
    points[5] = 0
    expected = silhouette_score(points, labels, metric="cosine")
    assert angular_silhouette(points, labels) == pytest.approx(expected)


@pytest.mark.parametrize("labels", [[1, 1, 1], [1, 2, 3]])
def test_one_cluster_or_only_lone_points_have_the_worst_silhouette(labels):
    assert angular_silhouette(np.eye(3), np.array(labels)) == -1
