import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import hdclust_gpu as hd
from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.clustering.scamp import forest, wide
from hdclust_gpu.clustering.scamp.estimator import fit_scamp
from hdclust_gpu.datasets import make_counts, make_scamp_mixture
from hdclust_gpu.datasets.noise import make_noise
from hdclust_gpu.datasets.planted import make_planted

strict = pytest.mark.filterwarnings("error")


def fit(X, **options):
    return hd.SCAMP(**{"random_state": 0, "n_jobs": 1, "backend": "cpu", **options}).fit(X)


def cells():
    """Three kinds of cell, of 300, 200 and 100, and a marker that tells nothing."""
    kinds = np.repeat([0, 1, 2], [300, 200, 100])
    means = np.array([[900, 5, 0], [100, 25, 0], [900, 25, 0]])[kinds]
    values = np.random.default_rng(0).normal(means, [30, 1, 1])
    return pd.DataFrame(values, columns=["CD4", "CD8", "noise"]), kinds


@pytest.mark.filterwarnings("ignore::hdclust_gpu.errors.HdclustWarning")
@parametrize_with_checks([hd.SCAMP(min_cluster_size=10, n_iter=3, n_candidates=20, n_jobs=1)])
def test_estimator_contract(estimator, check):
    check(estimator)


@strict
@pytest.mark.parametrize("options", [{}, {"vote": "runoff"}, {"search": "exhaustive"}])
def test_clusters_are_named_and_boundaries_are_in_the_users_units(options):
    frame, kinds = cells()
    model = fit(frame, **options)
    np.testing.assert_array_equal(model.labels_, kinds)
    names = ["CD4 highest, CD8 lowest", "CD4 lowest, CD8 highest", "CD4 highest, CD8 highest"]
    assert list(model.cluster_names_) == names
    np.testing.assert_array_equal(model.levels_, [[1, 0, np.nan], [0, 1, np.nan], [1, 1, np.nan]])
    assert list(model.boundaries_) == ["CD4", "CD8"]
    np.testing.assert_allclose(model.boundaries_["CD4"], [500], atol=350)
    np.testing.assert_allclose(model.boundaries_["CD8"], [15], atol=9)
    assert model.confidence_.mean() > 0.9
    assert model.doubtful_share_ == 0


def test_three_levels_of_one_feature():
    groups = np.repeat([0, 1, 2], [4000, 3000, 2000])
    model = fit(np.random.default_rng(0).normal(20.0 * groups)[:, None], n_iter=3)
    assert list(model.cluster_names_) == ["x0 lowest", "x0 medium", "x0 highest"]
    assert adjusted_rand_score(groups, model.labels_) > 0.99


def test_the_answer_does_not_depend_on_threads_or_task_sizes(monkeypatch):
    X = make_scamp_mixture(900, transform=True, random_state=0)[0][:, :8]
    options = {"n_iter": 2, "n_candidates": 60}
    expected = fit(X, **options)
    others = [fit(X, n_jobs=n_jobs, **options) for n_jobs in (2, 3, 7)]
    monkeypatch.setattr(forest, "_TASK_VALUES", 1)
    for model in [*others, fit(X, **options)]:
        np.testing.assert_array_equal(model.labels_, expected.labels_)
        np.testing.assert_array_equal(model.confidence_, expected.confidence_)
        np.testing.assert_equal(model.boundaries_, expected.boundaries_)
    assert (fit(X, random_state=1, **options).confidence_ != expected.confidence_).any()


@strict
def test_units_and_storage_change_nothing():
    X = cells()[0].to_numpy().round(1)
    expected = fit(X, n_iter=2)
    for changed in (X * 1e-300, X * 1e305, X + 1e9, np.asfortranarray(X), sparse.csr_array(X)):
        np.testing.assert_array_equal(fit(changed, n_iter=2).labels_, expected.labels_)
    scaled = fit(X * 1e305, n_iter=2).boundaries_["x0"]
    np.testing.assert_allclose(scaled, expected.boundaries_["x0"] * 1e305)


def test_memory_follows_the_size_of_the_data():
    X = make_scamp_mixture(20_000, random_state=0)[0]
    fit(X[::50], n_iter=1, n_candidates=5)
    tracemalloc.start()
    fit(X, n_iter=1, n_candidates=60)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * X.nbytes


@pytest.mark.parametrize("seed", range(3))
def test_iris(seed):
    X, species = load_iris(return_X_y=True)
    model = fit(X, n_iter=100, random_state=seed)
    assert adjusted_rand_score(species, model.labels_) >= 0.85
    assert model.n_clusters_ == 3


def test_olive(shared):
    table = pd.read_csv(shared / "data" / "mixtures" / "olive.csv")
    model = fit(table.iloc[:, 2:], alpha=0.3, n_iter=50)
    assert adjusted_rand_score(table["area"], model.labels_) >= 0.72
    sizes = np.bincount(model.labels_)
    assert model.doubtful_share_ == sizes[sizes < 25].sum() / len(table) > 0


@strict
def test_dlbcl(shared):
    table = pd.read_csv(shared / "data" / "cytometry" / "dlbcl.csv")
    gates = table.pop("label")
    assert adjusted_rand_score(gates[gates > 0], fit(table, n_iter=5).labels_[gates > 0]) >= 0.97


def test_the_papers_mixture():
    X, components = make_scamp_mixture(random_state=0)
    assert adjusted_rand_score(components, fit(X, n_iter=5).labels_) >= 0.95


