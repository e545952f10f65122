"""Several variables, sheets with a row for each file, and options that are given twice."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdclust_gpu as hd
from hdclust_gpu.io.labels import read_labels
from hdclust_gpu.pipeline.covariates import as_data_with, describe
from tests.cli.test_commands import hdclust

DONORS, KITS = np.repeat(["d1", "d2"], 12), np.tile(["v2", "v3"], 12)
BOTH = [f"{donor} + {kit}" for donor, kit in zip(DONORS, KITS, strict=True)]
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 3)), columns=[*"xyz"])
TABLE = TABLE.rename(index="cell{}".format).assign(kit=KITS)


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    TABLE[:12].to_csv("data/a.csv")
    TABLE[12:].to_csv("data/b.csv.gz")
    return hd.read_matrix("data")


@pytest.mark.parametrize(
    "given",
    [
        [DONORS, "kit"],
        (list(DONORS), pd.Series(KITS, TABLE.index)[::-1]),
        pd.DataFrame({"donor": DONORS, "kit": KITS}, TABLE.index)[::-1],
        np.column_stack([DONORS, KITS]),
        BOTH,
    ],
    ids=["array and name", "list and series", "table", "matrix", "pasted"],
)
def test_each_combination_is_a_batch(study, given):
    data = as_data_with(study, adjust_for=given)

    assert data.labels["batch"].tolist() == BOTH
    assert data.batches.tolist() == pd.factorize(np.array(BOTH))[0].tolist()


def test_names_of_annotations(study):
    assert as_data_with(study, adjust_for=["file", "kit"]).labels["batch"][1] == "a.csv + v3"
    assert (describe(["file", "kit"]), describe(BOTH)) == ("file + kit", "as given")
    with pytest.raises(hd.InputError, match="'Kit' is not an annotation"):
        as_data_with(study, adjust_for=["file", "Kit"])
    with pytest.raises(hd.InputError, match="missing in 1 sample"):
        as_data_with(study, adjust_for=["kit", [None, *DONORS[1:]]])


@pytest.mark.parametrize(
    "sheet",
    [
        "file,donor\na.csv,d1\nb.csv.gz,d2\n",
        "donor;name\nd2;b\nd3;c\nd1;a\n",
        "a.csv\td1\nb.csv.gz\td2\n",
        "path,batch,age\nC:\\runs\\a.csv,d1,31\n/runs/b.csv.gz,d2,45\n",
    ],
    ids=["plain", "stems and a spare row", "no header", "paths"],
)
def test_each_sample_takes_the_row_of_its_file(study, sheet):
    Path("sheet.csv").write_text(sheet)
    assert read_labels("sheet.csv", study, role="batch").values.tolist() == DONORS.tolist()


@pytest.mark.parametrize("rows", ["a.csv,d1\nc.csv,d2\n", "a.csv,d1\nb,d2\nb,d3\n"])
def test_a_sheet_must_have_each_file_once(study, rows):
    Path("sheet.csv").write_text(f"file,donor\n{rows}")
    with pytest.raises(hd.InputError, match=r"no row, or several, for 'b\.csv\.gz'"):
        read_labels("sheet.csv", study)


def test_the_command_combines_columns_of_a_sheet_in_the_folder_and_an_annotation():
    Path("data/sheet.csv").write_text("file,donor,day,age\na,d1,1,31\nb,d2,1,45\n")
    flags = "--adjust-for", "kit", "--adjust-for", "data/sheet.csv", "--seed", 1, "--seed", 1
    columns = "--adjust-for-column", "donor", "--adjust-for-column", "day"

    assert hdclust("run", "data", *flags, *columns, "-o", "out").exit_code == 0
    assert pd.read_csv("out/labels.csv")["batch"][[0, 23]].tolist() == [
        "v2 + d1 + 1",
        "v3 + d2 + 1",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run data -o a --out b", "--out or -o takes one value"),
        ("run data -o a -k 2 --clusters=3", "takes one value, but was given '2' and '3'"),
        ("run data -o a --header --no-header", "--header or --no-header takes one"),
        ("test data -o a --labels kit --labels file", "--labels takes one"),
        ("screen data -o a --layer x --layer y", "--layer takes one"),
        ("demo --seed 1 --seed 2", "--seed takes one"),
        ("run data -o a --option n_iter=5 --option n-iter=6", "'n_iter' to both 5 and 6"),
        ("run data -o a --cofactor 5 --cofactor 150", "to both 5 and 150"),
        ("run data -o a --assign-noise --option assign_noise=false", "to both False and True"),
        ("run data -o a --batch data/a.csv --batch data/b.csv.gz --batch-column x", "not clear"),
    ],
)
def test_no_option_is_silently_overridden(arguments, message):
    ran = hdclust(*arguments.split())
    assert ran.exit_code == 2
    assert message in ran.stderr


@pytest.mark.parametrize(
    ("arguments", "batches", "sizes"),
    [
        ("two_batch_columns.h5ad --adjust-for donor --adjust-for kit", [30] * 4, [120]),
        ("filtered_1.csv filtered_2.csv --adjust-for file_sheet.csv", [60, 70], [100, 30]),
    ],
)
def test_the_shared_studies(shared, tmp_path, monkeypatch, arguments, batches, sizes):
    monkeypatch.chdir(shared / "cases2")
    assert hdclust("run", *arguments.split(), "-o", tmp_path / "out").exit_code == 0
    labels = pd.read_csv(tmp_path / "out" / "labels.csv")

    assert labels.groupby("batch").size().tolist() == batches
    assert np.bincount(labels["cluster"]).tolist() == sizes
