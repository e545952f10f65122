import json

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import hdclust_gpu as hd
from hdclust_gpu.pipeline.confounders import Tally

COUNTS, GROUPS = hd.datasets.make_counts((50, 40, 30), 500, 30, random_state=0)


def blobs(n_samples=900, n_features=12):
    rng = np.random.default_rng(0)
    groups = np.arange(n_samples) % 3
    return 10 * (np.arange(n_features) % 3 == groups[:, None]) + rng.normal(
        size=(n_samples, n_features)
    ), groups


@pytest.mark.parametrize(("method", "n_clusters"), [("auto", 3), ("auto", None), ("shc", None)])
def test_wide_counts_give_their_groups_markers_and_tests(method, n_clusters):
    X = np.hstack([np.zeros((120, 1)), COUNTS])
    result = hd.discover(X, n_clusters, method=method, known=GROUPS, random_state=0)
    np.testing.assert_array_equal(result.labels, GROUPS)
    assert result.record["agreement"] == {"ari": 1.0, "n_compared": 120}
    assert result.features.loc[0, ["score", "selected", "reason"]].tolist() == [
        0,
        False,
        "constant",
    ]
    assert ((result.markers["feature"].astype(int) - 1) // 30 == result.markers["cluster"]).all()
    made = result.splits.query("verdict == 'significant'")
    assert len(made) == 2
    assert (made["pvalue"] <= made["cutoff"]).all()
    assert all(1 <= int(name) <= 90 for names in made["features"] for name in names)


@pytest.mark.parametrize("method", ["scamp", "spc", "isspc"])
def test_tall_data_gives_its_groups(method):
    X, groups = blobs()
    result = hd.discover(X, method=method, random_state=0)
    assert result.method == method
    assert adjusted_rand_score(groups, result.labels) > 0.95
    assert ("name" in result.samples) == (method == "scamp")


@pytest.mark.parametrize(("method", "n_clusters"), [("ifpca", 3), ("cosci", 3), ("scamp", None)])
def test_wide_data_is_screened_down_to_its_markers(method, n_clusters):
    X, groups = blobs(300, 30)
    X = np.hstack([X, np.random.default_rng(1).normal(size=(300, 970))])
    result = hd.discover(X, n_clusters, method=method, random_state=0)
    assert adjusted_rand_score(groups, result.labels) > 0.95
    assert result.features["selected"][:30].sum() >= 25
    assert result.features["selected"][30:].mean() < 0.1


@pytest.mark.parametrize("n_levels", [5, 10**9])
def test_tall_flat_noise_is_tested_rather_than_cut_up(n_levels):
    result = hd.discover(np.random.default_rng(0).integers(0, n_levels, (600, 8)), random_state=0)
    assert (result.method, result.n_clusters) == ("hierarchy", 1)


def test_counts_fall_back_on_all_features_unless_ifpca_was_named():
    chosen = hd.discover(COUNTS, 3, options={"n_sim": 200}, random_state=0)
    assert (chosen.method, chosen.features["selected"].sum() > 450) == ("ifpca", True)
    named = hd.discover(COUNTS, 3, method="ifpca", random_state=0)
    assert named.features["selected"].sum() < 250
    assert named.splits["verdict"].tolist() == ["not significant"] * 2


def test_clusters_forced_on_noise_are_not_supported():
    result = hd.discover(np.random.default_rng(0).normal(size=(60, 400)), 3, random_state=0)
    assert result.n_clusters == 3
    assert result.splits["verdict"].tolist() == ["not significant"] * 2


def test_clusters_that_follow_depth_or_batch_draw_a_warning():
    rng = np.random.default_rng(0)
    deep = np.arange(100) < 50
    X = rng.poisson(np.where(deep, 8, 1)[:, None] * rng.lognormal(-1, 1, 400))
    with pytest.warns(hd.HdclustWarning, match="follows"):
        result = hd.discover(X, 2, batch=np.where(deep, "May", "June"), random_state=0)
    assert [name in " ".join(result.cautions) for name in ("sequencing depth", "batch")] == [
        True
    ] * 2


@pytest.mark.parametrize("level", [0.3, 400])
def test_depth_is_watched_in_integers_that_are_not_taken_for_counts(level):
    X = np.random.default_rng(0).poisson(level * np.repeat([1, 4], 30)[:, None], (60, 400))
    with pytest.warns(hd.HdclustWarning, match="sequencing depth.*, which the transform"):
        hd.discover(X, 2, random_state=0)


@pytest.mark.parametrize("n_batches", [2, 10, 120])
def test_unrelated_nuisances_draw_none(n_batches):
    rng = np.random.default_rng(0)
    for _ in range(30):
        for values, ordered in (rng.random(120), True), (rng.permutation(120) % n_batches, False):
            tally = Tally.of(GROUPS, values, 3, ordered)
            assert not any(tally.follows([g], {0, 1, 2} - {g}, 0.01 / 3) for g in range(3))


def test_anndata_is_annotated_on_request_only_and_can_be_saved(tmp_path):
    adata = anndata.AnnData(sparse.csr_matrix(COUNTS))
    adata.obs["type"] = pd.Categorical(np.array(list("abc"))[GROUPS])
    hd.discover(adata, 3, random_state=0)
    assert (list(adata.obs), list(adata.var), list(adata.uns)) == (["type"], [], [])
    result = hd.discover(adata, 3, known="type", key_added="hd", random_state=0)
    adata.write_h5ad(tmp_path / "a.h5ad")
    back = anndata.read_h5ad(tmp_path / "a.h5ad")
    assert back.obs["hd"].astype(int).tolist() == GROUPS.tolist()
    assert back.var["hd_selected"].tolist() == result.features["selected"].tolist()
    assert len(back.uns["hd"]["splits"]) == 2
    np.testing.assert_array_equal(back.X.toarray(), COUNTS)
    with pytest.raises(hd.InputError, match="another order"):
        result.annotate(adata[::-1].copy())
    with pytest.raises(hd.InputError, match="other features"):
        result.annotate(adata[:, ::-1].copy())


def test_known_classes_in_a_series_are_matched_by_name():
    table = pd.DataFrame(COUNTS).rename(index="cell{}".format)
    known = pd.Series(GROUPS, table.index)[::-1]
    assert hd.discover(table, 3, known=known, random_state=0).record["agreement"]["ari"] == 1


@pytest.mark.parametrize("method", ["rotation", "scamp", "isspc"])
def test_a_saved_result_loads_back_whole(method, tmp_path):
    X, groups = blobs(300)
    names = ["=1+1", "<script>", "'@x", "a\nb", "001", "NA", "é\udc80", *"vwxyz"]
    known = np.where(groups == 0, None, groups.astype(str))
    result = hd.discover(
        pd.DataFrame(X, columns=pd.Index(names, dtype=object)),
        method=method,
        known=known,
        random_state=0,
    )
    back = hd.load_result(result.save(tmp_path))
    for table in ("samples", "features", "splits", "markers"):
        pd.testing.assert_frame_equal(
            getattr(back, table), getattr(result, table), check_dtype=False
        )
    assert repr(back) == repr(result)
    np.testing.assert_allclose(back.sketch.values, result.sketch.values, atol=1e-3)
    first = (tmp_path / "result.json").read_bytes()
    back.save(tmp_path)
    assert (tmp_path / "result.json").read_bytes() == first
    assert json.loads(first, parse_constant=pytest.fail)["features"]["feature"] == names
    written = pd.read_csv(tmp_path / "features.csv", dtype=str, keep_default_na=False)["feature"]
    assert written[:6].tolist() == ["'=1+1", "<script>", "''@x", "a\nb", "001", "NA"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot be read"),
        ("{", "damaged"),
        ("[]", "damaged"),
        ('{"format_version": 9}', "format 9"),
    ],
)
def test_what_is_no_result_is_refused(text, message, tmp_path):
    if text is not None:
        (tmp_path / "result.json").write_text(text)
    with pytest.raises(hd.InputError, match=message):
        hd.load_result(tmp_path)


@pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")
@pytest.mark.parametrize("method", ["auto", "scamp", "spc", "shc"])
@pytest.mark.parametrize("shape", [(3, 1), (4, 300)])
def test_tiny_data_has_no_split(method, shape):
    result = hd.discover(np.random.default_rng(0).normal(size=shape), method=method, random_state=0)
    assert result.n_clusters <= 1
    assert len(result.samples) == shape[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_clusters": 121}, "only 120 sample"),
        ({"n_clusters": 0}, "at least 1"),
        ({"method": "ifpca"}, "needs the number of clusters"),
        ({"method": "scamp", "n_clusters": 2}, "finds the number of clusters itself"),
        (
            {"method": "shc", "options": {"link": "ward"}},
            "no option 'link'. Its options are .*linkage",
        ),
        ({"alpha": 5}, "alpha must be"),
        ({"known": [1, 2]}, "one value for each of the 120"),
        ({"known": [None] * 120}, "Every value of known is missing"),
        ({"batch": "plate"}, "names an annotation"),
        ({"key_added": "hd"}, "writes into an AnnData"),
    ],
)
def test_bad_requests_are_named(settings, message):
    with pytest.raises(hd.InputError, match=message):
        hd.discover(COUNTS, **settings)
