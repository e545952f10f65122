"""What an earlier version stored must keep opening. Never regenerate the stored files."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import hdclust_gpu as hd
from hdclust_gpu.backend.parallel.checkpoint import current_checkpoint, keep_checkpoint
from hdclust_gpu.report.methods import describe_methods

FORMAT_1 = Path(__file__).parent / "format_1"
FORMAT_2 = Path(__file__).parent / "format_2"


def holds(new, old):
    if isinstance(old, dict):
        return all(holds(new[name], value) for name, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_a_result_of_format_1_opens_whole(tmp_path):
    result = hd.load_result(FORMAT_1)
    assert result.labels.tolist() == [1] * 5 + [0] * 7
    assert result.features["feature"].tolist() == ["a", "b", "=c"]
    assert result.record["agreement"] == {"ari": 1.0, "n_compared": 12}
    assert (result.tests[0].sizes, len(result.tests[0].null_distribution)) == ((7, 5), 39)
    assert result.sketch.values.shape == (12, 3)
    assert "2 clusters" in (result.save(tmp_path) / "report.html").read_text(encoding="utf-8")


def test_format_1_gains_subclusters_that_equal_its_clusters(tmp_path):
    result = hd.load_result(FORMAT_1)
    assert list(result.samples)[:3] == ["sample", "cluster", "subcluster"]
    assert (result.subclusters.tolist(), result.n_subclusters) == (result.labels.tolist(), 2)
    assert result.features["qvalue"].isna().all()
    for split in result.tests:
        assert (split.left_subclusters, split.right_subclusters) == (split.left, split.right)
        assert split.histogram.shape == (3, 0)

    old = json.loads((FORMAT_1 / "result.json").read_bytes())
    new = json.loads((result.save(tmp_path) / "result.json").read_bytes())
    assert (old.pop("format_version"), new["format_version"]) == (1, 3)
    assert holds(new, old)
    assert hd.load_result(tmp_path).splits.equals(result.splits)


def test_a_result_of_format_2_opens_whole_and_is_told_as_it_was_made(tmp_path):
    result = hd.load_result(FORMAT_2)
    old = json.loads((FORMAT_2 / "result.json").read_bytes())
    new = json.loads((result.save(tmp_path) / "result.json").read_bytes())
    assert (old.pop("format_version"), new["format_version"]) == (2, 3)
    assert holds(new, old)
    for name in ("labels.csv", "features.csv", "markers.csv"):
        before = pd.read_csv(FORMAT_2 / name)
        pd.testing.assert_frame_equal(
            pd.read_csv(tmp_path / name).iloc[:, : before.shape[1]], before
        )

    paragraph = describe_methods(hd.load_result(tmp_path))[0]
    assert "hdclust_gpu 0.1.0" in paragraph
    assert "Groups that met without a valley were joined" in paragraph
    assert "final sides" not in paragraph
    assert "run" not in str(result)
    assert "chance that a rerun" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("folder", "sizes"), [(FORMAT_1, [7, 5]), (FORMAT_2, [60, 12, 35, 25, 12])]
)
def test_earlier_formats_gain_a_table_of_groups_whose_support_is_unknown(folder, sizes):
    result = hd.load_result(folder)
    assert result.cluster_table["size"].tolist() == sizes
    assert result.cluster_table[["support", "nearest", "separation"]].isna().all(axis=None)
    assert result.samples["support"].dtype == float
    assert result.samples["support"].isna().all()


def test_an_earlier_folder_is_replaced_unless_it_has_a_clusters_file_of_the_users(tmp_path):
    folder, result = Path(shutil.copytree(FORMAT_2, tmp_path / "out")), hd.load_result(FORMAT_1)
    (folder / "clusters.csv").write_text("mine")
    with pytest.raises(hd.InputError, match=r"no earlier result \(clusters.csv\)"):
        result.save(folder)
    (folder / "clusters.csv").unlink()
    for _ in range(2):
        assert len(pd.read_csv(result.save(folder) / "clusters.csv")) == 2


def test_whole_numbers_that_another_tool_rewrote_with_a_point_still_open(tmp_path):
    stored = json.loads((FORMAT_1 / "result.json").read_bytes(), parse_int=float)
    (tmp_path / "result.json").write_text(json.dumps(stored))
    assert hd.load_result(tmp_path).splits.equals(hd.load_result(FORMAT_1).splits)


def test_a_checkpoint_of_format_1_opens_whole(tmp_path):
    folder = Path(shutil.copytree(FORMAT_1 / "checkpoint", tmp_path / "checkpoint"))
    with keep_checkpoint(folder, {"seed": 0}, resume=True):
        ((done, results),) = current_checkpoint()._recall("example")
    assert done == 2
    fields = [[field.tolist() for field in result] for result in results]
    assert fields == [[[1.5, 2.5], [[1]]], [[3.5], [[2, 3]]]]
