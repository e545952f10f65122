"""Kernels reach values beyond offset 2^32, in arrays that are mapped but hardly touched."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hdclust_gpu.backend.cuda import launcher, twins
from hdclust_gpu.backend.kernels.sparse import SparseRows
from tests.gpu.standin.cupy import HUGE

RNG = np.random.default_rng(0)


@pytest.fixture
def xp(fake_cupy, emulator, monkeypatch):
    """The stand-in with a grid that covers all the work, of which only the last blocks run."""

    def run(launch):
        emulator.run(launch, n_skipped=max(0, launch.n_blocks - 8))

    monkeypatch.setattr(launcher, "MAX_BLOCKS", 2**31 - 1)
    monkeypatch.setattr(fake_cupy.RawKernel, "run", staticmethod(run))
    return fake_cupy


def at_the_far_end(xp, values):
    """Return a huge array whose last item is `values`."""
    huge = xp.empty((HUGE // values.size + 2, *values.shape), values.dtype)
    huge[-1] = xp.asarray(values)
    return huge


def spread_ties(rows):
    twins.spread_ties(rows, np.full(len(rows), 5), 0)
    return rows


@pytest.mark.parametrize(
    "kernel",
    [twins.sort_rows, twins.ks_scan, twins.cosci_merge, twins.dip_scan, spread_ties],
    ids=lambda kernel: kernel.__name__,
)
def test_a_far_feature(xp, kernel):
    row = RNG.normal(size=1000).round(2)
    row = row if kernel is twins.sort_rows else np.sort(row)
    expected = kernel(xp.asarray(row[None]))[0].get()
    assert_array_equal(kernel(at_the_far_end(xp, row))[-1].get(), expected)


def test_two_means_on_a_far_data_set(xp):
    points = RNG.normal(size=(20, 3000)).astype(np.float32)
    far, near = (
        twins.two_means(batch, False)
        for batch in (at_the_far_end(xp, points), xp.asarray(points[None]))
    )
    for ours, expected in zip(far, near, strict=True):
        assert_array_equal(ours[-1].get(), expected[0].get())


def test_draw_replicates_far_into_a_batch(xp):
    count, null = HUGE // (51 * 50) + 2, (xp.ones(1), 0.5, 60, 50, 0)
    far, near = (twins.draw_replicates(*null, range(first, count)) for first in (0, count - 1))
    assert_array_equal(far[-1].get(), near[0].get())


@pytest.mark.parametrize("n_features", [3, 200])
def test_assign_rows_and_cluster_sums_on_a_far_sample(xp, n_features):
    data = at_the_far_end(xp, np.full(n_features, 2.0))
    rows, means = xp.asarray([len(data) - 1]), xp.arange(3.0)[:, None] + xp.zeros(n_features)
    labels = twins.assign_rows(data, rows, means, xp.ones_like(means), xp.asarray([0, 0, -1e9]))
    assert labels.tolist() == [1]
    sums = twins.cluster_sums(data, rows, labels, means).get()
    assert_array_equal(sums[0, 0, :, -1], [0, 1, 0])


def far_rows(xp, dtype=np.float64):
    """Return two sparse rows, whose four entries are stored beyond 2^32."""
    indices, data = (xp.empty(HUGE + 9, kind) for kind in (np.int32, dtype))
    indices[-4:], data[-4:] = xp.asarray([0, 2, 1, 2]), xp.asarray([1, 2, 3, 4])
    return SparseRows(HUGE + xp.asarray([5, 7, 9]), indices, data, 3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sparse_product_on_far_entries_and_weights(xp, dtype):
    product = twins.sparse_product(far_rows(xp, dtype), xp.eye(3, dtype=dtype))
    assert product.tolist() == [[1, 0, 2], [0, 3, 4]]
    weights = at_the_far_end(xp, np.arange(8, dtype=dtype))
    last = xp.asarray([len(weights) - 1], np.int32)
    block = SparseRows(xp.arange(2), last, xp.ones(1, dtype), len(weights))
    assert twins.sparse_product(block, weights).tolist() == [list(range(8))]


def test_pick_entries_on_far_entries(xp):
    picked = twins.pick_entries(far_rows(xp), None, xp.asarray([-1, 0, 1], np.int32), 2)
    assert picked.get().to_scipy().toarray().tolist() == [[0, 2], [3, 4]]


def test_add_moments_add_survey_summarize_rows_and_log_scaled_on_far_entries(xp, monkeypatch):
    monkeypatch.setattr(twins, "_SUMMING_BLOCKS", 2)
    block, moments, survey = far_rows(xp), xp.zeros((3, 1, 3)), xp.zeros((6, 3))
    twins.add_moments(block, xp.zeros(2, np.int64), xp.zeros(3), moments)
    twins.add_survey(block, survey)
    assert (moments[0, 0].tolist(), survey[5].tolist()) == ([1, 3, 6], [1, 3, 4])
    assert twins.summarize_rows(block)[0].tolist() == [3, 7]
    logs = twins.log_scaled(block, xp.ones(2))[-4:].get()
    assert np.expm1(logs).round(9).tolist() == [1, 2, 3, 4]


def test_find_ties_and_largest_in_rows_on_a_far_row(xp):
    rows = at_the_far_end(xp, np.arange(3000, dtype=np.float32).clip(7))
    assert twins.find_ties(rows)[-1].tolist() == [8, 2]
    assert twins.largest_in_rows(rows, 2)[-1].tolist() == [2999, 2998]
