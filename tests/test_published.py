"""`published=True` gives each paper's method, judged by its formulas or its authors' outputs."""

import json

import numpy as np
import pytest
from scipy import stats
from scipy.cluster import hierarchy

import hdclust_gpu as hd
from hdclust_gpu.backend import stream
from hdclust_gpu.clustering.scamp.taut_string import string_cuts
from hdclust_gpu.significance import shc
from tests.naive import scamp, screening, significance, spc

pytestmark = pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")


def test_cosci_selects_what_its_authors_package_does(shared, microarray):
    reference = json.loads((shared / "reference" / "cosci.json").read_text())["srbct"]
    selector = hd.COSCI(published=True).fit(microarray("srbct")[0])
    assert selector.get_support(indices=True).tolist() == reference["selected_90"]


def test_cosci_keeps_ties():
    X = np.random.default_rng(0).poisson(2, (80, 5))
    expected = [screening.cosci_score(x) for x in X.T]
    np.testing.assert_allclose(hd.COSCI(0.1, published=True).fit(X).scores_, expected)
    assert not np.allclose(hd.COSCI(0.1).fit(X).scores_, expected)


def test_cosci_projects_pairs_in_their_own_units():
    X = hd.datasets.make_cosci_experiment("V", 300, random_state=0)[0][:, :2] * [1, 2]
    angles = 2 * np.pi * np.arange(20) / 20
    best = max(screening.cosci_score(X @ [np.cos(a), np.sin(a)], float) for a in angles)
    assert hd.COSCI(0.1, pairs=True, published=True).fit(X).scores_.max() == pytest.approx(best)


def test_ifpca_is_the_papers_by_default(microarray):
    X = microarray("leukemia")[0]
    fit = hd.IFPCA(published=True, random_state=0).fit(X)
    assert fit.support_.sum() == hd.KSScreen(published=True).fit(X).support_.sum()
    assert abs(fit.support_.sum() - 213) <= 5  # The count in the paper.
    np.testing.assert_array_equal(fit.labels_, hd.IFPCA(random_state=0).fit_predict(X))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (hd.KSScreen(), "no threshold"),
        (hd.IFPCA(threshold=99), "No feature passed"),
        (hd.IFPCA(screen=hd.COSCI()), "KS score"),
        (hd.COSCI("fdr"), "not in the paper"),
        (hd.ISSPC(covariance="full"), "published=False"),
    ],
)
def test_what_the_paper_lacks_is_refused(estimator, message):
    with pytest.raises(hd.InputError, match=message):
        estimator.set_params(published=True).fit(np.random.default_rng(0).normal(size=(30, 1)))


def test_sigclust_has_the_spectrum_of_its_authors_package(shared, microarray):
    X, classes = microarray("srbct")
    expected = json.loads((shared / "reference" / "sigclust.json").read_text())["srbct"]["soft"]
    result = hd.sigclust(X[classes <= 1], n_sim=1, published=True)
    np.testing.assert_allclose(result.eigenvalues[:5], expected["top_eigenvalues"], rtol=1e-5)


def test_sigclust_counts_constant_features_and_its_additions_switch_singly():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 200)) + 2 * rng.normal(size=(60, 1)) + rng.normal(size=200)
    X[:, :20] = 0

    def noise(**options):
        return hd.sigclust(X, n_sim=1, **options).noise_variance

    def formula(values):
        return pytest.approx(stats.median_abs_deviation(values, axis=None, scale="normal") ** 2)

    assert noise(published=True) == formula(X)
    assert noise(center=False) == formula(X[:, 20:])
    assert noise(guard=False) == formula((X - X.mean(axis=0))[:, 20:])


