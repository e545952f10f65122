from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import hdclust_gpu as hd
from hdclust_gpu.backend.base import CpuBackend
from hdclust_gpu.backend.resources import limit_memory
from hdclust_gpu.screening.cosci_pairs import _members

pytestmark = pytest.mark.filterwarnings("ignore:COSCI selected none")


def experiment(n_features=8, n_samples=2000):
    return hd.datasets.make_cosci_experiment("V", n_samples, n_features=n_features, random_state=0)


def credited_scores(X):
    """Section 4.3 as printed: all 20 directions, and the rule on loadings. Axes win ties."""
    X = stats.zscore(X)
    angles = np.pi / 10 * np.array([0, 5, *range(20)])
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    best = hd.cosci_scores(X)
    for pair in combinations(range(X.shape[1]), 2):
        scores = hd.cosci_scores(X[:, pair] @ directions.T)
        loadings = np.abs(directions[scores.argmax()])
        for feature, loading in zip(pair, loadings, strict=True):
            if loadings.max() < 0.95 or loading >= 0.95:
                best[feature] = max(best[feature], scores.max())
    return best


@pytest.mark.parametrize("n_samples", [33, 401])
def test_scores_equal_the_papers_search_of_every_direction(n_samples):
    X, _ = experiment(7, n_samples)
    fitted, expected = hd.COSCI(0.3, pairs=True).fit(X), credited_scores(X)
    np.testing.assert_array_equal(fitted.scores_, expected)
    np.testing.assert_array_equal(fitted.support_, expected >= 0.3)


@pytest.mark.parametrize("threshold", ["empirical", "simulated", "fdr", 0.3])
def test_features_that_are_bimodal_only_jointly_are_found(threshold):
    X, informative = experiment(25)
    assert hd.cosci_scores(X)[:2].max() < 0.3
    fitted = hd.COSCI(threshold, pairs=True).fit(X)
    assert fitted.support_[informative].all()
    assert fitted.support_[~informative].sum() <= (6 if threshold == "empirical" else 1)
    best = fitted.pairs_.iloc[0]
    assert (best["first"], best["second"]) == (0, 1)
    assert best["first_loading"] * best["second_loading"] < 0


def test_pvalues_allow_for_the_directions_searched():
    X = np.random.default_rng(0).normal(size=(100, 100))
    assert (hd.COSCI("fdr", pairs=True).fit(X).pvalues_ <= 0.05).mean() <= 0.1


def test_result_ignores_scale_storage_threads_and_block_size(monkeypatch):
    X = np.round(4 * experiment(6, 300)[0])
    expected = hd.COSCI(0.3, pairs=True).fit(X).scores_
    monkeypatch.setattr(CpuBackend, "batch_values", lambda self: 500)
    for other in X * 2.0 ** np.arange(6) + 16, sparse.csr_array(X):
        scores = hd.COSCI(0.3, pairs=True, n_jobs=2).fit(other).scores_
        np.testing.assert_array_equal(scores, expected)


@pytest.mark.parametrize("threshold", ["empirical", "fdr"])
def test_pairs_of_counts_are_not_taken_for_clusters(threshold):
    counts = np.random.default_rng(0).poisson(np.geomspace(0.1, 5, 14), (2000, 14))
    X = np.column_stack([np.round(3 * experiment()[0][:, :2]), counts, np.ones(2000)])
    assert hd.COSCI(threshold, pairs=True).fit(X).get_support(indices=True).tolist() == [0, 1]


@pytest.mark.parametrize("candidates", [[1, 0, 5], ["a", "b", "f"], np.isin(range(8), [0, 1, 5])])
def test_candidates_by_position_name_or_mask(candidates):
    frame = pd.DataFrame(experiment()[0], columns=list("abcdefgh"))
    scores = hd.COSCI(0.3, pairs=True, candidates=candidates).fit(frame).scores_
    expected = hd.cosci_scores(frame)
    expected[[0, 1, 5]] = credited_scores(frame.to_numpy()[:, [0, 1, 5]])
    np.testing.assert_array_equal(scores, expected)


@pytest.mark.parametrize("candidates", [[0], [0, 0], [0, 8], [-1, 2], [0.5, 1], ["x"], 3, "a", []])
def test_bad_candidates_are_refused(candidates):
    with pytest.raises(hd.InputError, match="candidates"):
        hd.COSCI(pairs=True, candidates=candidates).fit(experiment(8, 50)[0])


def test_a_search_too_large_is_refused_before_any_value_is_read():
    X = np.broadcast_to(np.nan, (5000, 20_000))
    with pytest.raises(hd.InputError, match=r"199,990,000 pairs.*hours.*at most 707 features"):
        hd.COSCI(pairs=True).fit(X)
    with limit_memory("1GB"), pytest.raises(hd.InputError, match=r"memory.*Restrict candidates"):
        hd.COSCI(pairs=True, max_pair_values=np.inf).fit(X)


def test_pairs_are_numbered_exactly_far_out():
    second = np.array([1, 2, 3, 10**5, 10**7])
    starts = second * (second - 1) // 2
    assert _members(starts).tolist() == [[0, last] for last in second]
    assert _members(starts + second - 1).tolist() == [[last - 1, last] for last in second]
