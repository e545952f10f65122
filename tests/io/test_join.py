import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hdclust_gpu import HdclustWarning, InputError, read_matrix
from hdclust_gpu.pipeline.data import as_data
from tests.io.samples import COUNTS, FRAME, GENES, annotated, dense, write_fcs, write_tenx

RNG = np.random.default_rng(0)
EVENTS = RNG.integers(0, 1000, (30, 4)).astype(float)
CHANNELS = ["FSC-A", "FL1", "FL2", "FL3"]


def test_tables_are_matched_by_name_and_what_one_lacks_is_dropped(write):
    first = write(FRAME.assign(kind=list("aabbcc")).to_csv(), "a.csv")
    second = write((FRAME[["g3", "g0", "g1"]] + 1).assign(new=2.5).to_csv(), "b.csv")
    data = read_matrix([first, second], annotation_columns=["file"])

    assert data.feature_names.tolist() == ["g0", "g1", "g3"]
    assert np.array_equal(data.X, np.vstack([COUNTS, COUNTS + 1])[:, [0, 1, 3]])
    assert data.annotations["file"].tolist() == ["a.csv"] * 6 + ["b.csv"] * 6
    assert data.annotations["kind"].isna().tolist() == [False] * 6 + [True] * 6
    assert data.sample_names[[0, 6]].tolist() == ["a.csv:c0", "b.csv:c0"]
    assert data.left_out == dict.fromkeys(["g2", "new"], "not in every file")
    assert "Dropped 2 feature(s) that some file lacks: 'g2', 'new'." in data.notes


def test_a_folder_of_tubes_skips_the_tables_that_describe_them(tmp_path):
    write_fcs(tmp_path / "a.fcs", EVENTS[:10], CHANNELS)
    write_fcs(tmp_path / "b.fcs", EVENTS[10:, ::-1], CHANNELS[::-1])
    (tmp_path / "panel.csv").write_text("a,b\n1,2\n")
    data = read_matrix(tmp_path)

    assert np.array_equal(data.X, EVENTS)
    assert (data.cofactor, data.left_out) == (150, {"FSC-A": "scatter"})
    assert "'panel.csv'" in data.notes[0]


def test_a_detector_with_another_marker_is_no_common_feature(tmp_path):
    write_fcs(tmp_path / "a.fcs", EVENTS[:10], CHANNELS, {"$P2S": "CD3", "$P3S": "HLA-DR"})
    write_fcs(tmp_path / "b.fcs", EVENTS[10:], CHANNELS, {"$P2S": "CD19", "$P3S": "HLA_DR"})
    with pytest.warns(HdclustWarning, match="'FL1' has different markers.*'CD3', 'CD19'"):
        assert read_matrix(tmp_path).feature_names.tolist() == ["FSC-A", "FL2", "FL3"]


@pytest.mark.parametrize("layout", ["folders", "prefixes", "cell ranger"])
def test_10x_samples_in_each_layout(tmp_path, layout):
    for name in ("s1", "s2"):
        if layout == "cell ranger":
            (outs := tmp_path / name / "outs").mkdir(parents=True)
            write_tenx(outs / "filtered_feature_bc_matrix")
            write_tenx(outs / "raw_feature_bc_matrix")
        else:
            write_tenx(*((tmp_path / name,) if layout == "folders" else (tmp_path, f"{name}_")))
    with pytest.warns(HdclustWarning, match="6 samples of 's2.* are also in 's1"):
        data = read_matrix(tmp_path)

    assert sparse.issparse(data.X)
    assert np.array_equal(dense(data.X), np.vstack([COUNTS, COUNTS]))
    assert [name[:2] for name in data.annotations["file"].unique()] == ["s1", "s2"]


def test_ids_are_matched_to_symbols_across_formats(tmp_path, write):
    annotated(sparse.csr_matrix(COUNTS)).write_h5ad(tmp_path / "a.h5ad")
    table = write(pd.DataFrame(COUNTS[:, ::-1], list("uvwxyz"), list("DCBA")).to_csv())
    data = read_matrix([tmp_path / "a.h5ad", table])

    assert data.feature_names.tolist() == GENES
    assert np.array_equal(dense(data.X), np.vstack([COUNTS, COUNTS]))


def test_files_that_do_not_fit_are_refused_with_the_difference(tmp_path, write):
    counts = pd.DataFrame(RNG.poisson(8, (6, 60))).add_prefix("g")
    raw, logged = write(counts.to_csv(), "raw.csv"), write(np.log1p(counts).to_csv(), "log.csv")
    other = write(counts.add_prefix("other_").to_csv(), "other.csv")
    tube = write_fcs(tmp_path / "tube.fcs", EVENTS, CHANNELS)
    done = write_fcs(tmp_path / "done.fcs", np.arcsinh(EVENTS / 150), CHANNELS)
    np.save(tmp_path / "a.npy", COUNTS), np.save(tmp_path / "b.npy", COUNTS[:, :3])
    for files, message in [
        ([raw, logged], "'raw.csv' holds counts and 'log.csv' holds logged"),
        ([raw, other], "0 features in common. Only 'raw.csv' has 'g0'.*'other_g0'"),
        ([tube, done], "untransformed flow cytometry and 'done.fcs' holds transformed"),
        ([tube, raw], "flow cytometry and 'raw.csv' holds counts"),
        ([tmp_path / "a.npy", tmp_path / "b.npy"], "'a.npy' has 4, 'b.npy' has 3"),
        ([raw, raw], "given twice"),
        ([], "empty"),
    ]:
        with pytest.raises(InputError, match=message):
            read_matrix(files)


