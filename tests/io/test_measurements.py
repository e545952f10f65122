"""What is no measurement is not read as one, and what is one stays."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

from hdclust_gpu import HdclustWarning, InputError, read_matrix
from hdclust_gpu.io.labels import read_labels
from tests.io.samples import write_fcs

RNG = np.random.default_rng(0)
DONORS = [f"donor{n}" for n in range(1, 9)]
GENES = pd.DataFrame(
    (RNG.normal(8, 2, (60, 1)) + RNG.normal(0, 0.3, (60, 8))).round(2),
    pd.Index([f"Qx{n}" for n in range(60)], name="gene"),
    DONORS,
)
NOISE = pd.DataFrame(RNG.normal(500, 90, (400, 6)).round(1)).add_prefix("m")
TICKS = np.cumsum(RNG.exponential(1, 400)) + 900 * (np.arange(400) > 200)


def clustered(data):
    return data.feature_names[data.clustered].tolist()


def test_channels_that_are_no_markers(tmp_path):
    names = ["HDR-V", "P2", "P3", "FL1-W", "tSNE1", "FlowSOM_cluster", "PC5-A", "FL1-A"]
    events = RNG.normal(500, 90, (400, 8))
    events[:, 2] = TICKS
    path = write_fcs(tmp_path / "a.fcs", events, names, {"$P2S": "Time (ms)"})

    assert clustered(read_matrix(path)) == ["PC5-A", "FL1-A"]
    assert clustered(read_matrix(path, keep=["P3"])) == ["P3", "PC5-A", "FL1-A"]


def test_mass_channels_without_an_antibody(tmp_path):
    out = {
        "Pd102Di": "BC1",
        "Pd104Di": "104Pd",
        "Ce140Di": "140Ce_EQ_beads",
        "BCKG190Di": "190BCKG",
    }
    out |= {"Pt195Di": "195Pt_Cisplatin", "Xe131Di": "Xe131Di", "Ir191Di": "DNA1"}
    kept = {"Pt194Di": "194Pt_CD45", "Pd106Di": "Cd4", "Er168Di": "Ki67", "Nd142Di": "142Nd"}
    markers = {f"$P{n}S": marker for n, marker in enumerate((out | kept).values(), start=1)}
    path = write_fcs(tmp_path / "a.fcs", RNG.poisson(30, (50, 11)), list(out | kept), markers)

    assert clustered(read_matrix(path)) == list(kept)


def test_exported_events_are_treated_as_their_fcs_file(read_text):
    events = NOISE.set_axis(["FSC-A", "SSC-A", "Comp-PE-A :: CD3", "APC-A", "PE-W", "Time"], axis=1)
    data = read_text(events.to_csv(index=False))

    assert (clustered(data), data.cofactor) == (["Comp-PE-A :: CD3", "APC-A"], 150)
    assert read_text(events.to_csv(index=False), channels="CD3").X.shape == (400, 1)


@pytest.mark.parametrize(
    "column", [{"acq": TICKS}, {"n": np.arange(400) * 2}, {"Time (s)": TICKS**3}]
)
def test_a_clock_in_a_table_is_left_out_unless_kept(read_text, column):
    text = NOISE.assign(**column).to_csv(index=False)

    assert clustered(read_text(text)) == list(NOISE)
    assert not read_text(text, keep=list(column)).left_out


def test_a_time_course_and_a_sorted_table_keep_their_features(read_text):
    t = np.linspace(0, 1, 400)
    exact = NOISE.assign(**{f"up{n}": 100 * t ** (n + 1) for n in range(5)})
    noisy = NOISE.add(600 * t, axis=0).assign(up=50 * t + RNG.uniform(0, 0.1, 400))
    for table in (exact, noisy, NOISE.sort_values("m0")):
        assert not read_text(table.to_csv(index=False)).left_out


@pytest.mark.parametrize(
    "extra",
    [
        {name: RNG.uniform(5, 11, 60) for name in names}
        for names in (
            ["pos", "MAPINFO", "gene_start", "GeneID"],
            ["row m/z", "RT [min]"],
            ["logFC", "t", "B", "adj.P.Val"],
            [f"{donor}.Detection Pval" for donor in DONORS],
        )
    ]
    + [{"where": RNG.integers(1, 10**8, 60)}, {"all": GENES.sum(axis=1)}],
)
def test_columns_that_describe_the_features_are_no_samples(read_text, extra):
    text = GENES.assign(**extra).to_csv()
    data = read_text(text)

    assert data.sample_names.tolist() == DONORS
    assert list(data.feature_annotations) == list(extra)
    assert len(read_text(text, keep=list(extra)).sample_names) == 8 + len(extra)


def test_samples_with_odd_names_or_scales_stay(read_text):
    table = GENES.assign(
        B=GENES.donor1 + 1, unlogged=2**GENES.donor2 * 10, failed=RNG.random(60) / 99
    )

    assert read_text(table.to_csv()).sample_names.tolist() == list(table)


@pytest.mark.parametrize("pattern", ["_TPM", "*_tpm", r"^donor\d_T"])
def test_several_quantities_need_a_pattern(read_text, pattern):
    text = GENES.add_suffix("_TPM").join(GENES.round().add_suffix("_count")).to_csv()
    with pytest.raises(InputError, match=r"several kinds of value.*'tpm', 'count'.*--columns"):
        read_text(text)
    assert np.array_equal(read_text(text, columns=pattern).X, GENES.T)


def test_maxquant_gives_its_lfq_columns_without_decoys(read_text):
    table = GENES.add_prefix("Intensity ").join((GENES * 2).add_prefix("LFQ intensity "))
    table = table.assign(**{"Majority protein IDs": table.index, "Reverse": ["+"] + [""] * 59})
    table["Peptide IDs"] = ["1;2", "3", "4"] * 20
    data = read_text(table.rename_axis("Protein IDs").to_csv(sep="\t"))

    assert np.array_equal(data.X, 2 * GENES.T)
    assert list(data.left_out) == ["Qx0"]


def test_one_error_lists_every_column_with_words_among_numbers(read_text):
    mixed = ["1;2", "3", "4"] * 20
    with pytest.raises(InputError, match=r"'first'.*'second', 'third'.*--columns"):
        read_text(GENES.assign(first=mixed, second=mixed, third=mixed).to_csv())


def test_salmon_files_are_one_sample_each(write, tmp_path):
    for donor in DONORS:
        table = GENES[[]].assign(Length=900, EffectiveLength=750.5, TPM=1.5, NumReads=GENES[donor])
        write(table.rename_axis("Name").to_csv(sep="\t"), f"{donor}/quant.sf")
    data = read_matrix(tmp_path)

    assert np.array_equal(data.X, GENES.T)
    assert data.sample_names.tolist() == DONORS


def test_sample_in_the_corner_does_not_settle_it(read_text):
    tall = pd.concat([GENES] * 9).set_axis([f"Qx{n}" for n in range(540)]).rename_axis("sample")
    assert read_text(tall.to_csv()).X.shape == (8, 540)
    with pytest.raises(InputError, match="--samples columns"):
        read_text(tall.set_axis(list("abcdefgh"), axis=1).to_csv())

    data = read_text("Sample,a,b,c\nLabel,fed,fasted,fed\nurea,1.5,2,3\nlysine,4,5.5,6\n")
    assert data.annotations["Label"].tolist() == ["fed", "fasted", "fed"]


def test_plink_describes_its_samples_first(read_text):
    data = read_text("FID IID PAT MAT SEX PHENOTYPE a_A b_C\n7 1 0 0 1 -9 0 2\n7 2 0 0 2 2 1 NA\n")

    assert (data.sample_names.tolist(), clustered(data)) == (["1", "2"], ["a_A", "b_C"])
    assert data.annotations["PHENOTYPE"].tolist() == [-9, 2]


def test_of_two_header_lines_the_names_are_taken(read_text):
    data = read_text("REF,a,b,c\ngene_id,count,count,count\nx,1,2,3\ny,4,5,6\n")

    assert data.sample_names.tolist() == ["a", "b", "c"]


def test_names_that_pass_for_numbers(read_text):
    data = read_text("x,a,b\nNA,1.5,2\nNaN,2.5,3\nnull,3.5,1\n001,4,4\n")

    assert data.sample_names.tolist() == ["NA", "NaN", "null", "001"]


def test_one_column_of_decimal_commas(read_text):
    assert read_text("x\n1,5\n7\n-2,25\n").X.ravel().tolist() == [1.5, 7, -2.25]
    with pytest.warns(HdclustWarning, match="--decimal ,"):
        assert read_text("1,5\n7,25\n").X.shape == (2, 2)
    assert read_text("1,5\n7,25\n", decimal=",").X.ravel().tolist() == [1.5, 7.25]


def test_labels_have_one_unicode_form(read_text, write):
    data, other = read_text("id,a\né,1\nb,2\nc,3\n"), unicodedata.normalize("NFD", "é")
    labels = read_labels(write(f"id,kind\nb,{other}\n{other},é\nc,e\n", "labels.csv"), data)
    assert labels.values.tolist() == ["é", "é", "e"]
    with pytest.warns(HdclustWarning, match="'Tumour' and 'tumour'"):
        read_labels(write("kind\nTumour\ntumour\nnormal\n", "labels.csv"), data)
