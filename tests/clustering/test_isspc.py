import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from hdclust_gpu.backend import Engine, as_matrix
from hdclust_gpu.backend.base import CpuBackend
from hdclust_gpu.clustering.spc import ISSPC, ISSPCOptions, fit_isspc
from hdclust_gpu.clustering.spc.gaussians import Assigner, fit_background
from hdclust_gpu.clustering.spc.isspc import assign_sequentially
from hdclust_gpu.clustering.spc.refine import Refiner
from hdclust_gpu.clustering.spc.valleys import deepest_valley, merge_clusters
from hdclust_gpu.datasets import ari_c, ari_n, make_noisy_clusters
from hdclust_gpu.errors import HdclustWarning, InputError
from tests.naive import spc as naive

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::hdclust_gpu.errors.HdclustWarning"),
]
ENGINE = Engine(CpuBackend())


def fit(X, **options):
    return ISSPC(**{"random_state": 0, "n_jobs": 1, "backend": "cpu", **options}).fit(X)


@pytest.fixture(scope="module")
def spherical():
    X, y = make_noisy_clusters(3000, noise=0.3, random_state=0)
    X.flags.writeable = False
    return X, y


def sequential_case(n_samples):
    X, y = make_noisy_clusters(n_samples, 10, noise=0.3, design="correlated", random_state=0)
    cores = [np.flatnonzero(y == cluster)[:12] for cluster in range(3)]
    rows = np.setdiff1d(np.arange(n_samples), np.concatenate(cores))[::-1]
    return X, (Assigner(X, ENGINE), fit_background(X, False)[0], cores, rows)


@pytest.mark.parametrize("options", [{}, {"threshold": 1000.0}, {"trim": 0.25}])
def test_published_assignment_is_the_papers_rule(options):
    X, case = sequential_case(400)
    labels = assign_sequentially(*case, ISSPCOptions(published=True, **options))
    np.testing.assert_array_equal(labels, naive.sequential(X, *case[2:], **options))
    assert set(labels) == {-1, 0, 1, 2}


def test_growing_blocks_agree_with_single_rows():
    _, case = sequential_case(2000)
    exact = assign_sequentially(*case, ISSPCOptions(published=True))
    assert np.mean(assign_sequentially(*case, ISSPCOptions()) == exact) > 0.98


def test_valley_test():
    rng = np.random.default_rng(0)
    for draw in rng.normal, rng.uniform, rng.exponential, rng.standard_cauchy:
        assert not any(deepest_valley(draw(size=size))[0] for size in (10, 50, 500, 5000) * 10)
    pair = np.append(rng.normal(size=200), rng.normal(7, size=200))
    for values in pair, np.append(pair, [-1e3, 1e3]):
        depth, place = deepest_valley(values)
        assert depth > 4
        assert 2 < place < 5


@pytest.mark.parametrize("n_features", [20, 210])
def test_split_and_merge_restore_the_true_groups(n_features):
    X, y = make_noisy_clusters(3000, n_features, noise=0, design="close", random_state=0)
    background, rows = fit_background(X, False)
    refiner = Refiner(Assigner(X, ENGINE), rows, background, ISSPCOptions(), 0)
    parts = refiner.split([rows[y == 0], rows[(y == 1) | (y == 2) | (y == 3)]])
    assert sorted(sorted(set(y[part])) for part in parts) == [[0], [1], [2], [3]]

    upper = X[:, 0] > np.median(X[y == 0, 0])
    pieces = [rows[(y == 0) & upper], rows[y == 5], rows[(y == 0) & ~upper]]
    merged = merge_clusters(X, pieces, background, 0)
    assert sorted((sorted(set(y[part])), len(part)) for part in merged) == [([0], 300), ([5], 300)]


