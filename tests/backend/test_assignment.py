import numpy as np
import pytest

from hdclust_gpu.backend.kernels.assignment import assign_rows, cluster_sums, weighted_distances
from tests.naive import spc as naive


@pytest.mark.parametrize(
    ("n_rows", "n_features", "n_clusters"), [(1, 1, 1), (129, 3, 2), (300, 4, 7), (4100, 11, 5)]
)
def test_kernels_match_the_formulas(n_rows, n_features, n_clusters):
    rng = np.random.default_rng(n_rows)
    data, rows = rng.normal(size=(500, n_features)), rng.integers(500, size=n_rows)
    means = rng.normal(scale=0.5, size=(n_clusters + 1, n_features))
    weights = rng.uniform(0.3, 0.7, means.shape)
    offsets = np.append(np.full(n_clusters, -np.log(n_clusters)), 0.0)

    labels = assign_rows(data, rows, means, weights, offsets)

    np.testing.assert_array_equal(labels, naive.assign(data, rows, means, weights, offsets))
    np.testing.assert_array_equal(
        cluster_sums(data, rows, labels, means[:-1]), naive.sums(data, rows, labels, means[:-1])
    )
    np.testing.assert_allclose(
        weighted_distances(data, rows, means, weights),
        (weights[:, None] * (data[rows] - means[:, None]) ** 2).sum(axis=2),
        rtol=1e-13,
    )


@pytest.mark.parametrize(("share", "label"), [(0.6, 0), (0.4, -1)])
def test_two_weak_clusters_count_together_and_the_first_wins(share, label):
    zeros = np.zeros((3, 1))
    assert assign_rows(zeros, np.array([0]), zeros, zeros, np.log([share, share, 1])) == [label]


def test_an_impossible_background_leaves_no_noise():
    data, means = np.array([[-1e6], [1e6]]), np.array([[1.0], [-1.0], [0.0]])
    labels = assign_rows(data, np.arange(2), means, np.ones((3, 1)), np.array([0, 0, -np.inf]))
    assert labels.tolist() == [1, 0]
