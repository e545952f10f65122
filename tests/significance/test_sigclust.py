import json

import numpy as np
import pytest
from scipy import stats
from sklearn.datasets import load_iris

import hdclust_gpu as hd


@pytest.mark.parametrize(
    ("name", "covariances"),
    [("colon", "sample hard"), ("leukemia", "sample hard"), ("srbct", "sample hard soft")],
)
def test_spectra_equal_the_authors_package(name, covariances, shared, microarray):
    X, classes = microarray(name)
    X, classes = X[classes <= 1], classes[classes <= 1]
    reference = json.loads((shared / "reference" / "sigclust.json").read_text())[name]
    for covariance in covariances.split():
        result = hd.sigclust(X, classes, covariance=covariance, center=False, n_sim=1)
        expected = reference[covariance]
        np.testing.assert_allclose(result.eigenvalues[:5], expected["top_eigenvalues"], rtol=1e-5)
        assert result.eigenvalues.sum() == pytest.approx(expected["eigenvalue_sum"], rel=1e-5)
        assert result.noise_variance == pytest.approx(reference["noise_variance"], rel=1e-5)
        assert result.statistic == pytest.approx(reference["cluster_index"], rel=1e-9)


@pytest.mark.parametrize("weight", [0, 0.5])
def test_pvalues_are_uniform_when_the_spectrum_is_known(weight):
    rng = np.random.default_rng(0)
    eigenvalues = np.array([6.0, *[1.0] * 29])
    pvalues = [
        hd.sigclust(X, covariance=eigenvalues, n_sim=99, weight=weight, random_state=rng).pvalue
        for X in rng.normal(size=(100, 12, 30)) * np.sqrt(eigenvalues)
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_holds_its_level_when_features_have_different_means():
    rng = np.random.default_rng(0)
    deviations = np.sqrt([30.0, *[1.0] * 299])
    sets = rng.normal(size=(40, 50, 300)) * deviations + rng.normal(0, 5, 300)

    def rejections(**settings):
        return sum(
            hd.sigclust(X, n_sim=99, random_state=0, **settings).pvalue <= 0.05 for X in sets
        )

    assert rejections() <= 4
    assert rejections(center=False, covariance="hard") >= 36


@pytest.mark.parametrize(("n_samples", "n_features"), [(40, 200), (200, 20)])
def test_holds_its_level_when_all_features_share_a_factor(n_samples, n_features):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(60, n_samples, 1)) * rng.normal(size=(60, 1, n_features))
    sets = factors + rng.normal(size=factors.shape)

    def rejections(center):
        tests = (hd.sigclust(X, center=center, n_sim=59, random_state=rng) for X in sets)
        return sum(test.pvalue <= 0.05 for test in tests)

    assert rejections(True) <= 6
    assert rejections(False) >= 25  # The published floor.


@pytest.mark.parametrize("optimizer", ["batched", "kmeans"])
def test_iris_has_no_soft_root_and_setosa_stands_apart(optimizer):
    X, species = load_iris(return_X_y=True)
    result = hd.sigclust(X, n_sim=39, optimizer=optimizer, random_state=0)
    assert result.pvalue == 1 / 40
    assert 0 < result.pvalue_normal < 1e-3
    assert (result.labels[species == 0] == 1).all()
    assert hd.sigclust(X, n_sim=1, center=False).covariance == "sample"


def test_weights_find_a_rare_cluster_that_two_means_misses():
    X = np.random.default_rng(1).normal(size=(62, 2)) * [3, 1]
    X[60:] = [[0, 12], [0.5, 13]]
    weighted = hd.sigclust(X, covariance="sample", weight=0.5, n_sim=199, random_state=0)
    assert np.flatnonzero(weighted.labels).tolist() == [60, 61]
    assert weighted.pvalue <= 0.01
    assert hd.sigclust(X, covariance="sample", n_sim=199, random_state=0).pvalue > 0.05


def test_the_answer_ignores_threads_units_constants_and_the_type_of_labels():
    X = np.random.default_rng(0).normal(size=(60, 200))
    labels = X[:, 0] > 0
    expected = hd.sigclust(X, labels, n_sim=200, n_jobs=1, random_state=4)
    changed = np.hstack([1e9 * X + 1e9, np.ones((60, 300))])
    result = hd.sigclust(changed, np.where(labels, "b", "a"), n_sim=200, n_jobs=2, random_state=4)
    np.testing.assert_allclose(result.null_distribution, expected.null_distribution, rtol=1e-5)
    assert result.statistic == pytest.approx(expected.statistic)
    threaded = hd.sigclust(X, labels, n_sim=200, n_jobs=2, random_state=4)
    np.testing.assert_array_equal(threaded.null_distribution, expected.null_distribution)


@pytest.mark.parametrize(
    ("X", "settings", "message"),
    [
        (np.eye(2), {}, "at least 3 samples"),
        (np.ones((5, 3)), {}, "All samples of X are equal"),
        (np.ones((5, 3)), {"covariance": [1, 1, 1]}, "All samples of X are equal"),
        (np.eye(4), {"labels": [0, 1, 2, 2]}, "exactly 2 groups, but labels has 3"),
        (np.eye(4), {"labels": [0, 1]}, "each of the 4 samples"),
        (np.eye(4), {"labels": [0, 1, np.nan, 1]}, "missing, the first at position 2"),
        (np.eye(4), {"covariance": np.eye(4)}, "one per feature"),
        (np.eye(4), {"covariance": [1, 1, -1, 1]}, "none negative"),
        (np.eye(4), {"weight": 0.7}, "from 0 to 0.5"),
        (np.eye(4) + np.nan, {}, "16 missing values"),
    ],
)
def test_bad_input_is_named(X, settings, message):
    with pytest.raises(hd.InputError, match=message):
        hd.sigclust(X, **settings)
