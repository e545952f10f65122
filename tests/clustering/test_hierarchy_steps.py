import numpy as np
import pytest
from scipy import sparse

from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.backend.kernels.neighbours import count_shared, nearest
from hdclust_gpu.backend.linalg import leading_axes
from hdclust_gpu.clustering.hierarchy.assign import fit_mixture, reassign
from hdclust_gpu.clustering.hierarchy.batches import pvalue_within
from hdclust_gpu.clustering.hierarchy.graph import communities, neighbour_graph
from hdclust_gpu.clustering.hierarchy.group import Samples, read_excerpt
from hdclust_gpu.clustering.hierarchy.rotations import against_gaussian, gains_of
from hdclust_gpu.clustering.hierarchy.search import cut_prices, judge, search
from hdclust_gpu.clustering.hierarchy.space import Projection, open_group
from hdclust_gpu.clustering.hierarchy.trial import left_out_scores, separation
from hdclust_gpu.clustering.hierarchy.valley import _window_evidence, valley_pvalue
from hdclust_gpu.datasets import make_noise, make_planted
from hdclust_gpu.significance.rotation import random_frame
from hdclust_gpu.tables import read_table
from tests.naive import valley as naive

ENGINE = open_engine("cpu", 1, False)


def evidence_of(rows):
    found = judge(np.repeat(rows, 2, axis=0), cut_prices(rows.shape[1]))
    return found[0].reshape(-1, 2).max(axis=1)


def opened(X, batches=None):
    data = Samples(as_matrix(X), False, np.zeros(len(X), int) if batches is None else batches)
    excerpt = read_excerpt(data, np.arange(len(X)), ENGINE, np.random.default_rng(0))
    return data, excerpt, *open_group(ENGINE.backend, excerpt)


@pytest.mark.parametrize(("sizes", "gap"), [((20, 20), 6), ((90, 11), 8), ((7, 33), 30)])
def test_evidence_is_the_likelihood_ratio_against_the_isotonic_fit(sizes, gap):
    rng = np.random.default_rng(gap)
    ordered = np.sort(rng.standard_t(5, sum(sizes)) + gap * np.repeat([0, 1], sizes))
    evidence, bottom = _window_evidence(ordered, sizes[0])
    assert evidence == pytest.approx(naive.window_evidence(ordered, sizes[0]), rel=1e-9)
    assert evidence > 0
    assert 0.25 * gap < bottom < 0.75 * gap


@pytest.mark.parametrize("n_samples", [10, 33, 200])
def test_gains_match_trying_every_cut(n_samples):
    scores = np.random.default_rng(0).lognormal(size=n_samples)
    gains = judge(np.array([scores, scores]), cut_prices(n_samples))[2]
    assert gains == pytest.approx([naive.best_cut(scores, free)[1] for free in (0, 1)], abs=1e-5)


@pytest.mark.parametrize("n_samples", [20, 100])
@pytest.mark.parametrize("shape", ["flat", "shelf", "log-normal", "cauchy"])
def test_valley_pvalues_hold_for_one_mode(shape, n_samples):
    rng, size = np.random.default_rng(1), (3000, n_samples)
    rows = {
        "flat": rng.random(size),
        "shelf": np.where(rng.random(size) < 0.25, 20 * rng.random(size), rng.normal(size=size)),
        "log-normal": rng.lognormal(size=size),
        "cauchy": rng.standard_cauchy(size),
    }[shape]
    pvalues = valley_pvalue(evidence_of(rows))
    assert (pvalues <= 0.05).mean() <= 0.055
    assert (pvalues <= 0.005).mean() <= 0.008


def test_a_row_of_many_groups_has_a_valley():
    scores = 10.0 * np.repeat(np.arange(12), 30) + np.random.default_rng(0).normal(size=360)
    assert evidence_of(scores[None])[0] > 15


def test_scores_leave_each_sample_out():
    rng, side = np.random.default_rng(0), np.arange(40) < 15
    points = rng.normal(size=(40, 4)) + 6.0 * side[:, None]
    basis = np.ascontiguousarray(np.linalg.qr(points - points.mean(axis=0))[0].T)
    for scores in search(basis, cut_prices(40))[1]:
        assert abs(np.corrcoef(scores, naive.left_out_scores(basis, side))[0, 1]) > 1 - 1e-12
    ours = left_out_scores(basis, side)[1]
    assert np.corrcoef(ours, naive.left_out_scores(basis, side))[0, 1] > 1 - 1e-12


def test_steady_views_turn_with_the_samples():
    X = make_planted((25, 15), 300, 10, 3.0, random_state=0)[0]
    rng = np.random.default_rng(0)
    rotation = random_frame(40, 39, rng).T @ random_frame(40, 39, rng)
    views, turned = (opened(each)[3] for each in (X, X.mean(axis=0) + rotation @ X))
    assert len(views) == 3
    for view, other in zip(views, turned, strict=True):
        overlaps = np.einsum("ij,ij->i", view.basis @ rotation.T, other.basis)
        assert np.abs(overlaps) == pytest.approx(1.0)


