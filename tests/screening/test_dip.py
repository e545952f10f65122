import json
import warnings

import diptest
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import hdclust_gpu as hd
from hdclust_gpu.backend.kernels.cosci import cosci_merge
from hdclust_gpu.backend.kernels.dip import dip_count, dip_scan, dip_scratch, ranked_dip
from hdclust_gpu.backend.kernels.spread import LONG_RUN, outline, score_outlines, spread_ties
from hdclust_gpu.screening.dip import dip_pvalue, null_table
from tests.naive import dip as naive

pytestmark = pytest.mark.filterwarnings("ignore:.*owe that to tied values")


def samples(count, largest):
    """Sorted mixtures of many sizes, half of them with ties."""
    rng = np.random.default_rng(largest)
    for case in range(count):
        n = rng.integers(2, largest)
        x = rng.normal(size=n) + rng.uniform(0, 5) * rng.integers(0, 3, n)
        yield np.sort(np.round(x * rng.choice([0.3, 1, 10])) if case % 2 else x)


def test_dip_equals_its_definition():
    for x in samples(30, 14):
        assert hd.dip_test(x).statistic == pytest.approx(naive.dip(x), abs=1e-7)


@pytest.mark.parametrize("largest", [12, 70, 3000])
def test_dip_equals_diptest(largest):
    for x in samples(600, largest):
        expected = diptest.dipstat(x, allow_zero=False) if x[0] < x[-1] else 0.0
        assert dip_scan(x[None])[0] == pytest.approx(expected, abs=1e-12)


def test_dip_and_pvalue_equal_the_reference(shared):
    reference = json.loads((shared / "reference" / "scamp.json").read_text())
    for case in reference["small"] + reference["taut_string"]:
        result = hd.dip_test(case["x"])
        assert result.statistic == pytest.approx(case["dip"], abs=1e-12)
        assert result.pvalue == pytest.approx(case["p_diptest"], abs=0.02)


@pytest.mark.parametrize("n", [6, 8, 20, 50, 137, 2730, 30_000])
def test_pvalues_are_close_to_those_of_diptest(n):
    X = np.random.default_rng(n).random((n, 20))
    dips, expected = np.transpose([diptest.diptest(x) for x in X.T])
    # Tiny samples often have the least possible dip. The chance of at least that is 1.
    expected[dips <= 0.5 / n + 1e-12] = 1
    np.testing.assert_allclose(hd.dip_test(X).pvalue, expected, atol=0.02)


def test_an_early_stop_gives_the_same_verdict():
    for x in samples(200, 300):
        scratch = dip_scratch(len(x))
        exact = dip_count(x, 0.0, np.inf, *scratch)
        assert dip_count(x, 0.0, 0.9 * exact, *scratch) > 0.9 * exact
        assert dip_count(x, 0.9 * exact, exact, *scratch) == exact
        assert dip_count(x, 1.1 * exact, np.inf, *scratch) == 1.1 * exact


@pytest.mark.parametrize("n", [33, 700])
def test_pvalues_of_uniform_samples_are_uniform(n):
    pvalues = hd.dip_test(np.random.default_rng(1).random((n, 4000))).pvalue
    for level in (0.01, 0.05, 0.25, 0.8):
        assert np.mean(pvalues < level) == pytest.approx(level, abs=4 * np.sqrt(level / 4000))


@pytest.mark.parametrize("n", [10, 999, 10**5, 10**9])
def test_pvalues_fall_smoothly_and_never_reach_zero(n):
    pvalues = dip_pvalue(np.linspace(0.5 / n, min(0.25, 3 / np.sqrt(n)), 2000), n)
    assert pvalues[0] == 1
    assert (np.diff(pvalues) <= 0).all()
    assert (np.diff(pvalues[pvalues < 0.1]) < 0).all()
    assert np.diff(np.log(pvalues)).min() > -0.5
    assert dip_pvalue(0.25, n) > 0


@pytest.mark.parametrize("level", [0.9, 0.25, 0.01, 1e-6])
def test_critical_values_invert_pvalues(level):
    table, sizes = null_table("dip"), np.array([10, 27, 333, 10**6])
    np.testing.assert_allclose(table.pvalue(table.critical(level, sizes), sizes), level, rtol=0.02)


def test_spreading_equals_its_slow_version():
    for feature, x in enumerate(samples(60, 80)):
        rows = x[None].copy()
        spread_ties(rows, np.array([feature]), 2**62 + 5)
        np.testing.assert_allclose(rows[0], naive.spread(x, feature, 2**62 + 5), atol=1e-12)
        assert (np.diff(rows[0]) >= 0).all()


def test_spreading_tells_count_noise_from_count_mixtures():
    rng = np.random.default_rng(0)
    shape = (1000, 40)
    noise = np.hstack(
        [rng.poisson(0.7, shape), rng.poisson(3, shape), rng.normal(0, 2, shape).round()]
    )
    mixtures = rng.poisson(np.repeat([2, 15], 500)[:, None], shape)
    assert hd.dip_test(noise).pvalue.max() < 0.01
    assert np.mean(hd.dip_test(noise, "spread").pvalue < 0.05) < 0.03
    assert hd.dip_test(mixtures, "spread").pvalue.max() < 0.001