IDS = [f"ENSG{n:011}" for n in range(4)]
NAMINGS = {
    "ids": pd.DataFrame(index=IDS),
    "version 3": pd.DataFrame(index=[f"{name}.3" for name in IDS]),
    "some version 4": pd.DataFrame(index=[f"{name}.{3 + n % 2}" for n, name in enumerate(IDS)]),
    "symbols with ids": pd.DataFrame({"gene_ids": IDS}, [*"ABCD"]),
    "other symbols with ids": pd.DataFrame({"gene_ids": IDS}, [*"BACE"]),
    "symbols": pd.DataFrame(index=[*"ABCD"]),
    "numbers with symbols": pd.DataFrame({"symbol": pd.Categorical([*"ABCD"])}, [*"0123"]),
}


@pytest.mark.parametrize(
    "namings",
    [
        ("version 3", "some version 4", "ids"),
        ("ids", "symbols with ids", "symbols"),
        ("symbols", "ids", "symbols with ids"),
        ("symbols with ids", "other symbols with ids"),
        ("numbers with symbols", "symbols"),
    ],
    ids=str,
)
def test_features_are_matched_by_their_best_identity(tmp_path, namings):
    for number, naming in enumerate(namings):
        order = np.roll(np.arange(4), number)
        cells = anndata.AnnData(COUNTS[:, order] + number, var=NAMINGS[naming].iloc[order])
        cells.write_h5ad(tmp_path / f"{number}.h5ad")
    data = read_matrix(tmp_path)

    assert np.array_equal(data.X, np.vstack([COUNTS + number for number in range(len(namings))]))
    assert data.feature_names.tolist() == NAMINGS[namings[0]].index.tolist()


def test_two_genes_with_one_symbol_stay_apart(tmp_path):
    for name, last in (("a", IDS[3]), ("b", "ENSG00000000099")):
        var = pd.DataFrame({"gene_ids": [*IDS[:3], last]}, [*"ABCD"])
        anndata.AnnData(COUNTS + ord(name), var=var).write_h5ad(tmp_path / f"{name}.h5ad")
    with pytest.warns(HdclustWarning, match="well expressed"):
        assert read_matrix(tmp_path).feature_names.tolist() == ["A", "B", "C"]


@pytest.mark.filterwarnings("error::hdclust_gpu.HdclustWarning")
@pytest.mark.parametrize(
    ("detectors", "markers"),
    [
        (CHANNELS[1:], ["CD3 FITC", "PE-Cy7 CD4", "HLA_DR BV421"]),
        (["Odd Dye-A", "FL2", "FL3"], ["CD3 Odd Dye", "CD4 Spark Blue 550", "HLA-DR"]),
        (["FL2", "FL1", "FL3"], ["CD3", "CD4", "HLA-DR"]),
        (["B530-A", "FL2", "FL3"], ["cd3", "CD4", "FL3"]),
    ],
    ids=["dyes", "rarer dyes", "swapped", "another detector"],
)
def test_markers_are_matched_on_any_detector(tmp_path, detectors, markers):
    own = {"$P2S": "CD3", "$P3S": "CD4", "$P4S": "HLA-DR"}
    write_fcs(tmp_path / "a.fcs", EVENTS[:10], CHANNELS, own)
    write_fcs(
        tmp_path / "b.fcs", EVENTS[10:], ["FSC-A", *detectors], zip(own, markers, strict=True)
    )

    assert np.array_equal(read_matrix(tmp_path).X, EVENTS)


def join_counts(tmp_path, n_special, lacking, fold=1, form=np.asarray):
    """Join two files with so many cells that have 20 genes of their own; the first lacks genes."""
    rng = np.random.default_rng(1)
    levels, parts = rng.lognormal(1, 1, 300), []
    for name, special in zip("ab", n_special, strict=True):
        means = np.tile(levels, (80, 1))
        means[:, :20] = 8 * (np.arange(80) < special)[:, None]
        means[:special, 20:50] *= fold
        parts.append(rng.poisson(means))
        cells = anndata.AnnData(form(parts[-1]))
        cells.var_names = [f"g{n}" for n in range(300)]
        kept = np.delete(np.arange(300), lacking if name == "a" else [])
        cells[:, kept].copy().write_h5ad(tmp_path / f"{name}.h5ad")
    return read_matrix(tmp_path), np.vstack(parts)


@pytest.mark.filterwarnings("error::hdclust_gpu.HdclustWarning")
@pytest.mark.parametrize(
    ("n_special", "fold", "form"),
    [(30, 1, np.asarray), (6, 5, sparse.csr_matrix), (65, 1.5, sparse.csc_matrix)],
)
def test_the_genes_of_a_type_that_one_file_lacks_are_kept(tmp_path, n_special, fold, form):
    data, whole = join_counts(tmp_path, (0, n_special), range(20), fold, form)

    assert np.array_equal(dense(data.X), np.roll(whole, -20, axis=1))
    assert not data.left_out


@pytest.mark.parametrize(
    ("n_special", "lacking"),
    [((30, 30), range(20)), ((0, 80), range(20)), ((0, 0), range(280, 300))],
    ids=["the type is in both", "a file of one type", "genes of every cell"],
)
def test_zeros_that_would_make_a_type_are_not_filled_in(tmp_path, n_special, lacking):
    with pytest.warns(HdclustWarning, match="20 feature.* well expressed in one file were dropped"):
        data, whole = join_counts(tmp_path, n_special, lacking, fold=5)

    assert np.array_equal(data.X, np.delete(whole, lacking, axis=1))


def test_symbols_that_are_stored_as_categories_can_be_shown(tmp_path):
    var = pd.DataFrame({"feature_name": pd.Categorical([*"ABC", None])}, IDS)
    anndata.AnnData(COUNTS, var=var).write_h5ad(tmp_path / "a.h5ad")
    assert as_data(read_matrix(tmp_path)).symbols.tolist() == ["A", "B", "C", ""]