@pytest.mark.parametrize("batches", [None, np.arange(40) % 3])
def test_the_weights_of_a_view_give_its_components_from_the_matrix(batches):
    X = 5.0 + make_planted((25, 15), 300, 10, 3.0, random_state=0)[0] * np.arange(1, 301)
    data, excerpt, group, steady, ranked = opened(X, batches)
    assert len(ranked) == 3
    for view in steady + ranked:
        weights = group.for_excerpt(view.weights, excerpt)
        scores = Projection.of(excerpt, weights)(data, np.arange(40), ENGINE)
        assert np.abs(scores.T - view.basis).max() < 1e-4


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_stacked_projections_give_each_ones_scores(container):
    rng = np.random.default_rng(0)
    data = Samples(as_matrix(container(rng.poisson(2, (30, 9)))), False, np.arange(30) % 2)
    maps, samples = [], np.arange(30)
    for features in (np.arange(6), np.arange(3, 9, 2)):
        centres = None if data.matrix.sparse else rng.random(len(features))
        weights = rng.normal(size=(len(features) + 2, 2))
        maps.append(Projection(features, centres, 1 + rng.random(len(features)), weights))
    apart = np.hstack([each(data, samples, ENGINE) for each in maps])
    assert np.ptp(Projection.stacked(maps)(data, samples, ENGINE) - apart, axis=0).max() < 1e-4


def test_the_test_against_a_gaussian_holds_its_level_with_factors():
    sets = (opened(make_noise("factors", 25, 40, random_state=seed))[3][:3] for seed in range(400))
    pvalues = [against_gaussian(views, np.zeros(25, int), 0.05, 0).pvalue for views in sets]
    for level in (0.05, 0.1, 0.5):
        assert np.mean(np.array(pvalues) <= level) <= level


def test_the_table_of_rotations_is_that_of_this_search():
    table, rng = read_table("rotation"), np.random.default_rng(0)
    gains = [gains_of(random_frame(100, 8, rng), range(1, 9)) for _ in range(200)]
    place = table["sizes"] == 100
    errors = (np.mean(gains, axis=0) - table["means"][place]) / np.std(gains, axis=0) * 200**0.5
    assert np.abs(errors).max() < 3.5


def test_a_valley_between_batches_is_none_within_them():
    rng, batches = np.random.default_rng(0), np.arange(2000) % 2
    scores = rng.normal(size=2000) + 4.5 * batches
    assert valley_pvalue(evidence_of(scores[None]))[0] < 1e-6
    assert pvalue_within(scores, scores > 2.25, batches) > 0.05
    assert pvalue_within(scores, scores > 2.25, np.arange(2000) // 500) < 1e-6
    assert np.isnan(pvalue_within(scores, batches == 1, batches))


def test_separation_has_its_stated_values():
    rng = np.random.default_rng(0)
    for scores, stated in ((rng.normal(size=10**5), 2.3), (rng.uniform(-1, 1, 10**5), 2.9)):
        assert separation(scores, scores > 0) == pytest.approx(stated, abs=0.08)


def test_reassignment_mends_misplaced_samples():
    X, classes = make_planted((40, 30, 20), 20, 8, 3.0, random_state=0)
    labels = classes.copy()
    labels[:6] = (labels[:6] + 1) % 3
    axes, mixture = fit_mixture(X, labels)
    assert np.array_equal(reassign(labels, mixture.assign(X @ axes)), classes)


@pytest.mark.parametrize(("shape", "rank"), [((300, 400), 400), ((500, 280), 3), ((40, 9), 9)])
def test_leading_axes_match_the_full_decomposition(shape, rank):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(shape[0], rank)) * (1 + 9 * 0.7 ** np.arange(rank))
    X = (X - X.mean(axis=0)) @ np.linalg.qr(rng.normal(size=(shape[1], rank)))[0].T
    axes = leading_axes(ENGINE.backend, X.astype(np.float32), 8)[:3]
    assert np.abs(axes @ np.linalg.svd(X)[2][:3].T) == pytest.approx(np.eye(3), abs=1e-3)


@pytest.mark.parametrize("n_points", [3, 33, 700])
def test_neighbours_match_sorting_all_distances(n_points):
    points = np.random.default_rng(0).integers(-9, 10, (n_points, 3))
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    found = nearest(ENGINE.backend, points, 7)
    assert np.array_equal(found, np.argsort(squares, axis=1, kind="stable")[:, :7])
    shared = [[len(set(row) & set(found[other])) for other in row] for row in found]
    assert np.array_equal(count_shared(found), shared)


@pytest.mark.parametrize("resolution", [0.25, 2.0])
def test_no_move_of_a_node_raises_the_modularity_much(resolution):
    X, classes = make_planted((60, 50, 40), 6, 3, 6.0, random_state=0)
    graph = neighbour_graph(ENGINE.backend, X - X.mean(axis=0))
    weights = sparse.csr_array(graph[::-1]).toarray()
    degrees = weights.sum(axis=1)
    gains = (weights - resolution * np.outer(degrees, degrees) / degrees.sum()) / degrees.sum()
    np.fill_diagonal(gains, 0)
    labels = communities(graph, resolution, np.random.default_rng(0))
    links = gains @ (labels[:, None] == np.unique(labels))
    assert (links.max(axis=1) - links[np.arange(150), labels]).max() < 1e-4
    assert links[np.arange(150), labels].sum() >= gains[classes[:, None] == classes].sum() - 1e-12
    assert len(set(zip(labels, classes, strict=True))) == labels.max() + 1
