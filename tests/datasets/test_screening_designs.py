import numpy as np
import pytest
from scipy import stats

import hdclust_gpu as hd
from hdclust_gpu.datasets import make_cosci_experiment, make_rare_weak


@pytest.mark.parametrize(
    ("experiment", "n_features", "n_signals"),
    [("I", 50, 5), ("II", 100, 6), ("III", 5000, 7), ("IV", 25_000, 9), ("V", 25, 4)],
)
def test_cosci_experiments_have_the_papers_shape_and_repeat(experiment, n_features, n_signals):
    X, informative = make_cosci_experiment(experiment, 7, random_state=1)
    assert X.shape == (7, n_features)
    assert np.flatnonzero(informative).tolist() == list(range(n_signals))
    np.testing.assert_array_equal(X, make_cosci_experiment(experiment, 7, random_state=1)[0])


def test_cosci_features_follow_their_laws():
    X, _ = make_cosci_experiment("IV", 20_000, n_features=13, random_state=0)
    means = [0.55, (np.exp(0.2 + 0.35**2 / 2) + 4) / 2, 4, 2, -2, 0.25, 0, 0.15, 0.485]
    np.testing.assert_allclose(X[:, :9].mean(axis=0), means, atol=0.04)
    assert np.abs(np.corrcoef(X[:, [0, 1, 2, 3, 5]].T) - np.eye(5)).max() < 0.03
    noise = stats.norm(), stats.t(5), stats.cauchy(), stats.expon()
    for column, law in zip(X[:, 9:].T, noise, strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 0.001


def test_first_experiment_gives_the_papers_errors_at_a_fixed_threshold():
    runs = [make_cosci_experiment("I", 1000, random_state=seed)[0] for seed in range(50)]
    kept = np.array([hd.cosci_scores(X) > 0.1 for X in runs])
    assert (~kept[:, :5]).sum() / 50 == pytest.approx(0.34, abs=0.3)
    assert kept[:, 5:].sum() / 50 == pytest.approx(7.14, abs=1.4)


def test_rare_weak_classes_differ_by_the_papers_amount():
    X, labels, informative = make_rare_weak(3000, 400, 0.4, 2, deviations=0.5, random_state=0)
    assert labels.mean() == pytest.approx(2 / 3, abs=0.03)
    assert informative.sum() == pytest.approx(400**0.6, abs=18)
    gaps = np.abs(X[labels == 0].mean(axis=0) - X[labels == 1].mean(axis=0))
    contrast = (72 * np.pi * 2 * 2 * np.log(400) / 3000) ** (1 / 6)
    np.testing.assert_allclose(gaps, 1.5 * contrast * informative, atol=0.08)
    np.testing.assert_allclose(X[labels == 1].std(axis=0), 0.5, atol=0.04)


def test_rare_weak_takes_laws_and_more_classes():
    options = {"class_shares": [0.25] * 4, "magnitudes": stats.uniform(0.8, 0.4), "random_state": 0}
    X, labels, _ = make_rare_weak(200, 50, deviations=stats.uniform(1, 0.2), **options)
    assert set(labels) == {0, 1, 2, 3}
    assert np.median(X.std(axis=0)) == pytest.approx(1.1, abs=0.05)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (make_cosci_experiment, {"experiment": 1}),
        (make_cosci_experiment, {"n_features": 4}),
        (make_rare_weak, {"class_shares": (0.5, 0.6)}),
        (make_rare_weak, {"class_shares": (1, 0)}),
        (make_rare_weak, {"sign_shares": (0.5, 0.5)}),
        (make_rare_weak, {"magnitudes": stats.norm()}),
        (make_rare_weak, {"deviations": 0}),
        (make_rare_weak, {"sparsity": 2}),
    ],
)
def test_a_bad_option_is_named(make, options):
    with pytest.raises(hd.InputError, match=next(iter(options))):
        make(**options)
