import numpy as np
import pytest

from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.clustering.divisive.axes import axis_of, project
from hdclust_gpu.clustering.divisive.candidates import all_views, find_candidates
from hdclust_gpu.clustering.divisive.contrast import Allowance, contrast_of
from hdclust_gpu.clustering.divisive.group import load_searched
from hdclust_gpu.clustering.divisive.reassign import reassign
from hdclust_gpu.clustering.divisive.search import cut_prices, judge, search
from hdclust_gpu.clustering.divisive.valley import _window_evidence, valley_pvalue
from hdclust_gpu.clustering.divisive.views import steady_views
from hdclust_gpu.datasets import make_planted
from hdclust_gpu.significance.rotation import random_frame
from tests.naive import valley as naive

ENGINE = open_engine("cpu", 1, False)


def evidence_of(rows):
    found = judge(np.repeat(rows, 2, axis=0), cut_prices(rows.shape[1]))
    return found[0].reshape(-1, 2).max(axis=1)


def group_of(X):
    return load_searched(as_matrix(X), np.arange(len(X)), ENGINE)[1]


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


def test_steady_views_turn_with_the_samples():
    X = make_planted((25, 15), 300, 10, 3.0, random_state=0)[0]
    rng = np.random.default_rng(0)
    rotation = random_frame(40, 39, rng).T @ random_frame(40, 39, rng)
    views, turned = (steady_views(ENGINE.backend, group_of(each)) for each in (X, rotation @ X))
    assert len(views) == 3
    for view, other in zip(views, turned, strict=True):
        overlaps = np.einsum("ij,ij->i", view.basis @ rotation.T, other.basis)
        assert np.abs(overlaps) == pytest.approx(1.0)


def test_an_axis_gives_the_scores_of_its_candidate():
    X = 5.0 + make_planted((25, 15), 300, 10, 3.0, random_state=0)[0] * np.arange(1, 301)
    group = group_of(X)
    steady, ranked = all_views(ENGINE.backend, group)
    firsts = [each for each in find_candidates(steady + ranked, group) if each.rank == 1]
    assert len(firsts) == 12
    for candidate in firsts:
        scores = project(as_matrix(X), [axis_of(candidate, group)], ENGINE)[0]
        assert scores == pytest.approx(candidate.scores, abs=1e-9)


@pytest.mark.parametrize(("shift", "low", "high"), [(4.0, 0.8, 1.0), (0.5, 0.05, 0.05)])
def test_a_slight_split_gets_a_stricter_cutoff(shift, low, high):
    X, classes = make_planted((50, 50, 100), 100, 20, 0.0, random_state=0)
    X[classes == 2, :20] += 4.0
    X[classes == 1, 20:40] += shift
    parent = contrast_of(ENGINE.backend, group_of(X), classes == 2)
    sides = classes[None, classes < 2] == 1
    cutoff = Allowance(1.0, parent).cutoffs(ENGINE.backend, group_of(X[classes < 2]), sides)
    assert low <= cutoff[0] <= high


def test_reassignment_mends_misplaced_samples():
    X, classes = make_planted((40, 30, 20), 200, 20, 2.0, random_state=0)
    scores = np.array([X[:, :3].sum(axis=1), X[:, 20:23].sum(axis=1)])
    labels = classes.copy()
    labels[:6] = (labels[:6] + 1) % 3
    assert np.array_equal(reassign(as_matrix(X), scores, labels, ENGINE), classes)
