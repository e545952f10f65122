"""The whole GPU path of every public function gives the CPU's answer, in law for simulations."""

import functools
import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import hdclust_gpu as hd
from hdclust_gpu.backend import Engine, as_matrix, linalg, open_engine
from hdclust_gpu.backend.base import on_device, to_host
from hdclust_gpu.backend.linalg import group_means
from hdclust_gpu.backend.matrix.disk import DiskMatrix, write_lines
from hdclust_gpu.significance.markers import compare_groups, contrast, moments
from tests.gpu.samples import CLASSES, FORMS, NOISY, SPARSE, TALL, WIDE

pytestmark = pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")


def fitted(estimator, *attributes, method=None):
    """Return a call that fits a clone of `estimator`, and gives its attributes and predictions."""

    def call(X, backend):
        model = type(estimator)(**estimator.get_params(deep=False)).set_params(backend=backend)
        seeded = {"random_state": 0} if "random_state" in model.get_params() else {}
        model.set_params(n_jobs=1, **seeded).fit(X)
        assert b"cupy" not in pickle.dumps(model), "A fitted model must load without a GPU"
        found = [getattr(model, attribute) for attribute in attributes]
        if method == "transform":
            kept = model.transform(X)
            assert on_device(kept) == on_device(X)
            return [*found, kept.toarray() if sparse.issparse(kept) else to_host(kept)]
        return [*found, model.predict(X)] if method == "predict" else found

    return call


def fields(function, *names, **options):
    def call(X, backend):
        result = function(X, backend=backend, n_jobs=1, **options)
        return [getattr(result, name) for name in names] if names else [result]

    return call


def selector(estimator):
    return fitted(estimator, "scores_", "threshold_", method="transform")


def ifpca(**options):
    return fitted(hd.IFPCA(**options), "labels_", "support_", "embedding_", method="predict")


def sigclust(**options):
    names = "statistic", "pvalue", "eigenvalues", "noise_variance", "labels"
    return fields(hd.sigclust, *names, n_sim=9, random_state=0, **options)


#: Each name is a public one, then a case.
CALLS = {
    "cosci_scores": (WIDE, fields(hd.cosci_scores)),
    "cosci_scores spread": (TALL, fields(hd.cosci_scores, ties="spread")),
    "cosci_scores with zeros": (SPARSE, fields(hd.cosci_scores)),
    "ks_scores": (WIDE, fields(hd.ks_scores)),
    "ks_scores with zeros": (SPARSE, fields(hd.ks_scores)),
    "dip_test with zeros": (SPARSE, fields(hd.dip_test, "statistic", ties="spread")),
    "dip_test": (WIDE, fields(hd.dip_test, "statistic", "pvalue")),
    "dip_test spread": (TALL, fields(hd.dip_test, "statistic", "pvalue", ties="spread")),
    "COSCI": (WIDE, selector(hd.COSCI())),
    "COSCI kept": (TALL, selector(hd.COSCI("fdr", ties="keep"))),
    "COSCI pairs": (TALL[:60], selector(hd.COSCI(0.3, pairs=True, candidates=[0, 3, 4]))),
    "KSScreen": (WIDE, selector(hd.KSScreen())),
    "DipScreen": (TALL, selector(hd.DipScreen())),
    "IFPCA": (WIDE, ifpca()),
    "IFPCA wide": (WIDE, ifpca(threshold=0.0)),
    "IFPCA kmeans": (TALL, ifpca(n_clusters=3, clusterer="kmeans", threshold=1.5)),
    "IFPCA hierarchical": (WIDE, ifpca(clusterer="hierarchical")),
    "IFPCA screen": (WIDE, ifpca(screen=hd.DipScreen())),
    "sigclust": (WIDE, sigclust()),
    "sigclust tall": (WIDE[:, :6], sigclust()),
    "sigclust labels": (WIDE, sigclust(labels=CLASSES, covariance="hard")),
    "sigclust weighted": (WIDE, sigclust(weight=0.5)),
    "sigclust weighted tall": (WIDE[:, :6], sigclust(weight=0.5)),
    "sigclust kmeans": (WIDE, sigclust(optimizer="kmeans")),
    "SHC": (WIDE, fitted(hd.SHC(n_sim=40, min_size=25), "labels_", "linkage_")),
    "audit_clusters": (
        WIDE,
        fields(hd.audit_clusters, "labels", labels=np.arange(40) % 4, n_sim=40, random_state=0),
    ),
    "SCAMP": (TALL, fitted(hd.SCAMP(n_iter=2), "labels_", "confidence_")),
    "SPC": (NOISY, fitted(hd.SPC(), "labels_", method="predict")),
    "ISSPC": (NOISY, fitted(hd.ISSPC(assign_noise=True), "labels_", method="predict")),
    "ISSPC full": (TALL[:90, :3], fitted(hd.ISSPC(covariance="full"), "labels_", method="predict")),
}


@functools.cache
def on_cpu(name):
    X, call = CALLS[name]
    return call(X, "cpu")


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert not on_device(ours), "Results belong on the host"
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", CALLS)
def test_the_gpu_gives_the_cpus_answer(gpu, name, form):
    X, call = CALLS[name]
    given = FORMS[form](gpu, X)
    assert_same(call(given, "gpu"), on_cpu(name))
    if form == "device":
        assert_allclose(given.get(), X, rtol=0, err_msg="The input was changed")


@pytest.mark.parametrize("name", [name for name in CALLS if " " not in name])
def test_the_cpu_accepts_device_input(gpu, name):
    X, call = CALLS[name]
    assert_same(call(gpu.asarray(X), "cpu"), on_cpu(name))