@pytest.mark.parametrize("ties", ["keep", "spread"])
def test_shift_scale_and_storage_change_nothing(ties):
    rng = np.random.default_rng(0)
    X = rng.integers(-3, 6, (9000, 70)) * (rng.random((9000, 70)) < np.linspace(0, 0.1, 70))
    expected = hd.dip_test(X, ties).statistic
    np.testing.assert_array_equal(hd.dip_test(sparse.csr_array(X), ties).statistic, expected)
    for changed in (X * 1e-9, X * 1e306, X * 1e-306, X + 1e4):
        np.testing.assert_allclose(hd.dip_test(changed, ties).statistic, expected, atol=1e-8)


def test_spreading_follows_the_seed_and_the_feature():
    X = np.tile(np.random.default_rng(0).poisson(2, (300, 1)), 2)
    first = hd.dip_test(X, "spread").statistic
    assert first[0] != first[1]
    assert (hd.dip_test(X, "spread").statistic == first).all()
    assert (hd.dip_test(X, "spread", random_state=1).statistic != first).all()


def test_vectors_give_scalars_and_trivial_data_gives_one():
    x = np.random.default_rng(0).normal(size=50)
    for vector in (x, list(x), pd.Series(x)):
        result = hd.dip_test(vector)
        assert isinstance(result.pvalue, float)
        assert result.statistic == hd.dip_test(x[:, None]).statistic[0]
    assert hd.dip_test(np.ones(50)).statistic == 0
    assert [hd.dip_test(x).pvalue for x in (np.ones(50), [1], [1, 2, 9])] == [1, 1, 1]


@pytest.mark.parametrize(
    ("x", "ties", "message"),
    [([1, np.nan], "keep", "missing"), ([], "keep", "0 sample"), ([1, 2], "drop", "ties must")],
)
def test_bad_input_is_refused(x, ties, message):
    with pytest.raises(hd.InputError, match=message):
        hd.dip_test(x, ties)


def sparse_row(rng, n, share):
    values = (
        rng.poisson(rng.choice([1, 30]), n)
        - rng.choice([0, 2])
        + rng.choice([0, 1]) * rng.random(n)
    )
    return np.sort(values * (rng.random(n) < share))


def test_an_outline_without_a_long_run_scores_as_the_whole_row_does():
    rng = np.random.default_rng(0)
    for _ in range(300):
        x = sparse_row(rng, rng.choice([3, 4, 9, 60, LONG_RUN - 1]), rng.random())
        stored, spread = np.append(x[x < 0], x[x > 0])[None], x[None].copy()
        arguments = stored, len(x) - stored.size, [7]
        assert score_outlines(*arguments, None, False)[1] == pytest.approx(dip_scan(x[None]))
        spread_ties(spread, [7], 3)
        expected = [*cosci_merge(spread), *dip_scan(spread)]
        assert score_outlines(*arguments, 3, True)[:2, 0] == pytest.approx(expected)


def test_an_outline_has_the_dip_of_the_row_that_it_stands_for():
    rng = np.random.default_rng(1)
    for _ in range(20):
        x = sparse_row(rng, 20_000, rng.choice([0.01, 0.5]))
        knots, ranks = np.empty(len(x)), np.empty(len(x), np.int64)
        count = outline(x, 0, True, np.uint64(5), knots, ranks)[0]
        assert count < np.count_nonzero(x) + 600
        whole = np.interp(np.arange(len(x)), ranks[:count], knots[:count])
        found = ranked_dip(knots[:count], ranks, 0.0, np.inf, *dip_scratch(count)) / len(x)
        assert found == pytest.approx(dip_scan(whole[None])[0], rel=1e-6)


@pytest.mark.parametrize("centre", [1, 12])
def test_outlines_of_long_runs_score_like_whole_draws_and_never_higher_in_the_dip(centre):
    rng, n = np.random.default_rng(2), 5000
    rows = np.sort(rng.poisson(centre, (400, n)) * (rng.random((400, n)) < 0.1), axis=1) * 1.0
    scores, dips = score_outlines(rows, 0, np.arange(400), 0, True)[:2]
    spread_ties(rows, np.arange(400), 1)
    assert stats.ks_2samp(scores, cosci_merge(rows)).pvalue > 0.01
    assert 0.9 < dips.mean() / dip_scan(rows).mean() < 1.01


@pytest.mark.parametrize("test", [hd.dip_test, hd.DipScreen(ties="keep").fit])
def test_a_warning_says_when_ties_make_a_feature_significant(test):
    rng = np.random.default_rng(0)
    modes = np.round(rng.normal(np.repeat([0, 8], 150)), 2)
    with pytest.warns(hd.HdclustWarning, match='3 of the 4 feature.*ties="spread"'):
        test(np.column_stack([rng.poisson(3, (300, 3)), modes]))
    with warnings.catch_warnings(action="error"):
        test(np.column_stack([rng.normal(size=300), modes]))