@pytest.mark.parametrize("noise", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("design", ["spherical", "correlated", "close"])
def test_default_on_the_simulation_designs(design, noise):
    X, y = make_noisy_clusters(noise=noise, design=design, random_state=1)
    model = fit(X)
    assert ari_c(y, model.labels_) >= 0.99
    # At noise 0.9 a cluster is 1% of the samples or less, and a run may miss one or two.
    rare = noise == 0.9
    assert ari_n(y, model.labels_) >= (0.75 if design == "correlated" else 0.9 if rare else 0.99)
    assert (8 if rare else 10) <= model.n_clusters_ <= 10


def test_sound_data_draws_no_warning(spherical):
    with warnings.catch_warnings(action="error"):
        assert fit(spherical[0]).n_clusters_ == 10


@pytest.mark.parametrize("n_samples", [150, 250])
def test_few_samples_are_clustered_whole(n_samples):
    X, y = make_noisy_clusters(n_samples, noise=0, random_state=0)
    assert adjusted_rand_score(y, fit(X).labels_) > 0.9


def test_published_algorithm_on_the_spherical_design():
    X, y = make_noisy_clusters(noise=0.5, random_state=1)
    labels = fit(X, refine=False).labels_
    assert min(ari_c(y, labels), ari_n(y, labels)) > 0.97
    assert labels.max() == 9


def test_full_covariance_recovers_correlated_tails():
    X, y = make_noisy_clusters(noise=0.1, design="correlated", random_state=1)
    full = fit(np.column_stack([X, np.ones(len(X))]), covariance="full")
    assert ari_n(y, fit(X).labels_) < 0.9 < 0.99 < ari_n(y, full.labels_)
    assert adjusted_rand_score(y, full.predict(np.column_stack([X, np.ones(len(X))]))) > 0.99


@pytest.mark.parametrize("shape", [(150, 5), (2000, 5), (5000, 10), (2000, 50)])
@pytest.mark.parametrize("law", ["uniform", "normal", "exponential", "poisson"])
def test_independent_noise_has_no_cluster(law, shape):
    X = getattr(np.random.default_rng(1), law)(size=shape)
    with pytest.warns(HdclustWarning, match="No cluster was found"):
        model = fit(X, assign_noise=True)
    assert model.means_.shape == (0, shape[1])
    assert (model.labels_ == -1).all()
    assert (model.predict(X[:5]) == -1).all()


@pytest.mark.parametrize(
    ("n_features", "informative", "share"), [(2, 2, 0.8), (3, 3, 0.97), (20, 3, 0.9), (20, 4, 0.5)]
)
def test_a_dominant_group_is_not_noise(n_features, informative, share):
    rng = np.random.default_rng(2)
    X, y = rng.normal(size=(4000, n_features)), rng.random(4000) > share
    X[y, :informative] += 8 / np.sqrt(informative)
    model = fit(X)
    assert model.n_clusters_ == 2
    assert adjusted_rand_score(y, model.labels_) > 0.97


def test_gaussian_noise_around_a_cluster_stays_noise():
    rng = np.random.default_rng(2)
    X, y = rng.normal(size=(4000, 20)), np.repeat([0, -1], [400, 3600])
    X[:400] = 0.2 * X[:400] + X[-1]
    assert np.mean(fit(X).labels_ == y) > 0.999


def test_dlbcl_has_its_two_gated_groups(shared):
    table = pd.read_csv(shared / "data" / "cytometry" / "dlbcl.csv")
    truth = table.pop("label").to_numpy()
    assert adjusted_rand_score(truth[truth > 0], fit(table).labels_[truth > 0]) > 0.95


class CrampedBackend(CpuBackend):
    """Small tasks, on data that has to be sent in pieces."""

    def batch_values(self):
        return 20_000

    def capacity(self):
        return 0


@pytest.mark.parametrize("options", [{"refine": False, "trim": 0.1}, {"covariance": "full"}])
def test_threads_and_task_sizes_change_nothing(options):
    X, _ = make_noisy_clusters(30_000, 12, design="correlated", spread=0.7, random_state=0)
    one, other = (
        fit_isspc(as_matrix(X), engine, ISSPCOptions(**options), 3)
        for engine in (ENGINE, Engine(CrampedBackend(), 3))
    )
    np.testing.assert_array_equal(one.labels, other.labels)
    np.testing.assert_array_equal(one.model.moments.squares, other.model.moments.squares)


def test_attributes_describe_the_labels_and_new_samples_are_predicted():
    X, y = make_noisy_clusters(6000, random_state=0)
    model = pickle.loads(pickle.dumps(fit(X[:4000])))
    members = [X[:4000][model.labels_ == cluster] for cluster in range(10)]
    assert (np.diff([len(rows) for rows in members]) <= 0).all()
    np.testing.assert_allclose(model.means_, [rows.mean(axis=0) for rows in members])
    np.testing.assert_allclose(model.variances_, [rows.var(axis=0, ddof=1) for rows in members])
    assert adjusted_rand_score(y, np.append(model.labels_, model.predict(X[4000:]))) > 0.99
    assert model.predict(np.full((1, 20), 1e300)) == [-1]


@pytest.mark.parametrize("standardize", [False, True])
def test_noise_can_be_given_its_nearest_cluster(spherical, standardize):
    X = spherical[0] * np.linspace(1, 2, 20)
    plain, full = (fit(X, standardize=standardize, assign_noise=flag) for flag in (False, True))
    unit = X.std(axis=0) if standardize else 1
    nearest = np.linalg.norm((X[:, None] - plain.means_) / unit, axis=2).argmin(axis=1)
    np.testing.assert_array_equal(full.noise_, plain.labels_ < 0)
    assert adjusted_rand_score(full.labels_, np.where(full.noise_, nearest, plain.labels_)) == 1
    assert (np.diff(np.bincount(full.labels_)) <= 0).all()
    assert np.mean(full.predict(X) == full.labels_) > 0.999


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X + 1e9,
        lambda X: X * 1e-100,
        lambda X: X * 1e100,
        lambda X: np.asfortranarray(X, dtype=np.float32),
        lambda X: np.column_stack([np.full((len(X), 30), 0.1), X]),
        sparse.csr_array,
    ],
)
def test_units_layout_and_constant_features_do_not_matter(spherical, change):
    X, _ = spherical
    np.testing.assert_array_equal(fit(change(X)).labels_, fit(X).labels_)


