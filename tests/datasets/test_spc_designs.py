import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from hdclust_gpu.datasets import ari_c, ari_n, make_noisy_clusters
from hdclust_gpu.errors import InputError


def test_noise_stays_in_the_box_and_out_of_the_clusters():
    X, y = make_noisy_clusters(4000, 3, noise=0.3, spread=0.3, random_state=0)
    assert np.bincount(y + 1).tolist() == [1200] + [280] * 10
    assert np.abs(X[y < 0]).max() <= 5
    for cluster in range(10):
        distances = np.linalg.norm(X - X[y == cluster].mean(axis=0), axis=1)
        assert distances[y < 0].min() > distances[y == cluster].max() - 0.1


def test_correlated_design():
    X, y = make_noisy_clusters(20_000, noise=0, design="correlated", random_state=0)
    assert np.bincount(y).tolist() == [6000, 4000, 2000, 2000] + [1000] * 6
    for cluster, correlation in (0, 0.5), (9, 0.3):
        expected = correlation + (1 - correlation) * np.eye(20)
        np.testing.assert_allclose(np.cov(X[y == cluster].T), expected, atol=0.15)


def test_close_design():
    X, y = make_noisy_clusters(noise=0, design="close", spread=0.5, random_state=0)
    means = np.array([X[y == cluster].mean(axis=0) for cluster in range(10)])
    np.testing.assert_allclose(np.linalg.norm(means[:5] - means[5:], axis=1), 3, atol=0.1)


def test_no_room_for_noise_is_refused():
    with pytest.raises(InputError, match="no room for noise"):
        make_noisy_clusters(1000, 1, spread=5, random_state=0)


def test_each_score_sees_its_own_kind_of_error():
    truth = np.repeat([0, 1, -1], 10)
    lost, swallowed = truth.copy(), truth.copy()
    lost[:4], swallowed[-4:] = -1, 1
    assert (ari_c(truth, lost), ari_n(truth, swallowed)) == (1, 1)
    assert ari_n(truth, lost) == pytest.approx(adjusted_rand_score(truth < 0, lost < 0))
    # Of 276 pairs, 96 share a class, 136 a cluster and 96 both.
    chance = 96 * 136 / 276
    assert ari_c(truth, swallowed) == pytest.approx((96 - chance) / (116 - chance))
    assert ari_c(truth, np.full(30, -1)) == ari_n(truth, np.full(30, -1)) == 0


@pytest.mark.parametrize("labels", [[0], ["a", "b"], [0.5, 1]])
def test_scores_refuse_other_labels(labels):
    with pytest.raises(InputError, match="truth and labels must"):
        ari_c([0, 1], labels)
