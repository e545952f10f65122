import json

import numpy as np
import pytest

import hdclust_gpu as hd
from hdclust_gpu.backend.kernels.dip import dip_scratch
from hdclust_gpu.clustering.scamp import cuts as modes
from hdclust_gpu.clustering.scamp.node import moment_weights, shape_of
from hdclust_gpu.clustering.scamp.taut_string import kuiper_bound, string_cuts
from hdclust_gpu.screening.dip import null_table
from tests.naive import scamp as naive

BLOCK_DIPS = {2: modes.two_dip, 3: modes.three_dip}


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference" / "scamp.json").read_text())


def mixtures(count, smallest, largest):
    rng = np.random.default_rng(largest)
    for _ in range(count):
        n, k = rng.integers(smallest, largest), rng.integers(1, 7)
        draw = rng.choice([rng.standard_normal, rng.standard_exponential, rng.standard_cauchy])
        yield np.sort(draw(n) + rng.uniform(0, 8) * rng.integers(0, k, n))


@pytest.mark.parametrize("k", [2, 3])
def test_block_dips_and_their_decisions_equal_trying_every_split(k):
    for x in mixtures(150, 4 * k, 36):
        scratch, expected = dip_scratch(len(x)), naive.block_dip(x, k)
        assert BLOCK_DIPS[k](x, *scratch) == pytest.approx(expected, abs=1e-12)
        for limit in (expected - 1e-9, expected + 1e-9):
            fits = (
                modes.two_fit(x, limit, 0, *scratch)
                if k == 2
                else modes.three_fit(x, limit, *scratch)
            )
            assert fits == (limit > expected)


@pytest.mark.parametrize("k", [2, 3])
def test_block_dips_equal_the_reference(reference, k):
    for case in (case for case in reference["small"] if case.get(f"dip{k}_min4")):
        n = case["n"]
        found = BLOCK_DIPS[k](np.array(case["x"]), *dip_scratch(n)) / np.sqrt(n)
        assert found == pytest.approx(case[f"dip{k}_min4"], abs=1e-12)
        if n >= 25:
            assert min(found, 1) == pytest.approx(case[f"dip{k}_peer"], abs=1e-12)
            pvalue = null_table(f"dip{k}").pvalue(found, n)
            assert pvalue == pytest.approx(case[f"p{k}_peer"], abs=0.05)


@pytest.mark.parametrize("name", ["dip2", "dip3"])
def test_null_quantiles_agree_with_the_reference(reference, name):
    levels = reference["null_quantiles"]["probabilities"]
    for n, quantiles in reference["null_quantiles"][name].items():
        for level, expected in zip(levels, quantiles, strict=True):
            found = null_table(name).critical(1 - level, float(n))
            assert found == pytest.approx(expected, abs=0.01 if level == 0.99 else 0.006)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_k_medians_equals_trying_every_split(k):
    for x in mixtures(20, k, 19):
        ends = np.searchsorted(x, hd.cut_points(x, n_groups=k))
        assert naive.deviation(x, ends) == pytest.approx(naive.least_deviation(x, k), abs=1e-10)


def test_k_medians_equals_the_reference(reference):
    for case in reference["small"]:
        for k, cuts in case["kmedians_cuts"].items():
            assert hd.cut_points(case["x"], n_groups=int(k)).tolist() == cuts


def test_shapes_equal_the_reference(reference):
    for case in reference["small"] + reference["taut_string"]:
        weights = np.empty((3, case["n"]))
        moment_weights(case["n"], weights)
        np.testing.assert_allclose(
            shape_of(np.array(case["x"]), weights), case["tl_abs"], rtol=1e-9
        )


@pytest.mark.parametrize(("count", "smallest", "largest"), [(60, 30, 500), (50, 501, 4999)])
def test_string_equals_the_one_through_every_point(count, smallest, largest):
    ends = np.empty(100, np.int64)
    for x in mixtures(count, smallest, largest):
        assert ends[: string_cuts(x, ends, False)].tolist() == naive.string_cuts(x)


def test_uniform_samples_break_each_kuiper_bound_about_once_in_a_thousand():
    n, rng = 600, np.random.default_rng(0)
    rows = np.sort(rng.random((3000, n)))
    residuals = np.arange(n) - (n - 1) * (rows - rows[:, :1]) / np.ptp(rows, axis=1, keepdims=True)
    gains = np.array([naive.kuiper_gains(row) for row in residuals])
    broken = gains > [kuiper_bound(order, n) for order in range(19)]
    assert 0.0003 < broken.mean() < 0.003


def test_string_agrees_with_the_reference(reference):
    for case in reference["taut_string"]:
        x = np.array(case["x"])
        ranks = np.searchsorted(x, hd.cut_points(x, method="string"))
        for field, share in (("cuts_global_only", 0.005), ("cuts", 0.01)):
            np.testing.assert_allclose(ranks, np.searchsorted(x, case[field]), atol=share * len(x))
        fallback = string_cuts(x, np.empty(100, np.int64), False) == 0
        assert fallback == case["fallback"] == case["fallback_global_only"]
        assert not fallback or x[ranks].tolist() == case["cuts"]


@pytest.mark.parametrize("size", [60, 400, 6000])
@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_cuts_part_the_modes(k, size):
    groups = np.random.default_rng(0).permutation(np.repeat(np.arange(k), size))
    x = np.random.default_rng(1).normal(9.0 * groups)
    cuts = hd.cut_points(x, alpha=0.05)
    assert len(cuts) == k - 1
    assert np.mean(np.searchsorted(cuts, x) == groups) > 0.98
    for scale in (1e-300, 1e300):
        np.testing.assert_array_equal(hd.cut_points(x * scale, alpha=0.05), cuts * scale)


@pytest.mark.parametrize("n", [300, 4000])
def test_counts_are_cut_only_between_modes(n):
    rng = np.random.default_rng(0)
    for noise in (rng.poisson(3, n), rng.poisson(5, n), np.round(2 * rng.normal(size=n))):
        assert len(hd.cut_points(noise)) == 0
    (cut,) = hd.cut_points(rng.poisson(np.repeat([2, 20], n // 2)))
    assert cut in range(5, 13)


def test_trivial_vectors_have_no_cuts():
    for x in ([1], [1, 5, 9], np.ones(600)):
        assert hd.cut_points(x).shape == hd.cut_points(x, method="string").shape == (0,)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1, np.inf], {}, "missing"),
        (np.eye(3), {}, "one vector"),
        ([1, 1, 2], {"n_groups": 3}, "only 2 distinct"),
        ([1, 2, 3], {"n_groups": 2, "method": "string"}, "Leave out"),
        ([1, 2], {"alpha": 1}, "alpha"),
    ],
)
def test_bad_input_is_refused(x, options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.cut_points(x, **options)