@pytest.mark.usefixtures("gpu", "without_cuml")
@pytest.mark.parametrize("name", ["IFPCA", "IFPCA kmeans", "sigclust kmeans"])
def test_everything_works_without_cuml(name):
    X, call = CALLS[name]
    assert_same(call(X, "gpu"), on_cpu(name))


@pytest.mark.parametrize("name", CALLS)
def test_data_larger_than_the_device_gives_the_same_answer(ledger, name):
    X, call = CALLS[name]
    ledger.limit = X.nbytes - 1
    assert_same(call(X, "gpu"), on_cpu(name))


@pytest.mark.parametrize("route", ["Gram matrix by blocks", "iteration", "iteration in memory"])
def test_the_routes_of_large_decompositions(gpu, monkeypatch, route):
    X, call = CALLS["IFPCA wide"]
    expected = on_cpu("IFPCA wide")
    monkeypatch.setattr(Engine, "holds", lambda self, matrix: "memory" in route)
    if "iteration" in route:
        monkeypatch.setattr(linalg, "_DIRECT_ORDER", 10)
    for ours, theirs in zip(call(X, "gpu"), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize("n_clusters", [3, 100])
def test_the_means_of_few_and_of_many_clusters(gpu, n_clusters):
    labels = np.arange(len(TALL)) % (n_clusters + 1) - 1
    ours, theirs = (
        group_means(as_matrix(TALL), labels, open_engine(name)) for name in ("gpu", "cpu")
    )
    assert_same(ours, theirs)


@pytest.mark.parametrize("scale", [2.0**-700, 2.0**700])
def test_ifpca_where_squares_leave_the_range_of_doubles(gpu, scale):
    model = hd.IFPCA(backend="gpu", random_state=0).fit(scale * WIDE)
    assert_same([model.labels_, model.support_, model.embedding_], on_cpu("IFPCA")[:3])


def test_a_matrix_on_disk_streams_to_the_gpu(gpu, tmp_path):
    stored = DiskMatrix(
        WIDE.shape,
        None,
        lambda by: write_lines([WIDE if by == "samples" else WIDE.T], True, tmp_path / by),
    )
    assert_same(CALLS["IFPCA"][1](stored, "gpu"), on_cpu("IFPCA"))


def test_every_public_name_with_a_backend_is_tried():
    members = {name: getattr(hd, name) for name in hd.__all__}
    with_backend = {
        name
        for name, member in members.items()
        if (inspect.isfunction(member) or hasattr(member, "fit"))
        and "backend" in inspect.signature(member).parameters
    }
    in_test_pipeline = {"discover", "HDClust"}
    assert with_backend == {name.split()[0] for name in CALLS} | in_test_pipeline


def test_vectors_and_labels_may_be_on_the_device(gpu):
    x, labels = gpu.asarray(TALL[:, 0]), gpu.asarray(CLASSES, np.int64)
    assert hd.dip_test(x).statistic == pytest.approx(
        hd.dip_test(TALL[:, 0], backend="cpu").statistic
    )
    assert_allclose(hd.cut_points(x), hd.cut_points(TALL[:, 0]))
    assert_allclose(hd.sigclust(WIDE, labels, n_sim=2).labels, CLASSES)


@pytest.mark.parametrize("name", [name for name in CALLS if " " not in name])
def test_a_missing_value_on_the_device_is_found(gpu, name):
    X, call = CALLS[name]
    holed = X.copy()
    holed[7, 2] = np.nan
    with pytest.raises(hd.InputError, match=r"1 missing value.*row 7, column 2"):
        call(gpu.asarray(holed), "gpu")


@pytest.mark.parametrize(
    ("eigenvalues", "options"),
    [
        ([9.0, *[1.0] * 60], {}),  # Bartlett's triangle and Gram matrices.
        ([4.0, 2.0, 1.0], {}),  # Coordinates.
        ([4.0, 2.0, 1.0], {"weight": 0.5}),
    ],
)
def test_sigclusts_null_has_the_cpus_law(gpu, eigenvalues, options):
    X = np.random.default_rng(0).normal(size=(12, len(eigenvalues)))
    ours, theirs = (
        hd.sigclust(X, covariance=eigenvalues, n_sim=n_sim, backend=name, random_state=0, **options)
        for name, n_sim in (("gpu", 600), ("cpu", 5000))
    )
    assert stats.ks_2samp(ours.null_distribution, theirs.null_distribution).pvalue > 0.005


@pytest.mark.parametrize("score", [hd.cosci_scores, hd.ks_scores])
def test_scores_of_values_near_the_largest_float(gpu, score):
    X = np.random.default_rng(0).normal(size=(200, 5))
    assert_allclose(score(1e307 * X, backend="gpu"), score(X, backend="cpu"), rtol=1e-9)


@pytest.mark.parametrize("most_sums", [moments._MOST_SUMS, 500], ids=["at once", "in parts"])
def test_markers_of_counts_within_batches(gpu, monkeypatch, most_sums):
    monkeypatch.setattr(moments, "_MOST_SUMS", most_sums)
    monkeypatch.setattr(contrast, "_POOL", 60)
    X, groups = hd.datasets.make_counts((40, 25, 10), 120, 8, random_state=0)
    matrix, sets = as_matrix(sparse.csr_array(np.log1p(X))), np.eye(3, dtype=bool)
    ours, theirs = (
        compare_groups(matrix, groups, sets, engine, batches=np.arange(75) % 3, counts=True)
        for engine in map(open_engine, ("gpu", "cpu"))
    )
    assert np.abs(theirs.z).max() > 5
    assert_allclose(ours.effects, theirs.effects, atol=1e-9)
    assert_allclose(ours.z, theirs.z, atol=0.01)
