import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hdclust_gpu import HdclustWarning, InputError, read_matrix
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
