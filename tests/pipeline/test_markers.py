import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import hdclust_gpu as hd
from bench.marker_designs import UNEQUAL, Case
from bench.markers import K_MEANS, PROVEN, rates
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


def deviates(test):
    return stats.norm.ppf(stats.t.cdf(test.statistic, test.df))


def test_scores_and_effects_are_those_of_the_means():
    X, groups = two_clear_groups()
    found, t = compared(X, groups), stats.ttest_ind(X[:50], X[50:]).statistic
    np.testing.assert_allclose(found.scores, t**2 / (t**2 + 78))
    np.testing.assert_allclose(found.effects[0], (X[:50].mean(0) - X[50:].mean(0)) / X.std(0))


def test_where_each_feature_has_its_own_spreads_it_is_welchs_test():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], [300, 30])
    half = rng.normal(size=(165, 200))
    X = np.stack([half, -half], axis=1).reshape(330, 200)  # No skew.
    X[300:] *= rng.lognormal(0, 1, 200)
    X[300:] += np.append(np.full(10, 200), rng.normal(0, 0.3, 190))
    welch = stats.ttest_ind(X[:300, 10:], X[300:, 10:], equal_var=False)
    z = compared(X, groups).z[0, 10:]
    assert np.median(np.abs(z / deviates(welch) - 1)) < 0.02
    assert np.median(np.abs(z / deviates(stats.ttest_ind(X[:300, 10:], X[300:, 10:])) - 1)) > 0.2


def test_in_batches_of_two_it_is_the_paired_test():
    rng, groups, pairs = np.random.default_rng(0), np.arange(40) // 20, np.arange(40) % 20
    X = rng.normal(size=(40, 200)) * (1 + groups[:, None]) + rng.normal(0, 5, (20, 200))[pairs]
    X[20:, :10] += 20
    z = compared(X, groups, batches=pairs).z[0, 10:]
    np.testing.assert_allclose(z, deviates(stats.ttest_rel(X[:20, 10:], X[20:, 10:])), atol=0.01)


@pytest.mark.parametrize("source", [K_MEANS, PROVEN])
@pytest.mark.parametrize("name", ["300 + 30, twice the spread", "Counts, a third of the depth"])
def test_a_small_noisy_group_keeps_the_rate(name, source):
    (case,) = (case for case in UNEQUAL if case.name.startswith(name))
    rate, power, rate_in_table = rates(case, 10, source)["Ours"].mean(axis=0)
    assert max(rate, rate_in_table) <= 0.07
    assert power > 0.5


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
    found = {name: runs.mean(axis=0) for name, runs in rates(case, 15, K_MEANS, peers=True).items()}
    assert found["Ours"][0] <= 0.05 + 0.015  # Two standard errors.
    assert found["Ours"][1] >= 0.9 * max(found[name][1] for name in found if "true groups" in name)


@pytest.mark.parametrize(
    ("case", "n_runs", "most"),
    [
        (Case("overlapping", False, (400, 400), 0.5, 0.25, 200), 10, 0.075),
        (Case("one population", False, (150,), 0.0, 0.3, 100), 30, 4 / 30),
    ],
    ids=["overlapping", "one population"],
)
def test_labels_that_follow_the_noise_fool_the_usual_test_but_not_ours(case, n_runs, most):
    tests = rates(case, n_runs, K_MEANS, peers=True)
    found = {name: runs[:, 0].mean() for name, runs in tests.items()}
    assert found["Ours"] <= most
    assert found["Wilcoxon"] > 2 * most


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


def test_one_cluster_has_an_empty_table(tmp_path):
    result = hd.discover(COUNTS[:, 90:], random_state=0)
    assert (result.features["qvalue"].dropna() == 1).all()
    assert pd.read_csv(result.save(tmp_path) / "markers.csv").empty


def test_one_population_cut_in_three_is_tested_and_has_no_marker():
    result = hd.discover(COUNTS[:, 90:], 3, method="ifpca", options={"n_sim": 20}, random_state=0)
    assert result.n_clusters == 3
    assert result.marker_table["pvalue"].min() < 0.05
    assert result.features["qvalue"].min() > 0.05


def test_groups_forced_on_a_search_that_saw_none_get_effects_and_p_values_of_1():
    result = hd.discover(COUNTS[:, 90:], 3, random_state=0)
    assert result.n_clusters == 3
    assert result.marker_table["effect"].max() > 0.5
    assert (result.marker_table["pvalue"] == 1).all()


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
