"""Batches, several files, the user's own embedding, and the names of cytometry's clusters."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest

import hdclust_gpu as hd
from hdclust_gpu.labels import adjusted_rand
from hdclust_gpu.pipeline.confounders import warn_of_confounding
from hdclust_gpu.report.methods import describe_methods
from tests.cli.test_commands import hdclust

pytestmark = pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")

RNG = np.random.default_rng(0)
TYPES, PLATES = np.arange(180) % 2, np.arange(180) // 60
X = RNG.normal(size=(180, 60)) + 3 * RNG.normal(size=(3, 60))[PLATES]
X[:, :10] += 4 * TYPES[:, None]
POINTS = RNG.normal(size=(180, 5)) + 6 * TYPES[:, None]
NAMES = [f"cell{i}" for i in range(180)]
TABLE = pd.DataFrame(X, NAMES).add_prefix("g")


def cautions(result):
    return " ".join(result.cautions)


def test_batch_only_warns_and_points_to_adjust_for_which_steers():
    warned = hd.discover(X, batch=PLATES, random_state=0)
    np.testing.assert_array_equal(warned.labels, hd.discover(X, random_state=0).labels)
    assert "--adjust-for" in cautions(warned)

    adjusted = hd.discover(X, adjust_for=PLATES, random_state=0)
    assert (adjusted_rand(TYPES, adjusted.subclusters), adjusted.cautions) == (1, ())
    assert adjusted.samples["batch"].tolist() == PLATES.tolist()
    assert adjusted.features["selected"][:10].all()
    assert adjusted.features["selected"][10:].sum() <= 2
    assert "3 batches" in describe_methods(adjusted)[0]


def test_other_batches_are_still_watched():
    result = hd.discover(X, batch=TYPES, adjust_for=PLATES, random_state=0)
    assert "follows the batch" in cautions(result)
    assert set(result.shares["by"]) == {"batch", "adjusted_for"}


def test_types_that_coincide_with_batches_are_said_to():
    result = hd.discover(POINTS, adjust_for=TYPES, random_state=0)
    assert "cannot be told apart" in cautions(result)
    assert not result.features["selected"].any()


def test_tumour_and_normal_adjusted_for_patient_are_tested_without_a_caution():
    rng, patients = np.random.default_rng(0), np.arange(60) // 2
    values = rng.normal(size=(60, 200)) + 2 * rng.normal(size=(30, 200))[patients]
    values[:, :30] += 3 * TYPES[:60, None]
    result = hd.discover(values, adjust_for=patients, random_state=0)
    assert (adjusted_rand(TYPES[:60], result.labels), result.cautions) == (1, ())
    assert "for lack of shared batches: clusters 0 and 1" in str(result)
    assert "Each of the 30 batches was centred" in describe_methods(result)[0]

    too_few = hd.discover(values[:8], adjust_for=patients[:8], random_state=0)
    assert (str(too_few)[:11], too_few.cautions) == ("Not tested:", ())


def test_a_pair_that_lies_in_one_group_draws_no_caution_but_a_large_batch_does():
    groups = np.r_[0, 0, TYPES[2:]]
    with warnings.catch_warnings(action="error"):
        warn_of_confounding(groups, (), np.arange(180) // 2)
    with pytest.warns(hd.HdclustWarning, match="In 1 of the 3 batches"):
        warn_of_confounding(np.where(PLATES, groups, 0), (), PLATES)


def test_a_type_in_one_batch_is_kept_and_called_confounded():
    lone = (PLATES == 0) & (TYPES == 1)
    values = np.random.default_rng(1).normal(size=(180, 60)) + 5 * np.outer(lone, np.arange(60) < 9)
    result = hd.discover(values, adjust_for=PLATES, random_state=0)
    assert adjusted_rand(lone, result.labels) == 1
    assert "confounded with the split" in cautions(result)


@pytest.mark.parametrize(
    ("batches", "caution"),
    [(np.where(np.arange(180) == 7, 9, PLATES), "batch of one sample"), (["a"] * 180, "one batch")],
)
def test_batches_that_leave_nothing_to_adjust_draw_a_caution(batches, caution):
    result = hd.discover(POINTS, adjust_for=batches, random_state=0)
    assert caution in cautions(result)
    assert adjusted_rand(TYPES, result.labels) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"adjust_for": [None, *PLATES[1:]]}, r"missing in 1 sample \(cell0\)"),
        ({"adjust_for": np.where(TYPES, np.nan, PLATES)}, "missing in 90 samples"),
        ({"adjust_for": NAMES}, "alone in their batch"),
        ({"adjust_for": PLATES[1:]}, "one value for each of the 180"),
        ({"embedding": POINTS[1:]}, "a row for each of the 180"),
        ({"embedding": POINTS.T}, r"shape is \(5, 180\)"),
        ({"embedding": POINTS[:, :0]}, "shape is"),
        ({"embedding": np.where(POINTS[3, 1] == POINTS, np.nan, POINTS)}, r"1 sample \(cell3\)"),
        ({"embedding": 0 * POINTS}, "at one point"),
        ({"embedding": pd.DataFrame(POINTS, NAMES).assign(kind="T")}, "real numbers only"),
        ({"embedding": pd.DataFrame(POINTS, NAMES).rename({"cell5": "x"})}, "cell5"),
        ({"embedding": "X_pca"}, "no embedding 'X_pca'"),
    ],
)
def test_batches_and_embeddings_that_do_not_fit_are_refused(settings, message):
    with pytest.raises(hd.InputError, match=message):
        hd.discover(TABLE, **settings)


def test_an_embedding_gives_the_clusters_and_the_matrix_the_markers():
    adata = anndata.AnnData(TABLE, obsm={"X_scVI": POINTS})
    result = hd.discover(adata, embedding="X_scVI", random_state=0)
    assert adjusted_rand(TYPES, result.labels) == 1
    assert set(result.features["score"].nlargest(10).index) == set(range(10))
    assert "p-values are those of the embedding" in cautions(result)
    assert "UMAP" not in cautions(result)

    by_name = hd.discover(TABLE, embedding=pd.DataFrame(POINTS[:, :2], NAMES)[::-1], random_state=0)
    np.testing.assert_array_equal(by_name.labels, result.labels)
    assert "UMAP" in cautions(by_name)


@pytest.mark.parametrize("where", ["X_pca", "points.csv", "points.npy"])
@pytest.mark.parametrize("command", ["run", "test --labels fine"])
def test_the_command_takes_an_embedding_by_key_or_file(command, where, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    obs = pd.DataFrame({"fine": np.arange(180) % 4}, NAMES)
    anndata.AnnData(TABLE, obs, obsm={"X_pca": POINTS}).write_h5ad("a.h5ad")
    pd.DataFrame(POINTS, NAMES).add_prefix("PC")[::-1].to_csv("points.csv")
    np.save("points.npy", POINTS)
    ran = hdclust(*command.split(), "a.h5ad", "--embedding", where, "-o", "out")
    assert ran.exit_code == 0, ran.stderr
    assert adjusted_rand(TYPES, hd.load_result("out").labels) == 1


def test_several_files_are_one_run_that_can_adjust_for_them(tmp_path):
    paths = [tmp_path / f"plate{plate}.csv" for plate in range(3)]
    for plate, path in enumerate(paths):
        TABLE[plate == PLATES].to_csv(path)
    assert "follows the file" in hdclust("run", *paths, "-o", tmp_path / "out").stderr
    ran = hdclust("run", *paths, "--adjust-for", "file", "-o", tmp_path / "out")
    assert (ran.exit_code, ran.stderr) == (0, "")
    assert "shares.csv" in ran.stdout
    result = hd.load_result(tmp_path / "out")
    assert adjusted_rand(TYPES, result.labels) == 1
    assert [file["name"] for file in result.record["input"]["files"]] == [p.name for p in paths]
    shares = pd.read_csv(tmp_path / "out" / "shares.csv")
    assert (shares["by"].tolist(), shares["share"].tolist()) == (["file"] * 6, [0.5] * 6)


def test_the_audit_merges_by_the_hierarchy_unless_sigclust_is_asked_for():
    given = np.array(["a", "b", "c", "d"])[np.arange(180) % 4]
    found = hd.audit_clusters(X, given, adjust_for=PLATES, random_state=0)
    assert adjusted_rand(TYPES, found.labels) == adjusted_rand(TYPES, found.subclusters) == 1
    root = found.nodes.iloc[0]
    assert {root["left"], root["right"]} == {("a", "c"), ("b", "d")}
    assert (root["verdict"], root["pvalue_adjusted"] < 0.05) == ("significant", True)
    by_sigclust = hd.audit_clusters(POINTS, given, n_sim=50, random_state=0)
    assert by_sigclust.nodes["decided_by"][0] == "replicates"
    assert set(by_sigclust.nodes) <= set(found.nodes)


def test_cytometry_gets_tested_clusters_with_readable_names():
    rng, kinds = np.random.default_rng(0), np.repeat([0, 1, 2], [500, 300, 60])
    levels = np.array([[9, 9, 0, 0], [9, 0, 9, 0], [0, 0, 0, 0]])
    events = pd.DataFrame(
        levels[kinds] + rng.normal(size=(860, 4)), columns=["CD3", "CD4", "CD8", "DNA"]
    )
    with warnings.catch_warnings(action="error"):
        result = hd.discover(events, random_state=0)
    assert (result.method, result.splits["verdict"][0]) == ("hierarchy", "significant")
    assert result.cluster_names == (
        "CD3 highest, CD4 highest, CD8 lowest",
        "CD3 highest, CD4 lowest, CD8 highest",
        "CD3 lowest, CD4 lowest, CD8 lowest",
    )
    assert result.samples["name"][859] == result.cluster_names[2]
    assert result.samples["confidence"].mean() > 0.99
    cut = hd.discover(events, 4, random_state=0)
    assert len(set(cut.cluster_names)) == 4
