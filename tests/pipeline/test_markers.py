import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import hdclust_gpu as hd
from bench.markers import Case, rates
from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.findings import qvalues
from hdclust_gpu.pipeline import drivers
from hdclust_gpu.pipeline.data import MethodResult
from hdclust_gpu.significance.markers import compare_groups

COUNTS, GROUPS = hd.datasets.make_counts((50, 40, 30), 500, 30, random_state=0)


def compared(X, groups, **settings):
    sets = np.eye(groups.max() + 1, dtype=bool)
    return compare_groups(as_matrix(X), groups, sets, open_engine("cpu", 1), **settings)


def two_clear_groups(seed=0):
    X, groups = np.random.default_rng(seed).normal(size=(80, 200)), np.arange(80) // 50
    X[:, :10] += 8 * groups[:, None]
    return X, groups


@pytest.fixture
def nested(monkeypatch):
    """A result whose cluster 0 holds the subclusters 0 and 2."""
    found = MethodResult((GROUPS == 1) * 1, GROUPS)
    monkeypatch.setattr(drivers, "run_hierarchy", lambda *_: found)
    adata = anndata.AnnData(sparse.csr_matrix(np.hstack([0 * COUNTS[:, :1], COUNTS])))
    adata.var_names = [f"g{j}" for j in range(-1, 500)]
    return adata, hd.discover(adata, batch=np.arange(120) % 2, key_added="hd", random_state=0)


def test_q_values_are_scipys():
    pvalues = np.random.default_rng(0).random((3, 50)).round(2) ** 3
    np.testing.assert_allclose(qvalues(pvalues), stats.false_discovery_control(pvalues, axis=1))


def test_between_clear_groups_it_is_students_test():
    X, groups = two_clear_groups()
    found, t = compared(X, groups), stats.ttest_ind(X[:50], X[50:])
    np.testing.assert_allclose(
        found.z[0, 10:], stats.norm.ppf(stats.t.cdf(t.statistic[10:], 78)), atol=0.08
    )
    np.testing.assert_allclose(found.scores, t.statistic**2 / (t.statistic**2 + 78))
    np.testing.assert_allclose(found.effects[0], (X[:50].mean(0) - X[50:].mean(0)) / X.std(0))


@pytest.mark.parametrize("change", [lambda X: 1e120 * X, lambda X: X + 1e9, sparse.csr_array])
def test_units_and_storage_change_nothing(change):
    X, groups = two_clear_groups()
    np.testing.assert_allclose(compared(change(X), groups).z, compared(X, groups).z, atol=2e-3)


@pytest.mark.parametrize(
    "case",
    [
        Case("Gaussian", False, (80, 80), 2.5, 0.3, 300),
        Case("counts", True, (80, 80, 40), 2.0, 0.2, 300),
    ],
    ids=lambda case: case.name,
)
def test_clear_clusters_with_shared_factors_keep_the_rate_and_the_power(case):
    found = {name: runs.mean(axis=0) for name, runs in rates(case, 15).items()}
    assert found["Ours"][0] <= 0.05 + 0.015  # Two standard errors.
    assert found["Ours"][1] >= 0.9 * max(found["Oracle F"][1], found["Oracle Wilcoxon"][1])


@pytest.mark.parametrize(
    ("case", "n_runs", "most"),
    [
        (Case("overlapping", False, (400, 400), 0.5, 0.25, 200), 10, 0.075),
        (Case("one population", False, (150,), 0.0, 0.3, 100), 30, 4 / 30),
    ],
    ids=["overlapping", "one population"],
)
def test_labels_that_follow_the_noise_fool_the_usual_test_but_not_ours(case, n_runs, most):
    found = {name: runs[:, 0].mean() for name, runs in rates(case, n_runs).items()}
    assert found["Ours"] <= most
    assert found["Naive Wilcoxon"] > 2 * most


def test_a_rare_feature_in_a_small_group_is_no_marker_by_chance():
    rng, groups = np.random.default_rng(0), (np.arange(1000) < 20) * 1
    X = (rng.random((1000, 1500)) < 0.01) * 1.0
    X[:20, :20] += 5
    assert np.abs(compared(sparse.csr_array(X), groups).z[1, 20:]).max() < 4