def test_an_extreme_row_is_left_out(spherical):
    X, y = spherical
    with pytest.warns(HdclustWarning, match="1 sample.* called noise"):
        labels = fit(np.vstack([np.full(20, 1e300), X])).labels_
    assert labels[0] == -1
    assert adjusted_rand_score(y, labels[1:]) > 0.99


def test_coarse_rounding_loses_no_members(spherical):
    X, y = spherical
    assert adjusted_rand_score(y, fit((X / 3).round()).labels_) > 0.97


def test_identical_rows_form_a_cluster(spherical):
    labels = fit(np.vstack([np.zeros((500, 20)), spherical[0]])).labels_
    np.testing.assert_array_equal(np.flatnonzero(labels == 0), np.arange(500))
    assert labels.max() == 10


@pytest.mark.parametrize(
    ("change", "message", "cure"),
    [
        (lambda X: X * ([100] + [1] * 19), "use standardize=True", {"standardize": True}),
        (
            lambda X: np.hstack([X, np.random.default_rng(1).normal(size=(len(X), 60))]),
            "lower min_tight_features",
            {"min_tight_features": 10},
        ),
    ],
)
def test_the_cure_that_a_warning_names_works(spherical, change, message, cure):
    X, y = change(spherical[0]), spherical[1]
    with pytest.warns(HdclustWarning, match=message):
        fit(X)
    assert adjusted_rand_score(y, fit(X, **cure).labels_) > 0.98


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X[:, :5], "Only 5 feature"),
        (lambda X: X[:400].repeat(5, axis=0), "80% of the samples repeat"),
        (lambda X: (X / 3).round(), "few distinct values"),
        (lambda X: np.random.default_rng(0).normal(size=X.shape).cumsum(1), "no evidence of"),
    ],
)
def test_doubtful_data_draws_a_warning(spherical, change, message):
    with pytest.warns(HdclustWarning, match=message):
        fit(change(spherical[0]))


@pytest.mark.parametrize("X", [np.eye(3), np.ones((50, 4)), np.arange(50.0)[:, None], [[1, 2]]])
def test_too_little_data_is_all_noise(X):
    with pytest.warns(HdclustWarning, match="All samples are called noise"):
        assert (fit(X).labels_ == -1).all()


@pytest.mark.parametrize(
    ("value", "outcome"),
    [
        (np.nan, pytest.raises(InputError, match="missing value")),
        (1e200, pytest.raises(InputError, match="Rescale")),
        (1e-200, pytest.raises(InputError, match="Rescale")),
        (0.0, nullcontext()),
    ],
)
def test_values_beyond_arithmetic_are_refused(spherical, value, outcome):
    with outcome:
        assert fit(spherical[0] * ([value] + [1] * 19)).n_clusters_ == 10


@pytest.mark.parametrize(
    "options",
    [
        {"omega": 1},
        {"noise_size": 0},
        {"min_tight_features": 21},
        {"fdr": 0},
        {"subsample_size": 3},
        {"threshold": 0},
        {"trim": 10},
        {"refine": "no"},
        {"covariance": "tied"},
        {"covariance": "full", "refine": False},
    ],
)
def test_bad_options_are_named(spherical, options):
    with pytest.raises(InputError, match=next(iter(options))):
        fit(spherical[0], **options)
