import errno
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hdclust_gpu as hd
from hdclust_gpu.cli import app

COUNTS, GROUPS = hd.datasets.make_counts((30, 20, 15), 400, 30, random_state=0)
FILES = ["clusters.csv", "features.csv", "labels.csv", "markers.csv", "report.html", "result.json"]


def hdclust(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(COUNTS).rename(index="cell{}".format, columns="g{}".format)
    frame = frame.rename(index={"cell0": "=1+1", "cell1": "[red]\x1b[2J"})
    frame.assign(kind=GROUPS, finer=2 * GROUPS + np.arange(65) % 2).to_csv("cells.csv")
    return "cells.csv", "--exclude", "finer", "--labels", "kind"


def test_run_says_what_it_did_and_writes_its_files(table, tmp_path):
    ran = hdclust("run", *table, "-k", 3, "-o", "new/out")
    assert ran.exit_code == 0
    assert ran.stdout.startswith("Read cells.csv: 65 samples x 400 features")
    assert "[red]\\x1b[2J" in ran.stdout
    out = tmp_path / "new" / "out"
    assert sorted(path.name for path in out.iterdir()) == FILES
    labels = pd.read_csv(out / "labels.csv")
    assert (list(labels)[:2], labels["sample"][0]) == (["sample", "cluster"], "'=1+1")
    assert labels["cluster"].tolist() == GROUPS.tolist()
    assert list(pd.read_csv(out / "features.csv"))[:4] == ["feature", "score", "selected", "reason"]
    stored = json.loads((out / "result.json").read_text())
    head = [
        stored[name] for name in ("format_version", "n_samples", "n_features", "n_clusters", "seed")
    ]
    assert head == [3, 65, 400, 3, 0]
    assert (stored["transform"]["kind"], len(stored["input"]["sha256"])) == ("log-counts", 64)
    assert [split["verdict"] for split in stored["splits"]] == ["significant"] * 2

    first = contents(out)
    assert hdclust("run", *table, "-k", 3, "-o", out, "--jobs", 1).exit_code == 0
    assert contents(out) == first


@pytest.mark.parametrize("method", ["ks", "cosci", "dip"])
def test_screen_selects_markers_among_counts_or_says_that_it_cannot(method, tmp_path):
    np.save(tmp_path / "X.npy", hd.datasets.make_counts((200, 200), 400, 15, random_state=0)[0])
    ran = hdclust("screen", tmp_path / "X.npy", "--method", method, "-o", tmp_path / "out")
    assert ran.exit_code == 0
    selected = pd.read_csv(tmp_path / "out" / "features.csv")["selected"]
    if method == "ks":
        assert "highest for rarely seen features" in ran.stderr
    else:
        assert selected[:30].sum() >= 15
        assert selected[30:].sum() <= 5


def test_test_merges_clusters_that_are_not_real(table):
    assert (
        hdclust(
            "test", "cells.csv", "--labels", "finer", "--exclude", "kind", "-o", "out"
        ).exit_code
        == 0
    )
    assert pd.read_csv("out/labels.csv")["cluster"].tolist() == GROUPS.tolist()


def test_noise_samples_get_their_nearest_cluster_on_request(tmp_path):
    np.save(tmp_path / "X.npy", hd.datasets.make_noisy_clusters(3000, random_state=0)[0])
    common = (
        "run",
        tmp_path / "X.npy",
        "--samples",
        "rows",
        "--method",
        "isspc",
        "-o",
        tmp_path / "out",
    )
    assert "noise" in hdclust(*common, "--assign-noise", "--option", "subsample_size=400").stdout
    labels = pd.read_csv(tmp_path / "out" / "labels.csv")
    assert (labels["cluster"].min(), labels["cluster"].max()) == (0, 9)
    assert labels["noise"].any()
    assert (np.diff(np.bincount(labels["cluster"])) <= 0).all()


def test_clusters_of_missing_values_are_called_out(tmp_path):
    X = np.random.default_rng(0).normal(size=(60, 100))
    X[:10, :40], X[:10, 40:] = np.nan, X[:10, 40:] + 6
    np.savetxt(tmp_path / "X.txt", X)
    ran = hdclust("run", tmp_path / "X.txt", "-k", 2, "-o", tmp_path / "out")
    assert "Filled 400 missing values" in ran.stdout
    assert "follows the share of missing values" in ran.stderr


def test_the_demo_finds_its_groups(tmp_path):
    assert "3 clusters" in hdclust("demo", "-o", tmp_path).stdout
    assert hd.load_result(tmp_path).record["agreement"]["ari"] == 1


@pytest.mark.parametrize(
    ("name", "n_clusters", "least"), [("sc_celseq2", 3, 0.99), ("sc_celseq2_5cl_p1", 5, 0.90)]
)
def test_the_cell_lines_are_found(name, n_clusters, least, shared, tmp_path):
    counts, classes = (
        shared / "data" / "single-cell" / f"{name}.{kind}.csv.gz" for kind in ("count", "metadata")
    )
    labels = "--labels", classes, "--labels-column", "cell_line_demuxlet"
    assert hdclust("run", counts, "-k", n_clusters, "-o", tmp_path, *labels).exit_code == 0
    assert hd.load_result(tmp_path).record["agreement"]["ari"] >= least


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (None, [], "input.csv"),
        ("a,b\n1,2\n3\n4,5\n", [], "line 3"),
        ("a,b\n1,2\n3,4\n", [], "At least 3 samples"),
        ("a,b\n1,2\n1,2\n1,2\n", [], "No feature is left"),
        ("a,b\n1,2\n3,4\n5,7\n", ["-k", 4], "only 3 sample"),
        ("a,b\n1,2\n3,4\n5,7\n", ["--method", "pca"], "method must be one of"),
        ("a,b\n1,2\n3,4\n5,7\n", ["--option", "fast"], "NAME=VALUE"),
        ("a,b\n1,2\n3,4\n5,7\n", ["--labels-column", "a"], "give the file by --labels"),
        ("a,b\n1,2\n3,4\n5,7\n", ["--max-memory", "lots"], "not an amount of memory"),
        ("a,b\n1,2\n3,4\n5,7\n", ["--workers", 1, "--scheduler", "127.0.0.1:1"], "not both"),
    ],
)
def test_bad_input_ends_with_code_2_and_no_folder(text, arguments, message, tmp_path):
    if text is not None:
        (tmp_path / "input.csv").write_text(text)
    ran = hdclust("run", tmp_path / "input.csv", "-o", tmp_path / "new" / "out", *arguments)
    assert ran.exit_code == 2
    assert message.lower() in ran.stderr.lower()
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("name", ["notes.txt", "labels.csv", "result.json"])
def test_someone_elses_files_are_not_overwritten(name, table, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("{}")
    ran = hdclust("run", *table, "-k", 3, "-o", "out")
    assert (ran.exit_code, ran.stdout) == (2, "")
    assert contents(tmp_path / "out") == {name: b"{}"}


def test_an_unwritable_folder_is_refused_before_the_work(table, monkeypatch):
    assert "is a file" in hdclust("run", *table, "-o", "cells.csv/out").stderr

    def deny(**_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(tempfile, "TemporaryFile", deny)  # Permissions do not bind the root user.
    ran = hdclust("run", *table, "-o", "out")
    assert (ran.exit_code, ran.stdout) == (2, "")
    assert "cannot be written: Permission denied" in ran.stderr


@pytest.mark.parametrize("name", FILES)
def test_a_full_disk_leaves_the_earlier_result_whole(name, table, tmp_path):
    if not Path("/dev/full").exists():
        pytest.skip("this system has no /dev/full")
    hdclust("run", *table, "-k", 1, "-o", "out")
    earlier = contents(tmp_path / "out")
    (tmp_path / "out" / f".{name}.partial").symlink_to("/dev/full")
    ran = hdclust("run", *table, "-k", 2, "-o", "out")
    assert ran.exit_code == 2
    assert "No space left on device; any earlier result there is unchanged" in ran.stderr
    assert contents(tmp_path / "out") == earlier


def test_the_home_folder_is_checked_and_written_alike(table, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert hdclust("run", *table, "-k", 1, "--out=~/mine").exit_code == 0
    assert sorted(contents(tmp_path / "mine")) == FILES
    assert not (tmp_path / "~").exists()


def test_a_mistyped_labels_file_is_called_that(table):
    ran = hdclust("run", "cells.csv", "--labels", "clases.csv", "-o", "out")
    assert "no file 'clases.csv' either" in ran.stderr


def test_unequal_spreads_are_named_and_can_be_evened(tmp_path):
    rng = np.random.default_rng(0)
    kind = np.where(np.arange(200) < 4, -1, np.arange(200) % 2)
    frame = pd.DataFrame(rng.normal(size=(200, 4)) + np.outer(kind == 1, [0, 9, 9, 9]))
    (frame * [1000, 1, 1, 1]).add_prefix("g").assign(kind=kind).to_csv(tmp_path / "X.csv")
    common = "test", tmp_path / "X.csv", "--labels", "kind", "-o", tmp_path / "out"
    common += "--option", "n_sim=200"
    assert "sees mainly 'g0'" in hdclust(*common).stderr
    assert (
        "All 2 given clusters are kept" in hdclust(*common, "--option", "standardize=true").stdout
    )
    assert pd.read_csv(tmp_path / "out" / "labels.csv")["given"].tolist() == kind.tolist()
