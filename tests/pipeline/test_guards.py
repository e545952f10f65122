import anndata
import numpy as np
import pandas as pd
import pytest

import hdclust_gpu as hd
from hdclust_gpu.backend import open_engine
from hdclust_gpu.pipeline.data import as_data
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::hdclust_gpu.HdclustWarning")
RNG = np.random.default_rng(0)
DEPTHS = np.tile([1, 3], 15)[:, None]
MEANS = RNG.lognormal(3, 1.5, 300)
COUNTS = RNG.poisson(DEPTHS * MEANS * RNG.gamma(20, 1 / 20, (30, 300)))
PROFILE = RNG.normal(8, 2, 100) + RNG.normal(0, 0.3, (12, 100))


def prepared(X):
    return prepare(as_data(X), Settings(0), open_engine())


@pytest.mark.parametrize(
    ("X", "are_counts"),
    [
        (COUNTS + RNG.random(COUNTS.shape) * (RNG.random(300) < 0.5), True),
        (COUNTS[:, COUNTS.min(axis=0) >= 10], True),
        (COUNTS[:, :60], True),
        (COUNTS[:, :20], False),
        (np.minimum(COUNTS[:, :150], 255), False),
        (RNG.normal(RNG.uniform(60, 180, 300), 20, (30, 300)).clip(0).round(), False),
        ((MEANS * RNG.lognormal(0, 0.3, (30, 300))).round(1), False),
    ],
    ids=["estimated", "filtered", "panel", "channels", "saturated", "pixels", "intensities"],
)
def test_which_values_are_counts(X, are_counts):
    assert (prepared(X).transform["kind"] == "log-counts") == are_counts


@pytest.mark.parametrize("X", [COUNTS[:, :20], COUNTS * 0.377], ids=["panel", "fractions"])
def test_a_split_by_the_totals_of_unscaled_values_draws_a_warning(X):
    with pytest.warns(hd.HdclustWarning, match="follows the samples' totals"):
        hd.discover(X, 2, method="ifpca", random_state=0)


def test_totals_that_differ_through_a_few_features_are_no_nuisance():
    X = RNG.normal(10, 1, (60, 100))
    X[:30, :10] += 8

    assert not prepared(X).nuisances


def test_a_feature_that_only_rises_draws_a_warning_unless_many_do():
    X = pd.DataFrame(RNG.normal(size=(50, 20))).add_prefix("f")
    with pytest.warns(hd.HdclustWarning, match="'f3' only rise"):
        prepared(X.sort_values("f3"))
    assert len(prepared(X.abs().cumsum()).kept) == 20


@pytest.mark.parametrize(
    ("stray", "message"),
    [(RNG.random(100) / 1000, "another scale"), (RNG.normal(8, 2, 100), "Unrelated")],
)
def test_a_sample_that_is_none_draws_a_warning(stray, message):
    with pytest.warns(hd.HdclustWarning, match=f"{message}.*: '12'\\."):
        prepared(np.vstack([PROFILE, stray]))


def test_a_small_or_shifted_cluster_is_no_stray():
    other = RNG.normal(8, 2, 100) + RNG.normal(0, 0.3, (3, 100))

    assert prepared(np.vstack([PROFILE, other, PROFILE[:2] + 900])).matrix.shape == (17, 100)


def test_antibody_tags_among_the_genes_of_an_anndata_draw_a_warning():
    types = {"feature_types": ["Gene Expression"] * 290 + ["Antibody Capture"] * 10}
    with pytest.warns(hd.HdclustWarning, match="'Antibody Capture', 'Gene Expression'"):
        prepared(anndata.AnnData(COUNTS, var=types))
