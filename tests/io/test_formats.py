"""Each format's own rules, on files that the tests build."""

import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from hdclust_gpu import HdclustWarning, InputError, read_matrix
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.read import open_matrix
from tests.io import samples
from tests.io.samples import CELLS, COUNTS, FRAME, GCT, GENES, GEO, WRITERS, dense

NAMELESS = ("array.", "sparse.", "dense.mtx", "plain.h5", "events.fcs")
MIXED = ["Gene Expression"] * 3 + ["Antibody Capture"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_matrix(sample_files, name):
    data = read_matrix(sample_files / name)

    assert np.array_equal(dense(data.X), COUNTS)
    assert data.X.dtype.isnative
    if not name.startswith(NAMELESS):
        assert (data.sample_names.tolist(), data.feature_names.tolist()) == (CELLS, GENES)
    other = "columns" if data.samples_in == "rows" else "rows"
    assert np.array_equal(dense(read_matrix(sample_files / name, other).X), COUNTS.T)


@pytest.mark.parametrize("name", ["array.npy", "csr.h5ad", "events.fcs", "table.gct", "dense.mtx"])
def test_contents_decide_the_format_even_inside_gzip(sample_files, read_text, name):
    data = read_text(gzip.compress((sample_files / name).read_bytes()), "download")

    assert np.array_equal(dense(data.X), COUNTS)


@pytest.mark.parametrize(
    "name", ["array.npy", "dense.h5ad", "csc.h5ad", "array.zarr", "cells.zarr"]
)
def test_opening_leaves_the_values_on_disk(sample_files, name):
    stored = open_matrix(sample_files / name, Options()).X

    assert stored.shape == COUNTS.shape
    assert np.array_equal(dense(stored.source[:, 1:3]), COUNTS[:, 1:3])


@pytest.mark.parametrize("name", ["csr.h5ad", "cells.loom", "tenx", "table.gct"])
def test_named_features_are_left_out(sample_files, name):
    data = read_matrix(sample_files / name, exclude=["g0"], annotation_columns=["g2"])

    assert data.clustered.tolist() == [False, True, False, True]
    assert data.annotations["g2"].tolist() == COUNTS[:, 2].tolist()


@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("book.xlsx", "openpyxl"),
        ("tenx.h5", "h5py"),
        ("csr.h5ad", "anndata.io"),
        ("array.zarr", "zarr"),
        ("events.fcs", "flowio"),
    ],
)
def test_a_missing_library_names_the_extra(sample_files, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"hdclust_gpu\[formats\]"):
        read_matrix(sample_files / name)


def test_workbook_with_a_title_a_margin_and_two_sheets(tmp_path):
    path, frame = tmp_path / "book.xlsx", FRAME / 8
    frame.iloc[1, -1] = np.nan
    with pd.ExcelWriter(path) as writer:
        frame.to_excel(writer, sheet_name="data", startrow=3, startcol=2, index_label="id")
        writer.sheets["data"]["A1"] = "A title"
        FRAME.to_excel(writer, sheet_name="more")

    with pytest.raises(InputError, match=r"'data', 'more'.*--sheet"):
        read_matrix(path)
    assert np.array_equal(read_matrix(path, sheet="data").X, frame, equal_nan=True)
    assert np.array_equal(read_matrix(path, sheet=2).X, COUNTS)


def test_formulas_that_were_never_calculated(tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1, "=A2*2"], [3, 4]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")

    with pytest.warns(HdclustWarning, match="never calculated"):
        assert np.isnan(read_matrix(tmp_path / "book.xlsx").X[0, 1])


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_arrow_files(tmp_path, kind):
    frame = (FRAME / 7).astype(np.float32)
    getattr(frame.assign(kind=list("aabbcc")), f"to_{kind}")(tmp_path / "frame")

    data = read_matrix(tmp_path / "frame")

    assert np.array_equal(data.X, frame)
    assert (data.sample_names.tolist(), list(data.annotations)) == (CELLS, ["kind"])


