"""The checks for artefacts, on groups that are given, and leaving features out by pattern."""

import anndata
import numpy as np
import pandas as pd
import pytest

import hdclust_gpu as hd
from hdclust_gpu.backend import open_engine
from hdclust_gpu.errors import collect_warnings
from hdclust_gpu.pipeline.artefacts import find_artefacts
from hdclust_gpu.pipeline.covariates import as_data_with
from hdclust_gpu.pipeline.data import MethodResult
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")
ENGINE = open_engine("cpu", 1, False)
MEANS = np.random.default_rng(0).lognormal(0, 1, 300)
HALVES = np.repeat([0, 1], [60, 40])
MITO = ["MT-ND1", "MT-ND2", "MT-CO1", "MT-CO2", "MT-ATP6", "MT-CYB"]


def cells(raised, n_cells, depth=1.0, seed=0):
    """Return counts of a type in which the genes `raised` are ten times as abundant."""
    rng, means = np.random.default_rng(seed), MEANS.copy()
    means[raised] = 10 * np.maximum(means[raised], 1)
    return rng.poisson(depth * rng.lognormal(0, 0.15, (n_cells, 1)) * means)


def two_groups(raised, genes=(), depth=1.0):
    X = np.vstack([cells([], 60), cells(raised, 40, depth, 1)])
    return pd.DataFrame(X, columns=[*genes, *(f"g{place}" for place in range(len(genes), 300))])


def check(X, groups=HALVES, **labels):
    data = prepare(as_data_with(X, **labels), Settings(0), ENGINE)
    with collect_warnings() as said:
        found = find_artefacts(data, MethodResult(groups), ENGINE)
    return found.get("cluster", ()), said, data.steps


@pytest.mark.parametrize("spell", [str, str.title, "ENSG00000123456_{}".format, "{}|4535".format])
@pytest.mark.parametrize(
    ("genes", "cause", "marked"),
    [
        (MITO, "the mitochondrial share", [False, True]),
        (["MKI67", "TOP2A", "CDK1", "CCNB1", "UBE2C", "BIRC5"], "the cell cycle", [True, True]),
        (["RPS4Y1", "DDX3Y", "EIF1AY", "KDM5D", "UTY", "USP9Y"], "sex", [True, True]),
    ],
)
def test_a_split_by_one_set_of_genes_is_named_once(genes, cause, marked, spell):
    found, said, _ = check(two_groups(slice(6), list(map(spell, genes))))
    assert [text.startswith(cause) and "--exclude genes:" in text for text in found] == marked
    assert [f"follows {cause}" in line for line in said] == [True]


def test_a_type_with_more_rna_and_more_mitochondria_draws_no_warning():
    assert check(two_groups(slice(60), MITO, depth=4))[:2] == ((), [])


@pytest.mark.parametrize("logged", [False, True])
def test_depth_alone_marks_the_shallow_group(logged):
    X = two_groups([], depth=0.2)
    found, said, _ = check(np.log1p(1000 * X.div(X.sum(axis=1), axis=0)) if logged else X)
    assert ["shallow" in text for text in found] == [False, True]
    assert len(said) == 1


@pytest.mark.parametrize(("depth", "named"), [(1, True), (0.5, False)])
def test_a_sum_of_two_types_is_doublets_and_a_state_between_them_is_not(depth, named):
    first, second, third = slice(30), slice(30, 60), slice(60, 90)
    mixed = cells(first, 15, depth, 3) + cells(second, 15, depth, 4)
    X = np.vstack([cells(first, 60), cells(second, 50, 1, 1), cells(third, 20, 3, 2), mixed])
    found, said, _ = check(X, np.repeat(np.arange(4), [60, 50, 20, 15]))
    assert ["doublets" in text for text in found] == [False, False, False, True] * named
    assert ["cluster 3 (0 + 1)" in line for line in said] == [True] * named


def test_annotations_are_checked_unasked_and_cell_types_are_no_artefact():
    rng, data = np.random.default_rng(0), anndata.AnnData(two_groups(slice(30)))
    data.obs["plate"] = np.where(HALVES, "p1", rng.choice(["p2", "p3"], 100))
    data.obs["plate_id"] = "id of " + data.obs["plate"]
    data.obs["date"] = pd.Timestamp(0) + pd.to_timedelta(np.arange(100), "D")
    data.obs["donor"] = pd.array(rng.integers(0, 4, 100), "Int64")
    data.obs["barcode"], data.obs["notes"] = data.obs_names, [[]] * 100
    data.obs["cell_type"], data.obs["n_counts"] = HALVES, data.X.sum(axis=1)
    found, said, steps = check(data)
    assert [line.split("'")[1] for line in said] == ["plate", "date"]
    assert all("--adjust-for plate" in text for text in found)
    assert steps[-1].endswith("'cell_type' and 'n_counts'.")
    assert "'plate'" not in " ".join(check(data, adjust_for="plate")[1])


def test_the_finding_reaches_every_output_and_its_cure_works(tmp_path):
    data = anndata.AnnData(two_groups(slice(6)))
    data.var["gene_symbols"] = [*map(str.lower, MITO), *data.var_names[6:]]
    result = hd.load_result(hd.discover(data, random_state=0).save(tmp_path))
    assert result.cluster_table["artefact"].str.contains("mitochondrial").tolist() == [False, True]
    text = result.cluster_table["artefact"][1]
    assert pd.read_csv(tmp_path / "clusters.csv")["artefact"][1] == text
    assert f"<small>Suspected artefact: {text}.</small>" in (tmp_path / "report.html").read_text()
    assert "Suspected artefacts: cluster 1 (the mitochondrial share)" in str(result)
    cured = hd.discover(data, exclude="genes:mito", random_state=0)
    assert (cured.n_clusters, cured.cautions) == (1, ())


@pytest.mark.parametrize("pattern", ["MT-*", "mt-*", "genes:mito"])
def test_a_file_and_a_table_leave_out_the_same_pattern(pattern, tmp_path):
    table = two_groups([], [f"ENSG0000019888{place}_{name}" for place, name in enumerate(MITO)])
    table.to_csv(tmp_path / "x.csv")
    read = hd.read_matrix(tmp_path / "x.csv", samples="rows", exclude=[pattern])
    assert (list(read.left_out), list(read.annotations)) == (list(table.columns[:6]), [])
    found = prepare(as_data_with(table), Settings(0, exclude=(pattern,)), ENGINE)
    assert np.flatnonzero(found.reasons == "excluded by name").tolist() == list(range(6))


@pytest.mark.parametrize(
    ("pattern", "message"), [("RP*", "No feature matches"), ("genes:ribo", "no set of genes")]
)
def test_a_pattern_that_excludes_nothing_is_refused(pattern, message):
    with pytest.raises(hd.InputError, match=message):
        hd.discover(two_groups([]), exclude=pattern)
