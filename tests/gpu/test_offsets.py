"""Every kernel reaches values beyond offset 2^32, in arrays that are mapped but hardly touched."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hdclust_gpu.backend.cuda import launcher, twins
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
