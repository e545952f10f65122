import numpy as np
import pytest
from scipy import stats
from scipy.cluster import hierarchy

from hdclust_gpu.backend import open_engine
from hdclust_gpu.backend.base import CpuBackend
from hdclust_gpu.backend.kernels.gaussian import draw_replicates
from hdclust_gpu.backend.kernels.two_means import two_means
from hdclust_gpu.significance import splitters
from hdclust_gpu.significance.gaussian_null import GaussianNull
from tests.naive import significance as naive


def data_sets(n_sets, n_samples, n_features):
    rng = np.random.default_rng(n_samples)
    return rng.normal(size=(n_sets, n_samples, n_features)) * rng.uniform(0.5, 2, n_features) + 0.5


@pytest.mark.parametrize("shape", [(100, 1000), (500, 200)])
def test_draws_are_independent_normals_far_into_the_tail(shape):
    draws = draw_replicates(np.full(shape[0], 2.0), 0, 0, shape[1], 5, range(100)).astype(float) / 2
    edges = np.linspace(-4.5, 4.5, 91)
    counts = np.bincount(np.searchsorted(edges, draws.ravel()))
    expected = np.diff(stats.norm.cdf([-np.inf, *edges, np.inf])) * draws.size
    assert stats.chisquare(counts, expected).pvalue > 0.01
    for axis in range(3):
        assert abs((draws * np.roll(draws, 1, axis)).mean()) < 4 / np.sqrt(draws.size)


@pytest.mark.parametrize("sizes", [(9, 7), (70, 300)])
def test_a_replicate_depends_on_the_seed_and_its_number_only(sizes):
    def draw(seed, replicates):
        return draw_replicates(np.ones(3), 0.5, *sizes, seed, replicates)

    np.testing.assert_array_equal(draw(1, range(6))[4:], draw(1, range(4, 6)))
    assert np.isin(draw(1, range(6))[:, :3], draw(2, range(6))).mean() < 0.01


@pytest.mark.parametrize("degrees", [4, 5, 60])
def test_bartletts_triangle_has_the_wishart_law(degrees):
    factors = draw_replicates(np.empty(0), 1.0, degrees, 4, 0, range(40_000)).astype(float)
    grams = factors.transpose(0, 2, 1) @ factors
    direct = stats.wishart(degrees, np.eye(4)).rvs(40_000, random_state=0)
    assert stats.kstest(grams[:, 3, 3], stats.chi2(degrees).cdf).pvalue > 0.005
    assert stats.ks_2samp(grams[:, 1, 3], direct[:, 1, 3]).pvalue > 0.005
    assert stats.ks_2samp(np.linalg.det(grams), np.linalg.det(direct)).pvalue > 0.005


def test_the_shortcut_and_the_direct_simulation_have_one_law():
    eigenvalues = np.array([12.0, 3.0, *[1.0] * 98])
    shortcut = GaussianNull.of(eigenvalues, 20, splitters.by_two_means, 0)
    assert shortcut.n_floor == 98
    direct = np.random.default_rng(0).normal(size=(4000, 100, 20)) * np.sqrt(eigenvalues)[:, None]
    expected = splitters.by_two_means(CpuBackend(), direct)[0]
    assert stats.ks_2samp(shortcut.simulate(range(4000), open_engine()), expected).pvalue > 0.01


@pytest.mark.parametrize("is_gram", [False, True])
@pytest.mark.parametrize(
    ("n_samples", "n_features"), [(2, 1), (3, 5), (17, 2), (33, 40), (66, 9), (259, 67)]
)
def test_two_means_reports_its_split_and_no_single_move_improves_it(is_gram, n_samples, n_features):
    sets = data_sets(4, n_samples, n_features)
    batch = sets @ sets.transpose(0, 2, 1) if is_gram else sets
    for points, index, sides in zip(
        sets, *two_means(batch.astype(np.float32), is_gram), strict=True
    ):
        assert index == pytest.approx(naive.cluster_index(points, sides), abs=1e-5)
        moved = sides ^ np.eye(n_samples, dtype=np.uint8)
        assert min(naive.cluster_index(points, other) for other in moved) > index - 1e-5


def test_two_means_nearly_always_finds_the_best_split():
    sets = data_sets(30, 9, 4)
    excess = two_means(sets.astype(np.float32), False)[0] - [naive.least_index(s) for s in sets]
    assert (excess < 1e-5).mean() >= 0.9


@pytest.mark.parametrize("weight", [0.25, 0.5])
@pytest.mark.parametrize(("n_samples", "n_features"), [(3, 5), (33, 2), (20, 40)])
def test_the_sweep_matches_trying_every_cut(weight, n_samples, n_features):
    sets = data_sets(3, n_samples, n_features)
    found = splitters.BySweep(weight)(CpuBackend(), sets.transpose(0, 2, 1))
    for points, index, sides in zip(sets, *found, strict=True):
        assert index == pytest.approx(naive.least_swept_index(points, weight), rel=1e-9)
        assert index == pytest.approx(naive.cluster_index(points, sides, weight), rel=1e-9)
        assert index == pytest.approx(
            splitters.cluster_index(points - points.mean(0), sides, weight)
        )


@pytest.mark.parametrize("method", ["ward", "single", "complete", "average", "weighted", "median"])
def test_the_linkage_splitter_cuts_scipys_root(method):
    sets = data_sets(5, 25, 6)
    indices, _ = splitters.ByLinkage(method, n_threads=2)(CpuBackend(), sets.transpose(0, 2, 1))
    roots = [
        np.isin(range(25), hierarchy.to_tree(hierarchy.linkage(s, method)).left.pre_order())
        for s in sets
    ]
    np.testing.assert_allclose(indices, list(map(naive.cluster_index, sets, roots)))


def test_the_two_normals_of_a_large_replicates_pair_are_independent():
    draws = draw_replicates(np.ones(1024), 0, 0, 500, 0, range(1))[0]
    cells = np.histogram2d(*stats.norm.cdf(draws).reshape(2, -1), bins=20)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 0.01


@pytest.mark.parametrize(("spike", "n_floor"), [(1.5, 90), (8.0, 300)])
def test_large_replicates_have_the_law_of_whole_draws_split_on_their_gram_matrix(spike, n_floor):
    eigenvalues = np.array([spike, *np.linspace(1.5, 1.1, 9), *[1.0] * n_floor])
    null = GaussianNull.of(eigenvalues, 260, splitters.by_two_means, 0)
    assert null.n_floor == n_floor
    rng, expected = np.random.default_rng(0), []
    for _ in range(600):
        points = rng.standard_normal((260, len(eigenvalues)), np.float32)
        points *= np.sqrt(eigenvalues)
        expected += [*two_means((points @ points.T)[None], True)[0]]
    assert stats.ks_2samp(null.simulate(range(600), open_engine()), expected).pvalue > 0.01


@pytest.mark.parametrize("n_distinct", [1, 2])
def test_large_sets_of_repeated_samples_are_split_as_small_ones_are(n_distinct):
    points = np.zeros((1, 300, 64), np.float32)
    points[0, -1] = n_distinct - 1
    assert two_means(points, False)[0] == pytest.approx(2 - n_distinct, abs=1e-5)