@pytest.mark.parametrize(("linkage", "metric"), [("ward", "euclidean"), ("complete", "cityblock")])
def test_shc_simulates_every_replicate_with_the_datas_own_linkage(linkage, metric, monkeypatch):
    monkeypatch.setattr(shc, "MAX_TESTED", 10)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 40)) * np.sqrt([9] + [1] * 39)
    options = {"covariance": "hard", "n_sim": 600, "published": True}
    root = hd.SHC(1e-9, linkage, metric, **options, random_state=0).fit(X).nodes_.iloc[-1]

    def index(points):
        tree = hierarchy.linkage(points, linkage, metric)
        return significance.cluster_index(points, hierarchy.fcluster(tree, 2, "maxclust"))

    noise = stats.median_abs_deviation(X, axis=None, scale="normal") ** 2
    scales = np.sqrt(np.maximum(np.linalg.eigvalsh(np.cov(X.T)), noise))
    null = [index(rng.normal(size=X.shape) * scales) for _ in range(600)]
    assert (root["n_tested"], root["decided_by"]) == (20, "normal fit")
    assert root["statistic"] == pytest.approx(index(X))
    z = (index(X) - np.mean(null)) / np.std(null)
    assert stats.norm.ppf(root["pvalue"]) == pytest.approx(z, abs=0.2)


def test_the_audit_uses_the_published_null():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 100)) * np.sqrt([60] + [1] * 99) + rng.normal(0, 0.5, 100)
    sides, options = X[:, 0] > X[:, 0].mean(), {"covariance": "hard", "random_state": 0}
    root = hd.audit_clusters(X, sides, **options, published=True).nodes.iloc[0]
    pvalues = [hd.sigclust(X, sides, **options, published=p).pvalue_normal for p in (True, False)]
    published, ours = stats.norm.ppf(pvalues)
    assert stats.norm.ppf(root["pvalue"]) == pytest.approx(published, abs=0.3)
    assert published < ours - 0.6


def test_scamp_cuts_an_antimode_at_its_mean():
    rng, ends = np.random.default_rng(0), np.empty(9, np.int64)
    x = np.sort(rng.normal(np.repeat([0, 4, 8], 150)))
    expected = scamp.string_cuts(x, published=True)
    assert ends[: string_cuts(x, ends, True)].tolist() == expected != scamp.string_cuts(x)


@pytest.mark.parametrize(("size", "n_clusters"), [(79, 4), (80, 5)])
def test_scamp_turns_to_the_string_at_400_values(size, n_clusters):
    x = np.random.default_rng(0).normal(np.repeat(20.0 * np.arange(5), size))[:, None]
    assert hd.SCAMP(n_iter=1, published=True, random_state=0).fit(x).n_clusters_ == n_clusters
    assert hd.SCAMP(n_iter=1, random_state=0).fit(x).n_clusters_ == 4


def tight_cores(X, rows):
    """Lines 5 to 11 of ISSPC's Algorithm 1, with the naive test of variances."""
    path = hd.SPC(published=True).fit(X[rows]).path_.labels
    labels = path[path.max(axis=1).argmax()]
    clusters = [rows[labels == k] for k in range(labels.max() + 1)]
    return [core for core in clusters if spc.tight_features(X[core], X, 0.01) >= X.shape[1] // 2]


def as_sets(labels):
    return {frozenset(np.flatnonzero(labels == k)) for k in range(labels.max() + 1)}


def test_spc_takes_the_first_solution_with_the_most_clusters():
    X = hd.datasets.make_noisy_clusters(300, noise=0.2, random_state=0)[0]
    expected = set(map(frozenset, tight_cores(X, np.arange(300))))
    assert as_sets(hd.SPC(published=True).fit_predict(X)) == expected
    assert as_sets(hd.SPC().fit_predict(X)) != expected != set()


def test_isspc_is_algorithm_1():
    X = hd.datasets.make_noisy_clusters(500, noise=0.2, random_state=0)[0]
    X[0, 0] = 150  # Not set aside: it widens the background.
    rng, pool, expected = stream(3), np.arange(500), set()
    while len(pool) >= 80:
        drawn = rng.choice(len(pool), 80, replace=False)
        if not (cores := tight_cores(X, pool[drawn])):
            break
        rest = np.delete(pool, drawn)
        rng.shuffle(rest)
        labels = spc.sequential(X, cores, rest)
        expected |= {frozenset([*core, *rest[labels == k]]) for k, core in enumerate(cores)}
        pool = np.setdiff1d(pool, [row for cluster in expected for row in cluster])
    found = hd.ISSPC(subsample_size=80, published=True, random_state=3).fit_predict(X)
    assert as_sets(found) == expected
    assert len(expected) >= 8
