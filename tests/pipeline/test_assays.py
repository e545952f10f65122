"""Raw data of each assay: recognition, empty droplets and missing values."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, sparse, stats

import hdclust_gpu as hd
from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.pipeline.assays import ASSAYS
from hdclust_gpu.pipeline.data import as_data
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")
ENGINE = open_engine("cpu", 1, False)
RNG = np.random.default_rng(0)
DEPTHS = RNG.lognormal(0, 0.5, (60, 1))
COUNTS = RNG.poisson(DEPTHS * RNG.lognormal(-1, 2, 300))
PEAKS = RNG.poisson(DEPTHS * np.full(2100, 0.1))
LOGS = RNG.normal(25, 2, 300) + RNG.normal(0, 0.4, (60, 300))
EVENTS = RNG.lognormal(2, 1.5, (60, 12))
SPECTRA = ndimage.gaussian_filter1d(RNG.lognormal(0, 1, (60, 300)) * RNG.lognormal(0, 2, 300), 2)


def prepared(X, **settings):
    return prepare(as_data(X), Settings(0, **settings), ENGINE)


def values_of(data):
    return ENGINE.dense(data.matrix, "A test")


def named(X, pattern):
    return pd.DataFrame(X).rename(columns=lambda place: pattern.format(place + 1))


def with_channels(X, channels):
    return anndata.AnnData(X, var=pd.DataFrame({"channel": channels}).rename(index="m{}".format))


METALS = [f"Nd{mass}Di" for mass in range(141, 153)]
EXAMPLES = {
    "transformed cytometry": with_channels(np.arcsinh(EVENTS / 5), METALS),
    "cytometry or imaging": with_channels(EVENTS, METALS),
    "ATAC peaks": named(PEAKS[:, :300], "chr2:{0}000-{0}500"),
    "genotypes": RNG.binomial(2, RNG.uniform(0.05, 0.5, 300), (60, 300)),
    "methylation": RNG.beta(0.3, 0.3, (60, 300)),
    "relative abundances": COUNTS / COUNTS.sum(axis=1, keepdims=True),
    "intensities of proteins or metabolites": np.where(LOGS > 22, 2**LOGS, 0).round(),
    "logged intensities of proteins or metabolites": np.where(LOGS > 22, LOGS, 0),
    "counts of microbes": named(COUNTS, "OTU_{}"),
    "counts of antibodies": named(COUNTS, "CD{}_TotalSeqB"),
    "counts of molecules (UMI)": COUNTS,
    "counts of reads": RNG.poisson(DEPTHS * RNG.lognormal(5, 2, 300)),
    "counts of a small panel": RNG.poisson(DEPTHS * RNG.gamma(1, 4, (60, 30))),
    "counts of a few features": RNG.poisson(DEPTHS * RNG.gamma(1, 40, (60, 8))),
    "spectra, as of NMR": SPECTRA,
    "expression that is not logged": 2 ** (LOGS - 18),
    "logged counts": np.log1p(COUNTS / DEPTHS),
    "no assay that needs a transform": RNG.normal(size=(60, 300)),
}


@pytest.mark.parametrize("assay", ASSAYS, ids=lambda assay: assay.name)
def test_each_assay_is_named_and_its_recipe_prepares_one_sample_alike(assay):
    X = EXAMPLES[assay.name]
    found = prepared(X)
    assert (found.transform["assay"], found.transform["kind"]) == (assay.name, assay.transform)
    assert found.steps[0].startswith(f"The values look like {assay.name}")
    one = as_matrix(X).subset(np.array([7]), found.kept)
    again = ENGINE.dense(found.recipe.apply(one, ENGINE), "A test")
    np.testing.assert_allclose(again, values_of(found)[7:8])
    np.testing.assert_allclose(ENGINE.load(found.matrix, "A test").T, values_of(found))


def test_binary_peaks_without_names_are_a_guess_and_stay_sparse():
    X = np.sign(PEAKS)
    found = prepared(sparse.csr_array(X), min_detected=1)
    assert found.matrix.sparse
    assert "That is a guess" in found.steps[0]
    X = X[:, found.kept]
    expected = np.log1p(1e4 * X / X.sum(axis=1, keepdims=True) / X.mean(axis=0))
    np.testing.assert_allclose(values_of(found), expected)


def test_ranks_are_those_of_the_scaled_values():
    ranks = stats.rankdata(SPECTRA / SPECTRA.sum(axis=1, keepdims=True), axis=0)
    error = values_of(prepared(SPECTRA)) - (ranks - 0.5) / 60
    assert np.abs(error).max() < 0.035  # The knots are a thirty-third apart.


def test_an_objects_channels_choose_the_cofactor_and_are_sorted():
    found = prepared(with_channels(EVENTS, ["Time", "Ir191Di", *METALS[2:]]))
    assert found.reasons[:3].tolist() == ["time", "DNA", ""]
    np.testing.assert_allclose(values_of(found), np.arcsinh(EVENTS[:, 2:] / 5))
    dyes = pd.DataFrame(100 * EVENTS[:, :3], columns=["CD3 FITC", "CD4 PE", "CD8 BV421"])
    assert prepared(dyes).transform["cofactors"] == {"*": 150}


def droplets(n_empty=1500, ambient=3, n_small=0):
    """Return two types of cell with 3,000 counts, some of a third with 150, and empty droplets."""
    rng = np.random.default_rng(1)
    types = rng.lognormal(0, 1, 300) * np.where(np.arange(300) // 30 == np.c_[:3], 12, 1)
    types /= types.sum(axis=1, keepdims=True)
    shares = np.repeat([*types, types[:2].mean(axis=0)], [40, 40, n_small, n_empty], axis=0)
    totals = np.repeat([3000, 150, ambient], [80, n_small, n_empty])
    return sparse.csr_array(
        rng.poisson(shares * np.c_[totals * rng.lognormal(0, 0.3, len(totals))])
    )


@pytest.mark.parametrize(("ambient", "n_small"), [(3, 0), (3, 100), (50, 0)])
def test_empty_droplets_go_and_cells_with_little_rna_stay(ambient, n_small):
    rows = prepared(droplets(1500, ambient, n_small)).rows
    np.testing.assert_array_equal(rows, np.arange(80 + n_small))


def test_a_filtered_matrix_loses_nothing_though_most_cells_have_little_rna():
    assert prepared(droplets(0, n_small=300)).rows is None


def test_a_rich_suspension_is_only_warned_of():
    with pytest.warns(hd.HdclustWarning, match="may be empty droplets.*--min-counts"):
        assert prepared(droplets(500, 180)).rows is None


def test_the_threshold_is_an_option():
    X = droplets()
    assert prepared(X, min_counts=0).rows is None
    np.testing.assert_array_equal(
        prepared(X, min_counts=3000).rows, np.flatnonzero(X.sum(1) >= 3000)
    )
    with pytest.raises(hd.InputError, match="Only 0 samples would be left"):
        prepared(X, min_counts=10**6)


def test_droplets_keep_their_rows_in_the_result(tmp_path):
    order = np.random.default_rng(0).permutation(380)
    X, truth = droplets(300)[order], np.repeat([0, 1, -1], [40, 40, 300])[order]
    result = hd.load_result(hd.discover(X, known=truth, random_state=0).save(tmp_path))
    assert np.array_equal(result.labels < 0, truth < 0)
    assert np.array_equal(result.cut(2), result.labels)
    assert result.record["agreement"] == {"ari": 1.0, "n_compared": 80}
    assert (truth[result.sketch.samples] >= 0).all()
    assert "300 empty droplets" in " ".join(result.steps)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_zeros_that_are_gaps_are_prepared_as_gaps(form):
    zeros = prepared(form(np.where(LOGS > 22, 2**LOGS, 0)))
    gaps = prepared(np.where(LOGS > 22, 2**LOGS, np.nan))
    np.testing.assert_array_equal(values_of(zeros), values_of(gaps))
    assert not prepared(np.where(LOGS > 22, LOGS, 0), transform="none").transform["n_filled"]


@pytest.mark.parametrize("log", [np.asarray, np.log1p])
def test_the_zeros_of_scaled_counts_are_values(log):
    X = np.random.default_rng(0).poisson(DEPTHS * np.linspace(0.5, 5, 300))
    assert not prepared(log(1e6 * X / X.sum(axis=1, keepdims=True))).transform["n_filled"]


def test_what_a_whole_group_lacks_sets_it_apart():
    X = np.where(np.random.default_rng(0).random(LOGS.shape) < 0.03, np.nan, LOGS)
    X[:20, :25] = np.nan
    result = hd.discover(X, random_state=0)
    assert result.record["transform"]["n_lacked"] == 25
    np.testing.assert_array_equal(result.labels, np.arange(60) < 20)


@pytest.mark.parametrize("blur", [0, 0.5, 1.5])
def test_what_shallow_runs_lack_is_no_evidence(blur):
    """`blur` is how far proteins of one abundance differ in how easily they are detected."""
    limits = np.repeat([21, 23.5], 30)[:, None] + np.random.default_rng(0).normal(0, blur, 300)
    assert "n_lacked" not in prepared(np.where(limits < LOGS, LOGS, np.nan)).transform
