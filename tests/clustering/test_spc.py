from itertools import pairwise

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from hdclust_gpu.clustering.spc import ISSPC, SPC, SPCOptions
from hdclust_gpu.clustering.spc.choice import score_gain
from hdclust_gpu.clustering.spc.gaussians import fit_background, host_moments
from hdclust_gpu.clustering.spc.isspc import tight_clusters
from hdclust_gpu.clustering.spc.path import (
    Fusion,
    first_penalty,
    richest_solution,
    solution_path,
    sweep,
)
from hdclust_gpu.datasets import make_noisy_clusters
from hdclust_gpu.errors import HdclustWarning, InputError
from tests.naive import spc as naive

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.filterwarnings("ignore::hdclust_gpu.errors.HdclustWarning")
@parametrize_with_checks([SPC(n_jobs=1), ISSPC(n_jobs=1)])
def test_estimator_contract(estimator, check):
    check(estimator)


def small_rows(seed, n_features):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(25, n_features)) + 3 * rng.integers(2, size=(25, 1))
    return np.unique(rows, axis=0)


def sweep_once(fusion, penalty, concavity):
    state = fusion.centres, fusion.means, fusion.sizes, fusion.scatter
    parents, awake = np.arange(len(fusion)), np.ones(len(fusion), dtype=bool)
    sweep(*state, parents, awake, penalty, penalty * concavity, fusion.tolerance)


def assert_path_is_naive(rows, omega):
    solutions = list(solution_path(rows, omega))
    for solution, (labels, *parameters) in zip(solutions, naive.path(rows, omega), strict=True):
        np.testing.assert_array_equal(solution.labels, labels)
        assert [solution.penalty, solution.concavity] == pytest.approx(parameters)
    return solutions


@pytest.mark.parametrize(("n_features", "omega"), [(1, 0.5), (2, 0.1), (5, 0.3), (20, 0.5)])
def test_path_matches_sweeps_in_which_no_centre_sleeps(n_features, omega):
    assert_path_is_naive(small_rows(0, n_features), omega)


def test_delta_is_lowered_when_a_centre_is_dragged_too_far():
    solutions = assert_path_is_naive(small_rows(61, 1), 0.9)
    steps = np.log(solutions[-1].concavity / solutions[0].concavity) / np.log(0.9)
    assert steps > 0.5
    assert steps == pytest.approx(round(steps))


def test_sweeps_lower_the_objective():
    rows = small_rows(1, 3)
    fusion, values = Fusion(rows), []
    for _ in range(4):
        values.append(naive.objective(rows, fusion.centres.T, 0.3, 6.0))
        sweep_once(fusion, 0.3, 6.0)
    assert (np.diff(values) < 0).all()


def test_a_row_at_the_lower_quantile_moves_half_way():
    nearest = np.arange(1.0, 12.0)
    penalty, concavity = first_penalty(nearest, 0.5, 1e-4)
    assert penalty * concavity == pytest.approx(6)
    fusion = Fusion(np.array([[0.0], [5.5]]))
    sweep_once(fusion, penalty, concavity)
    assert fusion.centres[0, 0] == pytest.approx(2.75)


@pytest.mark.parametrize(
    "rows", [np.ones((5, 2)), np.indices((5, 5)).reshape(2, -1).T * 1.0, np.eye(6).repeat(2, 0)]
)
def test_paths_of_tied_distances_end_in_one_cluster(rows):
    assert not list(solution_path(rows, 0.1))[-1].labels.any()


@pytest.mark.parametrize("seed", range(5))
def test_stopping_early_keeps_the_richest_solution(seed):
    rows, _ = make_noisy_clusters(150, 8, spread=0.5, random_state=seed)
    path = [solution.labels for solution in solution_path(rows, 0.1)]
    richest = max(path, key=lambda labels: (np.bincount(labels) > 3).sum())
    np.testing.assert_array_equal(richest_solution(rows, 0.1, 3), richest)


def test_variance_test_and_score_match_their_formulas():
    X, y = make_noisy_clusters(200, design="correlated", spread=1.5, random_state=0)
    background, rows = fit_background(X, False)
    clusters = [np.flatnonzero(y == cluster) for cluster in range(10)]
    moments = host_moments(X, clusters)
    expected = np.array([naive.tight_features(X[members], X, 0.01) for members in clusters])

    tight = background.tight_features(moments.sizes, moments.variances, 0.01)
    kept, _ = tight_clusters(X, rows, y + 1, background, SPCOptions())

    np.testing.assert_array_equal(tight, expected)
    assert 0 < len(kept) == (expected >= 10).sum() < 10
    gain = naive.score(X, clusters) - naive.score(X, [])
    assert score_gain(moments, len(X), background) == pytest.approx(gain)


@pytest.mark.parametrize("noise", [0, 0.5, 0.8])
def test_spc_finds_the_spherical_clusters(noise):
    X, y = make_noisy_clusters(1000, noise=noise, random_state=1)
    model = SPC().fit(X)
    assert model.n_clusters_ == 10
    assert adjusted_rand_score(y, model.labels_) > 0.99
    assert adjusted_rand_score(y, model.predict(X)) > 0.98


def test_path_is_nested_and_holds_the_chosen_solution():
    X, _ = make_noisy_clusters(400, noise=0.3, random_state=0)
    model = SPC().fit(X)
    path = model.path_
    assert (np.diff(path.n_fused) < 0).all()
    assert path.n_fused[-1] == 1
    assert (np.diff(path.penalties) > 0).all()
    for fine, coarse in pairwise(path.labels):
        assert all(len(set(coarse[fine == k])) == 1 for k in range(fine.max() + 1))
    np.testing.assert_array_equal(path.labels[path.chosen], model.labels_)
    np.testing.assert_allclose(SPC().fit(1e3 * X).path_.penalties, 1e3 * path.penalties)


def test_row_order_does_not_matter():
    X, _ = make_noisy_clusters(400, design="correlated", random_state=0)
    forward, backward = SPC().fit(X.round()), SPC().fit(X.round()[::-1])
    np.testing.assert_array_equal(forward.path_.scores, backward.path_.scores)
    assert adjusted_rand_score(forward.labels_, backward.labels_[::-1]) == 1


def test_all_noise_can_be_the_best_solution():
    with pytest.warns(HdclustWarning, match="No cluster was found"):
        model = SPC().fit(np.random.default_rng(0).uniform(size=(300, 20)))
    assert model.path_.chosen is None
    assert (model.labels_ == -1).all()


def test_clusters_that_skewness_explains_draw_a_warning():
    with pytest.warns(HdclustWarning, match="hardly more samples than independent features"):
        SPC().fit(np.random.default_rng(0).exponential(size=(1000, 20)))


def test_too_many_samples_are_refused_at_once():
    with pytest.raises(InputError, match=r"at most 31,622, but there are 1,000,000\. Use ISSPC"):
        SPC().fit(np.broadcast_to(0.0, (10**6, 20)))
