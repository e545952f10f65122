import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import hdclust_gpu as hd

SELECTORS = [hd.COSCI, hd.KSScreen, hd.DipScreen]
quiet = pytest.mark.filterwarnings("ignore::hdclust_gpu.errors.HdclustWarning")


@pytest.fixture(scope="module")
def X():
    """Two groups of 150 samples that differ in the first 10 of 300 features."""
    values = np.random.default_rng(0).normal(size=(300, 300))
    values[:150, :10] += 6
    return values


@quiet
@estimator_checks.parametrize_with_checks(
    [*(make() for make in SELECTORS), hd.COSCI(0.1, pairs=True)]
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@quiet
@pytest.mark.filterwarnings("ignore:X does not have valid feature names", "ignore:X has feature")
@pytest.mark.parametrize("make", SELECTORS)
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
    ],
)
def test_scikit_learn_contract_on_names(make, check):
    check(make.__name__, make())


@pytest.mark.parametrize("make", SELECTORS)
def test_dataframes_keep_their_names(make, X):
    frame = pd.DataFrame(X).add_prefix("gene").rename(index="cell{}".format)
    selector = make()
    pd.testing.assert_frame_equal(selector.fit_transform(frame), frame.loc[:, selector.support_])
    assert selector.get_feature_names_out()[:10].tolist() == frame.columns[:10].tolist()


@pytest.mark.parametrize("make", SELECTORS)
@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_sparse_input_stays_sparse_and_selects_as_dense_does(make, kind, X):
    values = np.where(np.abs(X) > np.linspace(1, 0, 300) ** 4, X, 0)
    dense, selector = make().fit(values), make()
    selected = selector.fit_transform(kind(values))
    assert sparse.issparse(selected)
    np.testing.assert_allclose(selector.scores_, dense.scores_, rtol=1e-10)
    np.testing.assert_array_equal(selected.toarray(), dense.transform(values))


def test_transform_serves_lists_memory_maps_and_anndata(X, tmp_path):
    anndata = pytest.importorskip("anndata")
    selector = hd.DipScreen().fit(X)
    np.save(tmp_path / "x.npy", X)
    for given in X.tolist(), np.load(tmp_path / "x.npy", mmap_mode="r"):
        selected = selector.transform(given)
        assert type(selected) is np.ndarray
        np.testing.assert_array_equal(selected, X[:, :10])
    anndata.AnnData(X).write_h5ad(tmp_path / "x.h5ad")
    for backed in None, "r":
        cells = anndata.read_h5ad(tmp_path / "x.h5ad", backed=backed)
        selected = hd.DipScreen().fit_transform(cells)
        assert selected.var_names.tolist() == cells.var_names[:10].tolist()
        np.testing.assert_array_equal(selected.X, X[:, :10])


def test_a_dask_array_stays_lazy(X):
    array = pytest.importorskip("dask.array")
    selected = hd.DipScreen().fit_transform(array.from_array(X, chunks=(100, 70)))
    assert isinstance(selected, array.Array)
    np.testing.assert_array_equal(selected.compute(), X[:, :10])