def test_npz_with_several_arrays(tmp_path):
    np.savez(tmp_path / "one.npz", X=COUNTS, y=np.arange(6), seed=3)
    np.savez(tmp_path / "two.npz", X=COUNTS, Z=2 * COUNTS)

    assert read_matrix(tmp_path / "one.npz").annotations["y"].tolist() == list(range(6))
    with pytest.raises(InputError, match=r"'X' \(6, 4\), 'Z' \(6, 4\).*--layer"):
        read_matrix(tmp_path / "two.npz")
    assert np.array_equal(read_matrix(tmp_path / "two.npz", layer="Z").X, 2 * COUNTS)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones(3), "two dimensions"),
        (np.ones((2, 2), complex), "real numbers"),
        (np.array([["a"]]), "real numbers"),
        (np.ones((0, 2)), "empty"),
    ],
)
def test_arrays_that_are_no_matrix(tmp_path, array, message):
    np.save(tmp_path / "array.npy", array)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "array.npy")


def test_infinities_are_missing_and_the_file_is_unchanged(tmp_path):
    np.save(tmp_path / "array.npy", [[1, np.inf], [2, 3]])

    assert np.isnan(read_matrix(tmp_path / "array.npy").X[0, 1])
    assert np.isinf(np.load(tmp_path / "array.npy")[0, 1])


@pytest.mark.parametrize("kind", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize(("symmetry", "sign"), [("symmetric", 1), ("skew-symmetric", -1)])
def test_matrix_market_symmetries(tmp_path, kind, symmetry, sign):
    square = COUNTS[:4] + sign * COUNTS[:4].T
    scipy.io.mmwrite(tmp_path / "square.mtx", kind(square), symmetry=symmetry)

    assert np.array_equal(dense(read_matrix(tmp_path / "square.mtx").X), square)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("2 2 1\n1 1 2,5\n", "Line 3 .*'1 1 2,5'"),
        ("2 2 1\n1 1\n", "Line 3 should hold 3"),
        ("2 2 1\n0 1 5\n", "Line 3 names row 0"),
        ("2 2 2\n1 1 5\n", "announces 2 entries, but it has 1"),
        ("2 2 1\n1 1 5\n2 2 5\n", "more than the 1 entries"),
        ("600 2 1\n1 1 5\n", "--samples columns"),
    ],
)
def test_matrix_market_mistakes(read_text, body, message):
    with pytest.raises(InputError, match=message):
        read_text("%%MatrixMarket matrix coordinate real general\n" + body)


def test_10x_files_go_by_their_prefix(tmp_path):
    samples.write_tenx(tmp_path, "GSM1_")
    samples.write_tenx(tmp_path, "GSM2_")
    (tmp_path / "GSM2_features.tsv.gz").unlink()
    (tmp_path / "GSM2_genes.tsv").write_text("gene\nA\nB\nC\nD\n")

    with pytest.raises(InputError, match="0 features in common"):
        read_matrix(tmp_path)
    first, second = (read_matrix(tmp_path / f"GSM{n}_matrix.mtx") for n in (1, 2))
    assert first.feature_annotations["symbol"].to_dict() == dict.fromkeys(GENES, "SAME")
    assert second.feature_names.tolist() == list("ABCD")
    assert np.array_equal(dense(second.X), COUNTS)


def test_10x_parts_that_do_not_belong_together(tmp_path):
    samples.write_tenx(tmp_path)
    (tmp_path / "barcodes.tsv").write_text("\n".join(CELLS[:5]))
    with pytest.raises(InputError, match=r"4 x 6.*'barcodes.tsv' has 5"):
        read_matrix(tmp_path)
    (tmp_path / "barcodes.tsv").unlink()
    with pytest.raises(InputError, match=r"no barcodes\.tsv"):
        read_matrix(tmp_path)


