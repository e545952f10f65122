"""Which side has the samples, where the format does not say."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

from hdclust_gpu import HdclustWarning, read_matrix

pytestmark = pytest.mark.filterwarnings("error::hdclust_gpu.HdclustWarning")
RNG = np.random.default_rng(0)
X = RNG.poisson(9, (6, 60))
SAMPLES, PLAIN = [f"swab{letter}" for letter in "ABCDEF"], [f"Zt{n}" for n in range(60)]


def sequences(lengths):
    return ["".join(RNG.choice([*"ACGT"], length)) for length in lengths]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("samples", "features"),
    [
        (SAMPLES, sequences([150] * 60)),
        ([f"SRR00000{n}" for n in range(6)], sequences([253] * 60)),
        (SAMPLES, sequences([18, 19, 20, 21, 22, 23] * 10)),
        (sequences([16] * 6), PLAIN),
        (SAMPLES, [f"ASV_{n}" for n in range(60)]),
        ([f"Sample {n}" for n in range(6)], PLAIN),
        (SAMPLES, [f"UniRef90_A{n}|g__Zeta" for n in range(60)]),
        (SAMPLES, ["Actb", "Rpl13a", "Slc2a1", *PLAIN[3:]]),
    ],
    ids=["amplicons", "runs", "small RNA", "barcodes", "ASV", "sample", "UniRef", "symbols"],
)
def test_names_settle_it_either_way_round(read_text, samples, features, turned):
    frame = pd.DataFrame(X, samples, features)
    data = read_text((frame.T if turned else frame).to_csv())

    assert np.array_equal(data.X, X)
    assert data.sample_names.tolist() == samples


@pytest.mark.parametrize(
    ("heading", "features"),
    [
        *((name, PLAIN) for name in ("# Gene Family", "# Pathway", "#OTU ID", "clade_name")),
        ("sgRNA", sequences([20] * 60)),
    ],
)
def test_a_heading_settles_it(read_text, heading, features):
    frame = pd.DataFrame(X.T, features, SAMPLES).rename_axis(heading)
    assert np.array_equal(read_text(frame.to_csv(sep="\t")).X, X)


def test_a_row_of_units_does_not_replace_a_header_that_starts_as_a_comment(read_text):
    data = read_text("# Gene Family\tA\tB\n\tRPK\tRPK\nUNMAPPED\t9.5\t8\nx\t1\t2\ny\t3\t4\n")
    assert (data.sample_names.tolist(), list(data.left_out)) == (["A", "B"], ["UNMAPPED"])


@pytest.mark.parametrize("name", ["genelist", "geneList", "featureNames", "probe_ids"])
@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_a_vector_of_names_outweighs_one_of_classes(tmp_path, name, suffix):
    path, arrays = tmp_path / f"a.{suffix}", {"X": X.T, "y": np.arange(60) % 2, name: PLAIN}
    scipy.io.savemat(path, arrays) if suffix == "mat" else np.savez(path, **arrays)
    data = read_matrix(path)

    assert np.array_equal(data.X, X)
    assert data.feature_names.tolist() == PLAIN


@pytest.mark.parametrize(
    ("frame", "doubt"),
    [
        (pd.DataFrame(X.T, PLAIN, SAMPLES), "shape of a gene table"),
        (pd.DataFrame(X.T[:9], PLAIN[:9]).add_prefix("ctrl"), "'ctrl5' may be samples"),
        (pd.DataFrame(X.T, PLAIN).add_prefix("gene").rename_axis("probe_id"), "headed 'probe_id'"),
    ],
    ids=range(3),
)
def test_a_guess_on_weak_evidence_is_a_warning(read_text, frame, doubt):
    with pytest.warns(HdclustWarning, match=f"in rows is a guess.*{doubt}.*--samples columns"):
        assert read_text(frame.to_csv()).X.shape == frame.shape
    assert read_text(frame.to_csv(), samples="rows").X.shape == frame.shape


def test_a_count_of_genes_in_each_sample_does_not_turn_an_array(tmp_path):
    np.savez(tmp_path / "a.npz", X=X, n_genes=np.arange(6))
    with pytest.warns(HdclustWarning, match="guess"):
        assert np.array_equal(read_matrix(tmp_path / "a.npz").X, X)
