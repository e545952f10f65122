import numpy as np
import pytest
from scipy import sparse, stats

from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.significance.markers import compare_groups, contrast, moments
from hdclust_gpu.significance.markers.drift import without_drift
from hdclust_gpu.significance.markers.spread import Uncertainty, uncertainty
from tests.naive import markers as naive

ENGINE = open_engine("cpu", 1)
GROUPS = np.repeat([0, 1, 2], [40, 25, 12])
SETS = np.array([[0, 0, 1], [1, 0, 1]], bool)


def touching(n_batches):
    """Skewed features, half of which are wider in the last group, and its uneven batches."""
    rng = np.random.default_rng(0)
    batches = rng.permutation(np.arange(77) ** 2 % 7 % n_batches)
    X = rng.gamma(6, size=(77, 24)) / 6**0.5 * (1 + 0.3 * batches[:, None])
    X[GROUPS == 2, ::2] = 2 * X[GROUPS == 2, ::2] - 6**0.5
    X[:, :6] += 2 * (np.arange(6) % 3 == GROUPS[:, None])
    return X + rng.normal(size=(n_batches, 24))[batches], batches


def test_memberships_are_those_of_a_fit_without_the_sample():
    points = touching(1)[0][:, :5]
    found = contrast._memberships(points, moments.Design(GROUPS, None))[0]
    assert 0.6 < found.max(axis=1).mean() < 0.95
    np.testing.assert_allclose(found, naive.memberships(points, GROUPS), atol=1e-4)


@pytest.mark.parametrize("n_batches", [1, 3])
def test_deviates_match_the_formulas(n_batches):
    X, batches = touching(n_batches)
    design = moments.Design(GROUPS, batches)
    measured = moments.measure(as_matrix(X), design, ENGINE)
    contrasts = contrast.contrasts(measured, design, SETS, np.zeros(2, bool), ENGINE)
    for inside, found in zip(SETS, contrasts, strict=True):
        weights, sums, added = found
        assert added.min() > 0
        np.testing.assert_allclose(sums, weights @ X / X.std(0), atol=1e-4)
        expected = naive.deviates(X / X.std(0), weights, added, GROUPS, batches, inside)
        z = uncertainty(found, inside, measured, design).deviates(sums)
        np.testing.assert_allclose(z, expected, rtol=0.01, atol=0.005)  # Two approximations.


def test_cells_may_be_summed_a_few_at_a_time(monkeypatch):
    X, batches = touching(3)
    matrix = as_matrix(sparse.csr_array(X.clip(2) - 2))
    whole = compare_groups(matrix, GROUPS, SETS, ENGINE, batches=batches)
    monkeypatch.setattr(moments, "_MOST_SUMS", 4 * 24)
    parts = compare_groups(matrix, GROUPS, SETS, ENGINE, batches=batches)
    for name, expected in vars(whole).items():
        np.testing.assert_allclose(vars(parts)[name], expected, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("size", [0.3, 10])
def test_drift_is_fitted_to_the_majority(size):
    rng = np.random.default_rng(0)
    patterns, noise = rng.random(2000) ** np.array([[1], [2], [3]]), rng.normal(size=2000)
    noise[:300] += 30
    chance = Uncertainty(np.ones(2000), np.full(2000, 50.0), np.zeros(2000))
    drift = size * np.array([1, -2, 3]) @ patterns
    sums, wider = without_drift(noise + drift, chance, patterns)
    np.testing.assert_allclose(sums, noise, atol=0.3)
    np.testing.assert_allclose(wider.errors, np.hypot(1, drift / 5), rtol=0.02)


def test_a_batch_with_no_degrees_of_freedom_borrows_its_variance():
    """Only one pair of samples links group 1 to the others."""
    groups, batches = np.repeat([0, 1], [31, 11]), np.repeat([0, 1, 2], [30, 2, 10])
    X = np.random.default_rng(0).normal(size=(42, 300))
    X[:, :5] += 50 * groups[:, None]
    z = compare_groups(as_matrix(X), groups, np.eye(2, dtype=bool), ENGINE, batches=batches).z
    assert np.abs(z[:, 5:]).max() < stats.norm.isf(0.05 / 300)