def test_the_run_off_marks_split_votes_as_uncertain():
    X = make_scamp_mixture(400, random_state=0)[0][:, :12]
    model = fit(X, alpha=0.6, min_cluster_size=10, vote="runoff", n_candidates=20)
    np.testing.assert_array_equal(model.labels_ < 0, model.confidence_ < 0.2)
    assert model.doubtful_share_ >= np.mean(model.labels_ < 0) > 0
    assert len(set(model.cluster_names_)) == model.n_clusters_ == model.labels_.max() + 1


def test_constant_features_are_left_out_and_names_stay_aligned():
    frame, kinds = cells()
    frame.insert(0, "blank", 7.0)
    with pytest.warns(hd.HdclustWarning, match=r"constant: 1 feature \(blank\)"):
        model = fit(frame)
    np.testing.assert_array_equal(model.labels_, kinds)
    assert model.cluster_names_[0] == "CD4 highest, CD8 lowest"
    assert model.boundaries_["CD4"][0] > 100
    with pytest.warns(hd.HdclustWarning, match="Every feature is constant"):
        assert not fit(np.ones((80, 2))).labels_.any()


def test_counts_and_rounded_noise_are_one_cluster_with_a_warning():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.poisson([3, 5], (1000, 2)), np.round(2 * rng.normal(size=1000))])
    with pytest.warns(hd.HdclustWarning, match="few distinct values in 3 features"):
        assert fit(X).n_clusters_ == 1


def test_zeros_split_off_only_across_a_gap():
    rng = np.random.default_rng(0)
    present = np.arange(1000) >= 600
    for rest, expected in (
        (rng.normal(6, 1, 1000), present),
        (rng.exponential(1, 1000), 0 * present),
    ):
        with pytest.warns(hd.HdclustWarning, match="fills over half"):
            assert adjusted_rand_score(expected, fit((present * rest)[:, None]).labels_) > 0.97


@pytest.mark.parametrize("n", [1, 2, 24, 25, 49])
def test_tiny_data_is_one_cluster_with_a_warning(n):
    with pytest.warns(hd.HdclustWarning, match="too few for two clusters"):
        model = fit(np.random.default_rng(0).normal(size=(n, 2)))
    assert model.labels_.tolist() == [0] * n
    assert len(model.cluster_names_) == 1


def test_a_collapse_is_reported_and_its_cure_works():
    X, groups = make_planted((100, 100, 100), 400, 3, 7.0, random_state=0)
    with pytest.warns(hd.HdclustWarning, match="no candidate.*Lower alpha to 0.01"):
        assert fit(X, n_iter=1, n_candidates=50).n_clusters_ == 1
    assert adjusted_rand_score(groups, fit(X, alpha=0.01, n_iter=3, n_candidates=50).labels_) > 0.87


def logged(counts, groups):
    totals = counts.sum(axis=1, keepdims=True)
    return np.log1p(counts / totals * np.median(totals)), groups


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: make_planted((100, 100, 100), 1000, 3, 7.0, random_state=0), "Kept 6 of"),
        (lambda: make_planted((100, 100, 100), 1000, 40, 2.0, random_state=0), "least normal"),
        (lambda: logged(*make_counts(random_state=0)), "most variable"),
        (lambda: (make_noise("gaussian", 200, 1000, random_state=0), [0] * 200), "least normal"),
        (lambda: logged(make_noise("counts", 200, 1000, random_state=0), [0] * 200), "component"),
    ],
)
@strict
def test_wide_data_is_narrowed_first(make, words):
    X, groups = make()
    assert wide.is_wide(*X.shape)
    engine, names = open_engine("cpu", 1, False), [f"gene{j}" for j in range(X.shape[1])]
    narrowed = wide.narrow(as_matrix(X), engine, names, 0)
    assert words in narrowed.step
    found = fit_scamp(narrowed.matrix, engine, narrowed.options, 0, narrowed.names)
    assert adjusted_rand_score(groups, found.labels) > 0.85
    assert len(found.names) == 1 or "gene" in found.names[0]
    stored = wide.narrow(as_matrix(sparse.csr_array(X)), engine, names, 0)
    np.testing.assert_array_equal(stored.support, narrowed.support)


def test_an_exhaustive_search_that_cannot_end_is_refused(monkeypatch):
    monkeypatch.setattr(forest, "_MAX_EFFORT", 10**6)
    with pytest.raises(hd.InputError, match="search='random'"):
        fit(make_scamp_mixture(random_state=0)[0], search="exhaustive")


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0},
        {"min_cluster_size": 9},
        {"gamma": 0},
        {"n_iter": 0},
        {"n_candidates": 1.5},
        {"vote": "mean"},
        {"search": "all"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(hd.InputError, match=next(iter(options))):
        fit(np.eye(3), **options)


@pytest.mark.parametrize(("n", "k", "pairs", "least"), [(3000, 10, 17, 125), (30_000, 30, 56, 50)])
def test_the_generator_gives_the_papers_clusters(n, k, pairs, least):
    X, labels = make_scamp_mixture(n, k, random_state=0)
    assert (X.shape, labels.max() + 1) == ((n, 20), k)
    assert set(X[labels == 0].mean(axis=0).round()) == {0, 6}
    assert X[labels == 0].var(axis=0).max() < 3
    switches = ("second_mixture", "three_levels", "noise", "transform", "heavy_tails")
    X, labels = make_scamp_mixture(n, k, **dict.fromkeys(switches, True), random_state=0)
    assert (X.shape, labels.max() + 1, np.bincount(labels).min()) == ((n, 60), pairs, least)
