import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import hdclust_gpu as hd
from bench.common import error_rate

CLUSTERERS = ["pca", "kmeans", "hierarchical"]


def three_groups(n_samples=120, seed=0):
    rng = np.random.default_rng(seed)
    groups = np.arange(n_samples) % 3
    X = rng.normal(size=(n_samples, 1000))
    X[:, :60] += 6 * (groups[:, None] == np.arange(60) % 3)
    return X, groups


@pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")
@parametrize_with_checks([hd.IFPCA()])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("name", "n_features", "error"),
    [
        ("leukemia", 213, 0.07),
        ("colon", 25, 0.404),
        ("lymphoma", None, 0.13),
        ("brain", None, 0.31),
        ("srbct", None, 0.461),
    ],
)
def test_error_on_the_papers_data(name, n_features, error, microarray):
    X, classes = microarray(name)
    fit = hd.IFPCA(len(set(classes)), random_state=0).fit(X)
    assert error_rate(classes, fit.labels_) <= error
    assert n_features in (None, fit.support_.sum())


@pytest.mark.parametrize("clusterer", CLUSTERERS)
def test_finds_planted_groups_and_places_new_samples(clusterer):
    X, groups = three_groups()
    fit = hd.IFPCA(3, clusterer=clusterer, random_state=0).fit(X + 100)
    assert fit.support_[:60].sum() >= 50
    assert fit.support_[60:].sum() <= 10
    assert adjusted_rand_score(groups, fit.labels_) == 1
    np.testing.assert_array_equal(fit.predict(three_groups(seed=1)[0] + 100), fit.labels_)


@pytest.mark.parametrize("clusterer", ["pca", "kmeans"])
def test_predict_repeats_the_labels_where_groups_touch(clusterer):
    X = np.random.default_rng(0).exponential(size=(80, 300))
    fit = hd.IFPCA(4, clusterer=clusterer, random_state=0).fit(X)
    np.testing.assert_array_equal(fit.predict(X), fit.labels_)


def test_embedding_is_the_singular_vectors_of_the_standardised_selection():
    X, _ = three_groups()
    fit = hd.IFPCA(3, threshold=1.0).fit(X)
    np.testing.assert_array_equal(fit.support_, hd.ks_scores(X) >= 1.0)
    selected = X[:, fit.support_]
    vectors = np.linalg.svd((selected - selected.mean(0)) / selected.std(0))[0][:, :2]
    np.testing.assert_allclose(np.abs(fit.embedding_), np.abs(vectors), atol=1e-9)


def test_one_seed_gives_one_answer_for_any_threads_and_storage():
    X = np.maximum(three_groups()[0], 0)
    first = hd.IFPCA(5, random_state=3, n_jobs=1).fit_predict(X)
    again = hd.IFPCA(5, random_state=3, n_jobs=2).fit_predict(sparse.csr_array(X))
    np.testing.assert_array_equal(first, again)
    assert (np.diff(np.bincount(first)) <= 0).all()


@pytest.mark.parametrize(
    ("X", "settings", "warning", "n_found"),
    [
        (np.ones((10, 4)), {}, "only 1 group", 1),
        (np.arange(10.0)[:, None] ** 2, {"n_clusters": 3}, "all are kept", 3),
        (np.eye(2)[[0, 0, 1, 1, 1]], {"n_clusters": 3, "threshold": 0}, "only 2 group", 2),
        (three_groups()[0], {"threshold": 50}, "No feature passed", 2),
    ],
)
def test_degenerate_data_warns_and_gives_a_sensible_answer(X, settings, warning, n_found):
    with pytest.warns(hd.HdclustWarning, match=warning):
        fit = hd.IFPCA(**settings).fit(X)
    assert fit.labels_.max() + 1 == n_found
    assert np.isfinite(fit.embedding_).all()
    assert fit.predict(X).max() + 1 == n_found


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_clusters": 9}, "only 8 sample"),
        ({"n_clusters": 1.5}, "whole number"),
        ({"normalize": "z"}, "'lower-half'"),
        ({"threshold": -1}, "threshold must be"),
        ({"screen": "cosci"}, "feature selector"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"backend": "tpu"}, "'auto', 'cpu', 'gpu'"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(hd.InputError, match=message):
        hd.IFPCA(**settings).fit(np.eye(8))