def test_within_batches_a_batch_effect_is_no_marker():
    X, groups = two_clear_groups()
    batches = np.where(np.arange(80) % 5 == 0, 1 - groups, groups)
    X[:, 10:30] += 6 * batches[:, None]
    plain, within = compared(X, groups), compared(X, groups, batches=batches)
    assert np.abs(plain.z[0, 10:30]).min() > 4 > np.abs(within.z[0, 10:]).max()
    assert np.abs(within.z[0, :10]).min() > 8
    design = np.column_stack([groups == 0, batches, 1 - batches])
    np.testing.assert_allclose(within.effects[0], np.linalg.lstsq(design, X)[0][0] / X.std(0))


def test_groups_that_are_the_batches_are_described_but_not_tested():
    X, groups = two_clear_groups()
    found = compared(X, groups, batches=groups)
    np.testing.assert_allclose(found.effects, compared(X, groups).effects)
    assert not found.z.any()


@pytest.mark.parametrize("n_groups", [2, 4, 5, 8])
def test_tiny_groups_get_effects_and_no_false_certainty(n_groups):
    X = np.random.default_rng(0).normal(size=(8, 30))
    found = compared(X, np.arange(8) % n_groups)
    assert np.isfinite(found.effects).all()
    assert np.abs(found.z).max() < 4


def test_the_demos_markers_have_the_highest_scores():
    features = hd.discover(hd.datasets.make_counts(random_state=0)[0], random_state=0).features
    assert set(features["score"].nlargest(120).index) == set(range(120))
    assert features["selected"].equals(features["qvalue"] <= 0.05)
    assert features["selected"][:120].all()
    assert features["selected"][120:].sum() <= 12


def test_one_population_has_no_marker(tmp_path):
    result = hd.discover(COUNTS[:, 90:], random_state=0)
    assert not result.features["selected"].any()
    assert pd.read_csv(result.save(tmp_path) / "markers.csv").empty


def test_the_table_has_every_feature_in_each_cluster_and_subcluster(nested, tmp_path):
    _, result = nested
    table, n_used = result.marker_table, (result.features["reason"] == "").sum()
    assert table.value_counts("level").tolist() == [3 * n_used, 2 * n_used]
    last = table[table["subcluster"] == 2].set_index("feature")
    assert set(last.index[:30]) == {f"g{j}" for j in range(60, 90)}
    assert (last["cluster"] == 0).all()
    assert last.loc["g95", "detected"] == pytest.approx((COUNTS[GROUPS == 2, 95] > 0).mean())
    assert last.loc["g95", "detected_rest"] == pytest.approx((COUNTS[GROUPS < 2, 95] > 0).mean())
    assert result.subcluster_markers.query("subcluster == 2")["feature"].isin(last.index[:30]).all()

    back = hd.load_result(result.save(tmp_path))
    pd.testing.assert_frame_equal(back.marker_table, table)
    written = pd.read_csv(tmp_path / "markers.csv")
    assert written["feature"].tolist() == table["feature"].tolist()
    np.testing.assert_allclose(written.iloc[:, 4:], table.iloc[:, 4:], rtol=1e-3)


def test_shares_count_each_group_in_each_batch(nested, tmp_path):
    _, result = nested
    shares = pd.read_csv(result.save(tmp_path) / "shares.csv")
    for level, labels in (("cluster", result.labels), ("subcluster", GROUPS)):
        found = shares[shares["level"] == level].pivot(index="name", columns=level, values="share")
        np.testing.assert_allclose(
            found, pd.crosstab(np.arange(120) % 2, labels, normalize="index")
        )
    hd.discover(COUNTS).save(tmp_path)
    assert not (tmp_path / "shares.csv").exists()


def test_scanpy_reads_and_draws_the_markers(nested, tmp_path):
    sc = pytest.importorskip("scanpy")
    nested[0].write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    ours = sc.get.rank_genes_groups_df(adata, "2", key="hd_subcluster").set_index("names")
    assert set(ours.index[:30]) == {f"g{j}" for j in range(60, 90)}
    plot = sc.pl.rank_genes_groups_dotplot(
        adata, key="hd", n_genes=2, dendrogram=False, return_fig=True
    )
    assert (
        list(plot.var_names[2:]) == nested[1].markers.query("cluster == 1")["feature"][:2].tolist()
    )

    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.tl.rank_genes_groups(adata, "hd_subcluster")
    theirs = sc.get.rank_genes_groups_df(adata, "2").set_index("names").loc[ours.index[:400]]
    np.testing.assert_allclose(ours["logfoldchanges"][:400], theirs["logfoldchanges"], atol=1e-3)