@pytest.mark.parametrize("save", [samples.write_tenx, samples.write_tenx_hdf5])
def test_10x_feature_types(tmp_path, save):
    path = save(tmp_path / "cells", types=MIXED)

    data = read_matrix(path)
    assert np.array_equal(dense(data.X), COUNTS[:, :3])
    assert (list(data.left_out), "'Antibody Capture'" in data.notes[0]) == (["g3"], True)
    assert read_matrix(path, feature_type="antibody capture").feature_names.tolist() == ["g3"]
    assert read_matrix(path, feature_type="all").X.shape == (6, 4)
    with pytest.raises(InputError, match="no feature type 'Peaks'"):
        read_matrix(path, feature_type="Peaks")


def test_10x_genomes(tmp_path, sample_files):
    old = samples.write_tenx_hdf5(tmp_path / "old.h5", ["hg19", "mm10"])

    with pytest.raises(InputError, match=r"'hg19', 'mm10'.*--genome"):
        read_matrix(old)
    assert read_matrix(old, genome="mm10").feature_annotations["symbol"].tolist() == list("ABCD")
    assert read_matrix(sample_files / "tenx.h5", genome="mm").feature_names.tolist() == GENES[2:]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_anndata_layers_and_a_wider_raw(tmp_path, kind):
    cells, path = samples.annotated(), tmp_path / f"cells.{kind}"
    cells.raw = cells
    cells = cells[:, :3].copy()
    cells.layers["counts"] = sparse.csr_matrix(2 * cells.X)
    getattr(cells, f"write_{kind}")(path)

    data, raw = read_matrix(path), read_matrix(path, layer="raw")
    assert "'X'" in data.notes[0]
    assert "'raw', 'counts'" in data.notes[0]
    assert data.annotations["kind"].tolist()[:5] == list("aabbc")
    assert np.array_equal(dense(read_matrix(path, layer="counts").X), 2 * COUNTS[:, :3])
    assert np.array_equal(raw.X, COUNTS)
    assert raw.feature_annotations["symbol"].tolist() == list("ABCD")
    with pytest.raises(InputError, match=r"no matrix 'count'.*'counts'"):
        read_matrix(path, layer="count")


def test_gct_1_3_goes_by_its_counts(read_text):
    data = read_text(
        "#1.3\n2\t2\t1\t1\nid\tentrez\t1\tNA\ndose\tna\t-666\t10\n001\t7\t-666\t\n#2\t8\t3\tNaN\n"
    )

    assert np.array_equal(data.X, [[-666, 3], [np.nan, np.nan]], equal_nan=True)
    assert (data.sample_names.tolist(), data.feature_names.tolist()) == (["1", "NA"], ["001", "#2"])
    assert data.annotations["dose"].isna().tolist() == [True, False]
    assert data.feature_annotations["entrez"].tolist() == [7, 8]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GCT.replace("4\t6", "5\t6"), "announces 5 features, but there are 4"),
        (GCT.replace("4\t6", "4\t5"), "announces 5 samples, but line 3 has 6"),
        (GCT.replace("4\t6", "four\t6"), "2 whole numbers"),
        (GCT.replace("g2\tna\t", "g2\tna\tx"), r"Line 6, column 3 \('c0'\) has 'x"),
        (GEO.removesuffix("!series_matrix_table_end\n"), "no line !series_matrix_table_end"),
        (GEO.replace("g2\t", "g2\tx"), "Line 6, column 2"),
    ],
    ids=range(6),
)
def test_gct_and_geo_mistakes(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text)


def test_geo_characteristics_and_nulls(read_text):
    data = read_text(
        '!Series_title\t"5\' ends, #1"\n\n!Sample_title\t"one"\t"two"\n'
        '!Sample_characteristics_ch1\t"tissue: liver"\t"age: 3"\n'
        '!Sample_characteristics_ch1\t""\t"tissue: lung: left"\n!series_matrix_table_begin\n'
        '"ID_REF"\t"GSM1"\t"GSM2"\n1\tnull\t2.5\n"NA"\t3\t\n!series_matrix_table_end'
    )

    assert np.array_equal(data.X, [[np.nan, 3], [2.5, np.nan]], equal_nan=True)
    assert data.feature_names.tolist() == ["1", "NA"]
    assert data.annotations["tissue"].tolist() == ["liver", "lung: left"]
    assert data.annotations["title"].tolist() == ["one", "two"]
