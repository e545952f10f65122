"""Each device kernel against its slow definition. A test's name begins with its pair's."""

import math

import numpy as np
import pytest
from diptest import dipstat
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.special import logsumexp

from hdclust_gpu.backend.cuda import launcher
from hdclust_gpu.backend.cuda.twins import MAX_SHARED_WIDTH
from hdclust_gpu.backend.kernels.assignment import CHUNK_ROWS, assign_rows, cluster_sums
from hdclust_gpu.backend.kernels.cosci import cosci_merge
from hdclust_gpu.backend.kernels.dip import dip_scan
from hdclust_gpu.backend.kernels.gaussian import draw_replicates
from hdclust_gpu.backend.kernels.ks import ks_scan
from hdclust_gpu.backend.kernels.neighbours import count_shared, largest_in_rows
from hdclust_gpu.backend.kernels.products import add_transposed_product, sparse_product
from hdclust_gpu.backend.kernels.sort import sort_rows
from hdclust_gpu.backend.kernels.sparse import (
    SparseRows,
    pick_entries,
    placed,
    transpose_entries,
    values_of,
)
from hdclust_gpu.backend.kernels.spread import find_ties, spread_ties
from hdclust_gpu.backend.kernels.summaries import (
    add_moments,
    add_survey,
    log_scaled,
    summarize_rows,
)
from hdclust_gpu.backend.kernels.two_means import two_means
from tests.naive import dip as naive_dip
from tests.naive.screening import cosci_score, ks_score
from tests.naive.significance import cluster_index, least_index

AWKWARD = (1, 2, 3, 4, 5, 31, 32, 33, 65)


def features(n, seed=0):
    """Sorted rows of many shapes: smooth, tied, evenly spaced, constant, shifted, with outliers."""
    rng = np.random.default_rng([n, seed])
    normal = rng.normal(size=n)
    rows = [
        normal,
        rng.normal(4.0 * (rng.random(n) < 0.4)),
        rng.poisson(3.0, n),
        np.round(8 * rng.normal(size=n)) / 8,
        rng.integers(-1, 2, n) * rng.exponential(size=n),
        np.arange(n),
        np.full(n, 0.1),
        1e9 + normal,
        np.append(normal[1:], -1e12),
        np.arange(n) ** 2,
    ]
    return np.sort(np.array(rows, dtype=np.float64))


def on(gpu, kernel, *args):
    """Call `kernel` with copies of its arrays on the GPU, and bring the result back."""
    result = kernel(*(gpu.asarray(a, a.dtype) if isinstance(a, np.ndarray) else a for a in args))
    return tuple(part.get() for part in result) if isinstance(result, tuple) else result.get()


def with_zeros(rows, n_zeros):
    return np.sort(np.hstack([rows, np.zeros((len(rows), n_zeros))]))


def test_sort_rows_equals_numpy(watched_gpu):
    rng = np.random.default_rng(0)
    for n in (*AWKWARD, 300, MAX_SHARED_WIDTH, MAX_SHARED_WIDTH + 1):
        rows = rng.permuted(features(n)[: 10 if n < 1000 else 1], axis=1)
        assert_array_equal(on(watched_gpu, sort_rows, rows), np.sort(rows))


