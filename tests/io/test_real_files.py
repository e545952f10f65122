"""Public files, against values that were read with pandas, SciPy, h5py, anndata and FlowIO."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hdclust_gpu import InputError, read_matrix
from hdclust_gpu.io.labels import read_labels

# Path, shape, first sample, first feature, missing values, sum.
FILES = [
    ("formats/leukemia_hgu95av2.gct.gz", (48, 12564), "ALL_1", "AFFX-MurIL2_at", 0, 805640589.2),
    (
        "formats/test_p100.gct",
        (96, 96),
        "PM7-27493-001A01-3",
        "10011_DYRK_Y321_IYQY[+80]IQSR",
        1,
        -16065.167181140,
    ),
    ("formats/GSE285754_series_matrix.txt.gz", (18, 757), "GSM8708195", "1", 0, 6909340.48),
    (
        "formats/test_data.h5ad",
        (49, 1999),
        "AAATTGCGGCGGTTCT-1",
        "4732440D04Rik",
        0,
        30129.566022635,
    ),
    ("formats/10x_v1", (12, 343), "AACACGTGTACGCTGC-1", "DSCAM", 0, 12),
    ("formats/10x_v3", (1107, 507), "AAACCCAAGGAGAGTA-1", "ENSG00000279493", 0, 41549),
    ("formats/10x_v3.h5", (1107, 507), "AAACCCAAGGAGAGTA-1", "ENSG00000279493", 0, 41549),
    ("formats/10x_integer_ids", (5, 6), "AAACCCAAGATTAGCA-1", "574405", 0, 8),
    ("formats/fcs2.fcs", (13367, 8), "1", "FSC-H", 0, 3152700.262444),
    ("cytometry/flowsom.fcs", (19225, 18), "1", "Time", 0, 7364757842.6588),
    ("single-cell/sc_celseq2.count.csv.gz", (274, 28204), "A1", "ENSG00000281131", 0, 10321416),
    (
        "single-cell/sc_celseq2_5cl_p1.count.csv.gz",
        (297, 15564),
        "p1_A1",
        "ENSG00000154529",
        0,
        9783530,
    ),
    ("formats/pbmc_small.rda", (80, 230), "ATGCCAGAACGACT", "MS4A1", 0, 19633),
    (
        "formats/example_sce.rda",
        (200, 1047),
        "ola_mES_a2i_2_48.counts",
        "ENSMUSG00000058835",
        0,
        355998744,
    ),
    ("formats/colon.mat", (62, 2000), "1", "1", 0, -30656),
    ("mixtures/olive.csv", (572, 8), "1", "palmitic", 0, 57115.6),
]


@pytest.fixture
def read(shared):
    return lambda path, **options: read_matrix(shared / "data" / path, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("path", "shape", "sample", "feature", "n_missing", "total"), FILES)
def test_values_and_names(read, path, shape, sample, feature, n_missing, total):
    data = read(path)
    X = data.X.toarray() if sparse.issparse(data.X) else data.X

    assert X.shape == shape == (len(data.annotations), len(data.feature_annotations))
    assert (data.sample_names[0], data.feature_names[0]) == (sample, feature)
    assert np.isnan(X).sum() == n_missing
    assert np.nansum(X, dtype=np.float64) == pytest.approx(total, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "shape", "first", "total"),
    [
        ("brain", (42, 5597), -1.656089, 193772.746),
        ("colon", (62, 2000), 3.622527, 97910.598),
        ("leukemia", (72, 3571), -0.78835, 207338.897),
        ("lymphoma", (62, 4026), -0.3779942, 180711.631),
        ("srbct", (63, 2308), 2.551633, 96172.553),
    ],
)
def test_microarrays_need_their_orientation(read, shared, microarray, name, shape, first, total):
    with pytest.raises(InputError, match=r"--samples columns.*--samples rows"):
        read(f"microarray/{name}_x.txt.gz")
    data = read(f"microarray/{name}_x.txt.gz", samples="columns")
    X, classes = microarray(name)

    assert (data.X.shape, data.X[0, 0]) == (shape, first)
    assert np.abs(data.X).sum() == pytest.approx(total, abs=1e-3)
    assert np.array_equal(data.X, X)
    labels = read_labels(shared / "data" / "microarray" / f"{name}_y.txt", data)
    assert np.array_equal(labels.values, classes)


def test_gct_keeps_minus_666_and_takes_its_cls(read, shared):
    data = read("formats/leukemia_hgu95av2.gct.gz")
    labels = read_labels(shared / "data/formats/leukemia_hgu95av2.cls", data)

    assert ((data.X == -666).sum(), (data.X < 0).sum()) == (48, 161640)
    assert labels.values.tolist() == ["ALL"] * 24 + ["AML"] * 24


def test_square_gct_is_the_right_way_round(read):
    data = read("formats/test_p100.gct")
    ((sample, feature),) = np.argwhere(np.isnan(data.X))

    assert data.X[0, 1] == -1.17559872145158
    assert data.sample_names[sample] == "PM7-27493-063F03-3"
    assert data.feature_names[feature] == "6927_BAF155_S310_NEEPVRS[+80]PERR"
    assert (data.annotations.shape[1], data.feature_annotations.shape[1]) == (19, 11)
    tables = data.annotations, data.feature_annotations
    assert sum("#" in str(cell) for table in tables for cell in table.to_numpy().flat) == 6


def test_geo_without_values_names_the_supplementary_file(read):
    with pytest.raises(InputError, match=r"GSE99709_Stat3RNA-Seq-counts\.csv\.gz"):
        read("formats/GSE99709_series_matrix.txt.gz")


def test_10x_folder_and_hdf5_agree(read):
    folder, file = read("formats/10x_v3"), read("formats/10x_v3.h5")

    assert (folder.X != file.X).nnz == 0
    assert (file.X.nnz, file.X.has_sorted_indices) == (23866, True)
    assert np.array_equal(folder.sample_names, file.sample_names)
    assert folder.feature_annotations["symbol"].equals(file.feature_annotations["symbol"])
    assert folder.feature_annotations["symbol"].iloc[0] == "CH507-9B2.2"


def test_h5ad_annotation_as_labels(read):
    labels = read_labels("leiden", read("formats/test_data.h5ad"))

    assert sorted(np.unique(labels.values, return_counts=True)[1]) == [1, 1, 1, 19, 27]


def test_old_fcs_is_scaled(read):
    data = read("formats/fcs2.fcs")

    assert data.X[0, 0] == pytest.approx(88.010899)
    assert data.feature_annotations["symbol"][["FSC-H", "FL2-A"]].tolist() == [
        "FSC-Height",
        "FL2-A",
    ]
    assert (data.X[:, 5] == 0).sum() == 10214
    assert data.left_out == {"FSC-H": "scatter", "SSC-H": "scatter", "Time": "time"}
    assert (data.cofactor, data.transformed) == (150, False)


def test_transformed_fcs_is_not_compensated(read, shared):
    data = read("cytometry/flowsom.fcs")
    gates = shared / "data/cytometry/flowsom_gates.csv"

    assert (data.transformed, data.clustered.sum()) == (True, 11)
    assert data.X[:, data.clustered].sum() == pytest.approx(273620.619638, rel=1e-9)
    assert read_labels(gates, data).values.tolist() == pd.read_csv(gates, header=None)[0].tolist()


@pytest.mark.parametrize(
    ("name", "default"), [("sc_celseq2", "cell_line"), ("sc_celseq2_5cl_p1", "cell_line_demuxlet")]
)
def test_single_cell_metadata_as_labels(read, shared, name, default):
    data = read(f"single-cell/{name}.count.csv.gz")
    path = shared / "data/single-cell" / f"{name}.metadata.csv.gz"
    truth = pd.read_csv(path).loc[data.sample_names]

    assert read_labels(path, data).values.tolist() == truth[default].tolist()
    assert read_labels(path, data, "demuxlet_cls").values.tolist() == truth["demuxlet_cls"].tolist()


def test_label_columns_are_annotations(read):
    olive, dlbcl = read("mixtures/olive.csv"), read("cytometry/dlbcl.csv")

    assert olive.annotations.nunique().to_dict() == {"region": 3, "area": 9}
    assert (dlbcl.feature_names.tolist(), list(dlbcl.annotations)) == (
        ["FL1", "FL2", "FL4"],
        ["label"],
    )