@quiet
@pytest.mark.parametrize("make", SELECTORS)
def test_a_sparse_matrix_is_never_made_dense(make):
    counts = sparse.random_array((20_000, 1000), density=0.005, rng=0, format="csr")
    make().fit(counts[:, :30])
    tracemalloc.start()
    make(n_jobs=1).fit_transform(counts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(counts.shape) / 8


@pytest.mark.parametrize("make", SELECTORS)
def test_selectors_serve_ifpca_and_pipelines(make, X):
    classes = np.arange(300) < 150
    model = hd.IFPCA(screen=make(), random_state=0).fit(X)
    np.testing.assert_array_equal(model.support_, make().fit(X).get_support())
    assert adjusted_rand_score(classes, model.labels_) == 1
    pipeline = make_pipeline(make(), KMeans(2, n_init=3, random_state=0))
    assert adjusted_rand_score(classes, pipeline.fit_predict(X)) == 1


@pytest.mark.filterwarnings("ignore:.*owe that to tied values")
def test_selectors_agree_with_the_plain_functions(X):
    counts = np.round(X)
    np.testing.assert_array_equal(hd.COSCI().fit(counts).scores_, hd.cosci_scores(counts, "spread"))
    np.testing.assert_array_equal(hd.KSScreen().fit(X).support_, hd.IFPCA().fit(X).support_)
    for ties in "keep", "spread":
        fitted, test = hd.DipScreen(0.2, ties).fit(counts), hd.dip_test(counts, ties)
        np.testing.assert_array_equal(fitted.scores_, test.statistic)
        assert fitted.support_.tolist() == list(stats.false_discovery_control(test.pvalue) <= 0.2)


@pytest.mark.parametrize(
    "selector", [hd.COSCI(), hd.COSCI("fdr"), hd.COSCI("simulated"), hd.DipScreen()], ids=repr
)
def test_count_noise_is_left_and_count_mixtures_are_selected(selector):
    rng = np.random.default_rng(0)
    means = np.repeat([[0.1] * 5 + [2] * 5, [10] * 5 + [15] * 5], 500, axis=0)
    poisson = rng.poisson(np.repeat([0.1, 0.3, 0.7, 3, 20], 60), (1000, 300))
    rounded = np.round(rng.normal(0, np.repeat([0.4, 1, 3], 60), (1000, 180)))
    support = selector.fit(np.column_stack([rng.poisson(means), poisson, rounded])).support_
    assert support[:10].all()
    assert support[10:].sum() <= (5 if getattr(selector, "threshold", "") == "simulated" else 1)


@pytest.mark.filterwarnings("ignore:.*owe that to tied values")
def test_with_ties_kept_counts_pass_for_clusters():
    counts = np.random.default_rng(0).poisson(3, (1000, 30))
    assert hd.DipScreen(ties="keep").fit(counts).support_.all()


@quiet
@pytest.mark.parametrize("make", SELECTORS)
@pytest.mark.parametrize("rounded", [False, True])
def test_shifting_and_scaling_change_no_score(make, rounded, X):
    values, rng = np.round(X) if rounded else X, np.random.default_rng(1)
    moved = (values + rng.normal(0, 100, 300)) * 10 ** rng.uniform(-9, 9, 300)
    np.testing.assert_allclose(make().fit(moved).scores_, make().fit(values).scores_, rtol=1e-8)


@pytest.mark.parametrize("make", [hd.COSCI, hd.DipScreen])
@pytest.mark.filterwarnings("ignore:.*owe that to tied values")
def test_features_of_two_values_get_a_warning(make, X):
    frame = pd.DataFrame(X).add_prefix("gene").assign(sex=X[:, 0] > 3)
    with pytest.warns(hd.HdclustWarning, match=r"1 feature\(s\) take only two values.*is sex"):
        make().fit(frame)
    assert make(ties="keep").fit(frame).support_[-1]


@pytest.mark.parametrize(
    "selector", [hd.COSCI("fdr"), hd.KSScreen(threshold=9), hd.DipScreen()], ids=repr
)
def test_an_empty_selection_warns_and_transforms_to_no_columns(selector, X):
    with pytest.warns(hd.HdclustWarning, match="selected none of the 290 feature"):
        assert selector.fit_transform(X[:, 10:]).shape == (300, 0)
    assert sparse.issparse(selector.transform(sparse.csr_array(X[:, 10:])))


@quiet
@pytest.mark.parametrize("make", SELECTORS)
def test_too_few_samples_warn_and_keep_everything(make, X):
    with pytest.warns(hd.HdclustWarning, match="kept"):
        assert make().fit(X[:1]).support_.all()
    with pytest.warns(hd.HdclustWarning, match="kept"):
        support = make().fit(np.column_stack([X[:2], [7, 7]])).support_
    assert support.tolist() == [True] * 300 + [False]


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (hd.COSCI, {"threshold": "hc"}),
        (hd.COSCI, {"threshold": 0.6}),
        (hd.COSCI, {"null_share": 90}),
        (hd.COSCI, {"fdr": 0}),
        (hd.COSCI, {"ties": None}),
        (hd.COSCI, {"pairs": [0, 1]}),
        (hd.COSCI, {"candidates": [0, 1]}),
        (hd.COSCI, {"max_pair_values": "many"}),
        (hd.KSScreen, {"threshold": "fdr"}),
        (hd.KSScreen, {"normalize": "max"}),
        (hd.DipScreen, {"fdr": 5}),
    ],
)
def test_a_bad_option_is_named(make, options, X):
    with pytest.raises(hd.InputError, match=next(iter(options))):
        make(**options).fit(X)


@pytest.mark.parametrize(("n_features", "pairs"), [(30, False), (30, True), (12, True)])
def test_the_empirical_rule_gives_way_when_it_takes_plain_clusters_for_noise(n_features, pairs):
    X = np.random.default_rng(1).normal(size=(400, n_features))
    X[:200, :4] += 7
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hd.HdclustWarning)
        support = hd.COSCI(pairs=pairs).fit(X).get_support()
    assert support[:4].all()
    assert support[4:].mean() < 0.2
