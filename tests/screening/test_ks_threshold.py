import numpy as np
import pytest
from scipy import stats

import hdclust_gpu as hd
from hdclust_gpu.screening.ks import KSOptions, higher_criticism_count, ks_pvalues, select_by_ks


@pytest.mark.parametrize(
    ("n_samples", "n_draws"), [(3, 20_000), (23, 50_000), (88, 50_000), (6000, 1500)]
)
def test_pvalues_of_normal_features_are_uniform(n_samples, n_draws):
    scores = hd.ks_scores(np.random.default_rng(0).normal(size=(n_draws, n_samples)).T)
    assert stats.kstest(ks_pvalues(scores, n_samples, None), "uniform").pvalue > 0.01


def test_pvalues_keep_falling_beyond_the_table_and_are_never_zero():
    pvalues = ks_pvalues(np.array([1.0, 1.5, 2, 3, 100]), 100, None)
    assert (np.diff(pvalues) < 0).all()
    assert pvalues[-1] > 0


@pytest.mark.parametrize("normalize", ["mean", "median", "lower-half"])
def test_matching_undoes_a_shift_and_stretch_of_the_scores(normalize):
    scores = hd.ks_scores(np.random.default_rng(0).normal(size=(50, 40_000)))
    matched = ks_pvalues(1.7 * scores + 0.3, 50, normalize)
    np.testing.assert_allclose(matched, ks_pvalues(scores, 50, None), atol=0.012)


@pytest.mark.parametrize("seed", range(5))
def test_higher_criticism_follows_its_formula(seed):
    p, n = 301, 40
    pvalues = np.random.default_rng(seed).random(p) ** 1.5
    criticism = {
        j: np.sqrt(p) * (j / p - value) / np.sqrt(max(np.sqrt(n) * (j / p - value), 0) + j / p)
        for j, value in enumerate(sorted(pvalues), 1)
        if j <= p / 2 and value > np.log(p) / p
    }
    assert higher_criticism_count(pvalues, n) == max(criticism, key=criticism.get)


def test_constant_features_do_not_move_the_cut():
    scores = hd.ks_scores(np.random.default_rng(0).normal(size=(50, 500)))
    padded = select_by_ks(np.append(scores, np.zeros(900)), 50, KSOptions()).support
    assert padded.tolist() == select_by_ks(scores, 50, KSOptions()).support.tolist() + [False] * 900