@pytest.mark.parametrize("n_zeros", [0, 1, 40])
def test_ks_scan_equals_the_definition(watched_gpu, n_zeros):
    for n in (*AWKWARD, 257):
        rows = features(n)[:, ::-1]
        expected = [ks_score(row - row[len(row) // 2]) for row in with_zeros(rows, n_zeros)]
        assert_allclose(on(watched_gpu, ks_scan, rows, n_zeros), expected, rtol=1e-11)


@pytest.mark.parametrize("n_zeros", [0, 1, 40])
def test_cosci_merge_equals_the_definition(watched_gpu, n_zeros):
    for n in AWKWARD:
        rows = features(n)
        expected = [cosci_score(row) for row in with_zeros(rows, n_zeros)]
        assert_array_equal(on(watched_gpu, cosci_merge, rows, n_zeros), expected)


def test_cosci_merge_weighs_zeros_that_lie_off_the_median(gpu):
    rng = np.random.default_rng(0)
    rows = np.sort(rng.normal(rng.uniform(-3, 3, (40, 1)), size=(40, 24)))
    for n_zeros in (4, 12):
        expected = [cosci_score(row, float) for row in with_zeros(rows, n_zeros)]
        assert_array_equal(on(gpu, cosci_merge, rows, n_zeros), expected)


@pytest.mark.parametrize("n", [513, 1022, 1023])  # Two warps; the last in shared memory; beyond.
def test_cosci_merge_in_blocks_of_several_warps(watched_gpu, n):
    rows = features(n)[[0, 1, 3, 4]]
    expected = [cosci_score(row, float) for row in rows]
    assert_array_equal(on(watched_gpu, cosci_merge, rows), expected)


def test_cosci_merge_breaks_ties_as_the_definition_does(gpu):
    rng = np.random.default_rng(0)
    for n in (6, 8, 13, 24, 50):
        rows = np.sort(rng.integers(0, n, (60, n))).astype(np.float64)
        assert_array_equal(on(gpu, cosci_merge, rows), [cosci_score(row) for row in rows])


def test_dip_scan_equals_the_definition(watched_gpu):
    for n in (1, 2, 3, 4, 7):
        rows = features(n)[:7]
        assert_allclose(on(watched_gpu, dip_scan, rows), list(map(naive_dip.dip, rows)), atol=1e-9)


def test_dip_scan_equals_diptest(watched_gpu):
    for n in (31, 32, 33, 65, 513, 1365, 1366):  # The last no longer fits in shared memory.
        rows = np.delete(features(n), 6, axis=0)[: 9 if n < 1000 else 4]
        expected = [dipstat(row, allow_zero=False) for row in rows]
        assert_allclose(on(watched_gpu, dip_scan, rows), expected, atol=1e-12)


def test_spread_ties_equals_the_definition(watched_gpu):
    numbers = 2**33 + 7 * np.arange(10)
    for n in (*AWKWARD, 257, 1025):
        rows = features(n)[: 10 if n < 1000 else 5]
        spread = watched_gpu.asarray(rows)
        spread_ties(spread, numbers[: len(rows)], 2**62 + 1)
        expected = [naive_dip.spread(row, numbers[i], 2**62 + 1) for i, row in enumerate(rows)]
        assert_allclose(spread.get(), expected, rtol=0, atol=1e-12)
        assert (np.diff(spread.get()) >= 0).all()


@pytest.mark.parametrize("n", [2, 33, 65, 300])
def test_spread_ties_finds_a_single_tie_anywhere(gpu, n):
    rows = np.tile(np.arange(n, dtype=np.float64), (n - 1, 1))
    rows[np.arange(n - 1), np.arange(1, n)] -= 1
    spread = gpu.asarray(rows)
    spread_ties(spread, np.arange(n - 1), 3)
    spread_ties(rows, np.arange(n - 1), 3)
    assert_allclose(spread.get(), rows, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kernel", [ks_scan, cosci_merge, dip_scan])
class TestScores:
    def test_equal_the_hosts_on_many_features(self, gpu, kernel):
        for n in (20, 101, 400):
            rows = np.vstack([features(n, seed) for seed in range(15)])
            assert_allclose(on(gpu, kernel, rows), kernel(rows.copy()), rtol=1e-11)

    def test_equal_the_hosts_on_a_million_samples(self, gpu, kernel):
        rng = np.random.default_rng(0)
        rows = np.sort(rng.normal(size=(1, 2**20 + 1)) + 50.0 * (rng.random(2**20 + 1) < 0.3))
        assert_allclose(on(gpu, kernel, rows), kernel(rows.copy()), rtol=1e-10)

    @pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
    def test_ignore_the_scale(self, gpu, kernel, scale):
        rows = features(40)
        assert_allclose(on(gpu, kernel, scale * rows), on(gpu, kernel, rows), rtol=1e-12)

    def test_of_no_features_are_empty(self, gpu, kernel):
        assert on(gpu, kernel, np.empty((0, 9))).shape == (0,)


def philox_normals(seed, replicate, size):
    """NumPy's own Philox and the Box-Muller formula, in the order that gaussian.cu states."""
    eighth = -(-size // 8)
    key, counter = np.array([seed, 0], np.uint64), np.array([0, 0, replicate, 0], np.uint64)
    words = np.random.Philox(key=key, counter=counter).random_raw(4 * eighth).reshape(eighth, 4)
    radius = np.sqrt(-2 * np.log(((words >> 32) + 0.5) / 2**32))
    angle = 2 * np.pi * (words % 2**32) / 2**32
    pairs = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=2)
    return pairs.reshape(eighth, 8).T.ravel()[:size]


@pytest.mark.parametrize(("n_scales", "n_floor"), [(1, 0), (3, 0), (0, 33), (2, 50), (1, 5)])
def test_draw_replicates_equals_numpys_philox(watched_gpu, n_scales, n_floor):
    scales, seed, replicates = np.arange(2.0, 2 + n_scales), 2**63 - 1, range(2**32 - 4, 2**32 + 4)
    for n in (1, 2, 7, 33):
        draws = on(watched_gpu, draw_replicates, scales, 0.5, n_floor, n, seed, replicates)
        deviations = np.append(scales, np.full(min(n, n_floor), 0.5))[:, None]
        beyond_diagonal = np.arange(n) - np.arange(len(deviations))[:, None] + n_scales
        for draw, replicate in zip(draws, replicates, strict=True):
            normals = deviations * philox_normals(seed, replicate, draw.size).reshape(-1, n)
            assert_allclose(draw[beyond_diagonal > 0], normals[beyond_diagonal > 0], atol=1e-4)
            assert (draw[beyond_diagonal < 0] == 0).all()
            assert (draw[beyond_diagonal == 0] > 0).all()


@pytest.mark.parametrize("n", [5, 7])
def test_draw_replicates_has_the_law_of_the_full_coordinates(gpu, n):
    draws = on(gpu, draw_replicates, np.array([2.0]), 0.5, 5, n, 0, range(20_000)).astype(float)
    assert stats.kstest(draws[:, 0].ravel() / 2, "norm").pvalue > 0.001
    for k in range(5):
        assert stats.kstest(4 * draws[:, 1 + k, k] ** 2, stats.chi2(5 - k).cdf).pvalue > 0.001
    drawn = draws.reshape(20_000, -1)[:, draws[0].ravel() != 0]
    assert np.abs(np.corrcoef(drawn.T) - np.eye(drawn.shape[1])).max() < 0.035
    direct = np.random.default_rng(0).normal(size=(20_000, 6, n)) * np.c_[[2.0, *[0.5] * 5]]
    ours, theirs = (np.linalg.eigvalsh(points.mT @ points)[:, -5:] for points in (draws, direct))
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 0.001


def test_draw_replicates_does_not_depend_on_the_batch(gpu):
    args = np.array([2.0, 1.0]), 0.5, 20, 9, 5
    whole = on(gpu, draw_replicates, *args, range(6))
    assert_array_equal(on(gpu, draw_replicates, *args, range(4, 6)), whole[4:])


def data_sets(n_sets, n, n_features, is_gram):
    points = np.random.default_rng(n).normal(0.5, size=(n_sets, n, n_features))
    return points, (points @ points.mT if is_gram else points).astype(np.float32)


@pytest.mark.parametrize("is_gram", [True, False])
def test_two_means_ends_where_no_move_helps(watched_gpu, is_gram):
    for n, n_features in [(2, 1), (3, 2), (31, 3), (32, 17), (33, 70), (65, 2), (5, 300)]:
        sets, batch = data_sets(4 if n < 10 else 1, n, n_features, is_gram)
        indices, sides = on(watched_gpu, two_means, batch, is_gram)
        for points, index, side in zip(sets, indices, sides, strict=True):
            assert set(side) == {0, 1}
            assert index == pytest.approx(cluster_index(points, side), abs=1e-5)
            moved = side ^ np.eye(n, dtype=np.uint8)
            assert min(cluster_index(points, other) for other in moved) > index - 1e-5


@pytest.mark.parametrize("is_gram", [True, False])
def test_two_means_makes_the_hosts_moves(gpu, is_gram):
    for n, n_features in [(20, 20), (70, 30), (130, 3)]:
        batch = data_sets(20, n, n_features, is_gram)[1]
        found, expected = on(gpu, two_means, batch, is_gram), two_means(batch.copy(), is_gram)
        assert_allclose(found[0], expected[0], atol=1e-5)
        assert_array_equal(found[1] ^ found[1][:, :1], expected[1] ^ expected[1][:, :1])


def test_two_means_with_its_workspace_in_global_memory(watched_gpu, monkeypatch):
    batch = data_sets(4, 34, 9, False)[1]
    expected = on(watched_gpu, two_means, batch, False)
    monkeypatch.setattr(launcher, "MAX_SHARED_WORKSPACE", 0)
    for ours, theirs in zip(on(watched_gpu, two_means, batch, False), expected, strict=True):
        assert_array_equal(ours, theirs)


def test_two_means_on_tiny_and_on_constant_data(watched_gpu):
    sets, batch = data_sets(4, 6, 2, False)
    batch[0] = 1.0
    expected = [1.0, *map(least_index, sets[1:])]
    assert_allclose(on(watched_gpu, two_means, batch, False)[0], expected, atol=1e-5)


# Rows of 47 features are the widest for a full block, and of 191 for shared memory at all.
@pytest.mark.parametrize("n_features", [1, 2, 47, 48, 191, 192])
def test_assign_rows_equals_the_definition(watched_gpu, n_features):
    rng = np.random.default_rng(n_features)
    data = rng.normal(size=(500, n_features))
    means = rng.normal(scale=n_features**-0.5, size=(5, n_features))
    means[2] = means[1]
    weights, offsets = np.full((5, n_features), 0.5), np.array([0.0, 0.3, 0.3, -0.2, 1.2])
    scores = offsets - (weights * (data[:, None] - means) ** 2).sum(axis=2)
    best = scores[:, :-1].argmax(axis=1)
    expected = np.where(logsumexp(scores[:, :-1], axis=1) >= scores[:, -1], best, -1)
    assert ((scores[:, :-1].max(axis=1) < scores[:, -1]) & (expected >= 0)).any()
    for n_rows in (1, 33, 128, 417):
        rows = rng.permutation(500)[:n_rows]
        labels = on(watched_gpu, assign_rows, data, rows, means, weights, offsets)
        assert_array_equal(labels, expected[rows].astype(np.int32), strict=True)
    offsets[-1] = -math.inf
    assert_array_equal(
        on(watched_gpu, assign_rows, data, rows, means, weights, offsets), best[rows]
    )


def test_cluster_sums_equals_sums_in_order(watched_gpu):
    rng = np.random.default_rng(0)
    for n_rows, n_clusters, n_features in [
        (1, 1, 1),
        (33, 13, 33),
        (CHUNK_ROWS + 1, 3, 5),
        (CHUNK_ROWS, 1, 1),
    ]:
        data, rows = rng.normal(size=(50, n_features)), rng.integers(0, 50, n_rows)
        labels = rng.integers(-1, n_clusters, n_rows).astype(np.int32)
        origins = rng.normal(size=(n_clusters, n_features))
        expected = np.zeros((math.ceil(n_rows / CHUNK_ROWS), 2, n_clusters, n_features))
        for place in np.flatnonzero(labels >= 0):
            difference = data[rows[place]] - origins[labels[place]]
            expected[place // CHUNK_ROWS, :, labels[place]] += difference, difference**2
        assert_array_equal(on(watched_gpu, cluster_sums, data, rows, labels, origins), expected)


def matrices():
    """Mostly zeros: one value, none, empty and full rows, and rows for blocks of two warps."""
    rng = np.random.default_rng(0)
    for shape, density in [
        ((1, 1), 1),
        ((3, 2), 0),
        ((41, 7), 0.5),
        ((9, 33), 0.7),
        ((7, 420), 0.8),
    ]:
        values = rng.integers(-8, 9, shape) / 4 * (rng.random(shape) < density)
        if len(values) > 5:
            values[2], values[-1] = 0.0, 1.5
        yield values


def compressed(gpu, values, dtype=np.float64):
    """Return `values` as sparse rows on the GPU, in which the zeros of column 0 are stored."""
    stored = (values != 0) | ((np.arange(values.shape[1]) == 0) & values.any(axis=1)[:, None])
    pattern = sparse.csr_array(stored)
    block = SparseRows(pattern.indptr, pattern.indices, values[stored], values.shape[1])
    return placed(block, gpu, dtype)


def assert_stores(block, expected):
    found = block.get().to_scipy()
    found.check_format()
    assert found.has_canonical_format
    assert (block.indptr.dtype, block.indices.dtype) == (np.int64, np.int32)
    assert_array_equal(found.toarray(), expected, strict=True)


@pytest.fixture(params=["dense", "sparse"])
def as_block(request):
    return compressed if request.param == "sparse" else lambda gpu, values: gpu.asarray(values)


def test_pick_entries_equals_indexing(watched_gpu):
    gpu, rng = watched_gpu, np.random.default_rng(0)
    for values in matrices():
        values, (n, width) = (4 * values).astype(np.int16), values.shape
        block, rows = compressed(gpu, values, np.int16), rng.integers(0, n, n + 2)
        kept = (rng.random(width) < 0.6) | (np.arange(width) == width // 2)
        places = gpu.asarray(np.where(kept, kept.cumsum() - 1, -1), np.int32)
        chosen = gpu.asarray(rows, np.int64)
        assert_stores(pick_entries(block, chosen, places, kept.sum()), values[rows][:, kept])
        assert_stores(pick_entries(block, None, places, kept.sum()), values[:, kept])
        assert_stores(pick_entries(block, chosen, None, width), values[rows])


def test_transpose_entries_equals_the_transpose(gpu):
    for values in matrices():
        assert_stores(transpose_entries(compressed(gpu, values)), values.T)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sparse_product_equals_the_dense_one(watched_gpu, dtype):
    for values, k in zip(matrices(), (1, 2, 11, 50, 3), strict=True):
        weights = np.random.default_rng(k).integers(-9, 9, (k, values.shape[1])).astype(dtype)
        block = compressed(watched_gpu, values, dtype)
        found = sparse_product(block, watched_gpu.asarray(weights, dtype).T)
        assert_array_equal(found.get(), values.astype(dtype) @ weights.T, strict=True)


def test_add_transposed_product_equals_the_dense_one(watched_gpu):
    for values in matrices():
        vectors = np.random.default_rng(0).normal(size=(len(values), 3))
        block, out = compressed(watched_gpu, values), watched_gpu.xp.ones((values.shape[1], 3))
        for _ in range(2):
            add_transposed_product(block, watched_gpu.asarray(vectors), out)
        assert_allclose(out.get(), 1 + 2 * values.T @ vectors, atol=1e-12)


@pytest.mark.parametrize(("n_groups", "powers"), [(1, (1, 2, 0)), (3, (1, 2, 0, 3))])
def test_add_moments_equals_the_definition(watched_gpu, as_block, n_groups, powers):
    gpu, rng = watched_gpu, np.random.default_rng(0)
    for values in matrices():
        groups, origin = rng.integers(-1, n_groups, len(values)), np.arange(values.shape[1]) / 8
        out = gpu.xp.ones((len(powers), n_groups, values.shape[1]))
        add_moments(as_block(gpu, values), gpu.asarray(groups, np.int64), gpu.asarray(origin), out)
        terms = np.array([(values - origin) ** power * (values != 0) for power in powers])
        assert_array_equal(out.get(), 1 + (groups == np.c_[:n_groups]) @ terms)


def damaged_matrices():
    for values in matrices():
        values.flat[3::11], values.flat[5::17], values.flat[7::19] = np.nan, np.inf, -np.inf
        yield values, np.where(np.isfinite(values), values, 0.0)


def test_add_survey_equals_the_definition(watched_gpu, as_block):
    for values, finite in damaged_matrices():
        out = watched_gpu.asarray(np.c_[[1, 1, 1, 1, np.inf, -np.inf]] * np.ones(values.shape[1]))
        add_survey(as_block(watched_gpu, values), out)
        flags = np.array([~np.isfinite(values), finite != 0, finite < 0, finite % 1 != 0])
        least = finite.min(axis=0, where=finite != 0, initial=np.inf)
        greatest = finite.max(axis=0, where=finite != 0, initial=-np.inf)
        assert_array_equal(out.get(), [*(1 + flags.sum(axis=1)), least, greatest])


def test_summarize_rows_equals_the_definition(watched_gpu, as_block):
    for values, finite in damaged_matrices():
        totals, n_missing, hashes = summarize_rows(as_block(watched_gpu, values))
        assert_array_equal(totals.get(), finite.sum(axis=1))
        assert_array_equal(n_missing.get(), (~np.isfinite(values)).sum(axis=1))
        assert_array_equal(hashes.get(), summarize_rows(values)[2])


def test_log_scaled_equals_the_definition(watched_gpu, as_block):
    for values in matrices():
        values, scales = np.abs(values), np.linspace(0.5, 3, len(values))
        found = log_scaled(as_block(watched_gpu, values), watched_gpu.asarray(scales))
        expected = values_of(as_block(watched_gpu, np.log1p(values * scales[:, None])))
        assert_allclose(found.get(), expected.get(), rtol=1e-14, strict=True)


def test_find_ties_equals_the_definition(watched_gpu):
    for n in (*AWKWARD, 600):
        rows, expected = features(n).astype(np.float32), []
        rows[-1] = np.sort(-rows[2])  # The commonest value near the other end.
        for row in rows:
            values, counts = np.unique(row, return_counts=True)
            common, copies = values[counts.argmax()], counts.max()
            distances = np.append(0, np.sort(np.abs(row[row != common] - common)))
            quarter = math.ceil(min(copies, n - copies) / 4) if copies > 1 else 0
            expected.append([copies, distances[quarter]])
        assert_array_equal(on(watched_gpu, find_ties, rows), expected)


def test_largest_in_rows_equals_a_stable_sort(watched_gpu):
    for n, count in [(1, 1), (5, 5), (33, 4), (70, 15), (1025, 3)]:
        rows = np.random.default_rng(n).permuted(features(n)[[0, 2, 3, 6]], axis=1).astype("f4")
        expected = np.argsort(-rows, kind="stable")[:, :count]
        assert_array_equal(on(watched_gpu, largest_in_rows, rows, count), expected)


def test_count_shared_equals_the_intersections(watched_gpu):
    for n, count in [(1, 1), (7, 3), (40, 15)]:
        lists = np.random.default_rng(n).random((n, n)).argsort()[:, :count].astype(np.int32)
        expected = [[len(set(own) & set(lists[other])) for other in own] for own in lists]
        assert_array_equal(on(watched_gpu, count_shared, lists), expected)
