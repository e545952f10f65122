import json

import numpy as np
import pytest
from scipy import stats

import hdclust_gpu as hd
from hdclust_gpu.screening.cosci_threshold import cosci_pvalues, critical_score, select_empirically


def planted(n_samples, n_features, n_signals, seed=0):
    X = np.random.default_rng(seed).normal(size=(n_samples, n_features))
    X[: n_samples // 2, :n_signals] += 5
    return X


@pytest.mark.parametrize("name", ["brain", "colon", "leukemia", "lymphoma", "srbct"])
def test_empirical_rule_selects_the_features_of_the_r_package(name, shared, microarray):
    reference = json.loads((shared / "reference" / "cosci.json").read_text())[name]
    X, _ = microarray(name)
    for percent in 90, 85:
        for ties in "keep", "spread":
            fitted = hd.COSCI(null_share=percent / 100, ties=ties).fit(X)
            assert fitted.get_support(indices=True).tolist() == reference[f"selected_{percent}"]
            assert fitted.threshold_ == fitted.scores_[fitted.support_].min()


@pytest.mark.parametrize("seed", range(20))
def test_empirical_rule_stays_finite_and_above_the_median_on_odd_scores(seed):
    rng = np.random.default_rng(seed)
    n_samples, shapes = rng.choice([14, 60, 10**5]), np.exp(rng.uniform(-2, 4, 2))
    merges = np.ceil(rng.beta(*shapes, rng.choice([20, 100, 3000])) * n_samples / 2)
    scores = np.append(np.maximum(merges, 1), [1, 2, 3, 4, 5, n_samples / 2]) / n_samples
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        selected = select_empirically(scores, 0.9)
    assert (scores[selected] >= np.median(scores)).all()


@pytest.mark.parametrize("n_samples", [40_000, 10**5, 10**6, 10**7])
def test_empirical_rule_leaves_most_noise_at_large_n(n_samples):
    possible = np.arange(1, 3000) / n_samples
    tails = cosci_pvalues(possible, n_samples)
    rng = np.random.default_rng(0)
    scores = possible[np.searchsorted(-tails, -rng.random(3000)) - 1]
    scores[:30] = rng.uniform(0.2, 0.5, 30)
    selected = select_empirically(scores, 0.9)
    assert selected[:30].all()
    assert selected[30:].mean() < 0.12


def test_constant_features_are_never_selected_and_do_not_move_the_cut():
    X = planted(300, 400, 10)
    padded = np.column_stack([X, np.ones((300, 900))])
    for threshold in "empirical", "fdr", 0:
        support = hd.COSCI(threshold).fit(X).support_
        assert support.any()
        assert hd.COSCI(threshold).fit(padded).support_.tolist() == [*support, *[False] * 900]


def test_a_fixed_threshold_keeps_scores_that_equal_it():
    X = planted(100, 300, 3)
    scores = hd.cosci_scores(X)
    assert (scores == 0.2).any()
    np.testing.assert_array_equal(hd.COSCI(0.2).fit(X).support_, scores >= 0.2)


@pytest.mark.parametrize(
    ("n_samples", "n_draws"),
    [(4, 20_000), (17, 50_000), (41, 50_000), (66, 50_000), (275, 20_000), (3000, 3000)],
)
def test_pvalues_of_gaussian_noise_are_valid_and_not_wasteful(n_samples, n_draws):
    scores = hd.cosci_scores(np.random.default_rng(1).normal(size=(n_draws, n_samples)).T)
    levels, counts = np.unique(cosci_pvalues(scores, n_samples), return_counts=True)
    reached = np.cumsum(counts)
    assert stats.binom.sf(reached - 1, n_draws, levels).min() > 1e-4
    common = reached > 300
    assert (levels[common] < 1.5 * reached[common] / n_draws).all()


def test_pvalues_beyond_the_table_are_valid():
    n_samples, rng = 300_000, np.random.default_rng(0)
    scores = [hd.cosci_scores(rng.normal(size=(n_samples, 1)))[0] for _ in range(40)]
    pvalues = cosci_pvalues(scores, n_samples)
    assert stats.kstest(pvalues, "uniform", alternative="greater").pvalue > 0.01
    assert pvalues.min() < 0.3


@pytest.mark.parametrize("n_samples", [1, 2, 3, 39, 40, 41, 1000, 115_852, 10**6, 10**9])
def test_pvalues_fall_from_one_and_never_reach_zero(n_samples):
    merges = np.unique(np.geomspace(1, n_samples // 2 + 1, 400).astype(int)) - 1
    pvalues = cosci_pvalues(merges / n_samples, n_samples)
    assert pvalues[0] == 1
    assert (np.diff(pvalues) <= 0).all()
    assert 0 < pvalues[-1] <= (1e-12 if n_samples >= 1000 else 1)


@pytest.mark.parametrize(
    ("n_samples", "low", "high"),
    [(100, 0.3, 0.4), (2000, 0.15, 0.2), (5000, 0.05, 0.2), (10_000, 0.02, 0.05)],
)
def test_simulated_threshold_is_where_the_papers_detections_end(n_samples, low, high):
    threshold = critical_score(0.01, n_samples)
    assert low < threshold <= high
    below, at = cosci_pvalues([threshold - 1 / n_samples, threshold], n_samples)
    assert at <= 0.01 < below


def test_simulated_threshold_lets_one_percent_of_noise_through():
    fitted = hd.COSCI("simulated").fit(planted(500, 5000, 20))
    np.testing.assert_array_equal(fitted.support_, fitted.scores_ >= fitted.threshold_)
    assert fitted.support_[:20].all()
    assert 25 < fitted.support_[20:].sum() < 70


def test_fdr_rule_is_benjamini_hochberg_and_finds_only_the_signals():
    fitted = hd.COSCI("fdr", fdr=0.1).fit(planted(500, 3000, 30))
    adjusted = stats.false_discovery_control(fitted.pvalues_)
    np.testing.assert_array_equal(fitted.support_, adjusted <= 0.1)
    assert fitted.support_[:30].all()
    assert fitted.support_[30:].sum() <= 8


def test_too_few_features_warn_before_scoring_and_use_the_simulated_threshold():
    X = planted(500, 8, 2)
    with pytest.warns(hd.HdclustWarning, match="at least 20 features.*X has 8"):
        fitted = hd.COSCI().fit(X)
    assert fitted.threshold_ == critical_score(0.01, 500)
    assert fitted.get_support(indices=True).tolist() == [0, 1]
    X[0, 0] = np.nan  # Scoring would find this.
    with pytest.warns(hd.HdclustWarning, match="at least 20"), pytest.raises(hd.InputError):
        hd.COSCI().fit(X)


def test_too_few_varying_features_also_use_the_simulated_threshold():
    with pytest.warns(hd.HdclustWarning, match="8 vary"):
        fitted = hd.COSCI().fit(np.column_stack([planted(500, 8, 2), np.zeros((500, 50))]))
    assert fitted.get_support(indices=True).tolist() == [0, 1]
