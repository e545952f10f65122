import anndata
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import hdclust_gpu as hd
from hdclust_gpu.labels import adjusted_rand

GROUPS = np.repeat(["a", "b"], 20)
X = np.random.default_rng(0).normal(size=(40, 12)) + 7 * np.outer(GROUPS == "a", np.arange(12) < 4)
TABLE = pd.DataFrame(X).rename(index="s{}".format, columns="g{}".format)
SHUFFLED = pd.Series(GROUPS, TABLE.index).sample(frac=1, random_state=0)
SEEDED = {"random_state": 0}
FOUND_TWO = {
    "sigclust": lambda X, labels: hd.sigclust(X, labels, **SEEDED).pvalue < 0.01,
    "audit": lambda X, labels: hd.audit_clusters(X, labels, **SEEDED).labels.max() == 1,
    "discover": lambda X, y: hd.discover(X, 2, known=y, **SEEDED).record["agreement"]["ari"] == 1,
}


@pytest.mark.parametrize("found_two", FOUND_TWO.values(), ids=FOUND_TWO)
def test_labels_are_matched_by_name_where_there_are_names(found_two):
    assert found_two(TABLE, SHUFFLED)
    assert found_two(TABLE, pd.Series(GROUPS))
    assert found_two(anndata.AnnData(TABLE, obs=TABLE[[]].assign(kind=GROUPS)), "kind")
    with pytest.raises(hd.InputError, match=r"lacks 1 of the samples, such as \['s3'\]"):
        found_two(TABLE, SHUFFLED.rename({"s3": "S3"}))
    with pytest.raises(hd.InputError, match="numbers in another order"):
        found_two(pd.DataFrame(X)[::-1], pd.Series(GROUPS))


@given(st.lists(st.tuples(st.integers(-1, 3), st.integers(0, 4)), min_size=1, max_size=30))
def test_the_adjusted_rand_index_is_scikit_learns(pairs):
    first, second = np.array(pairs).T
    assert adjusted_rand(first, second) == pytest.approx(adjusted_rand_score(first, second))


def test_minus_one_is_noise_as_text_too():
    labels = np.where(np.arange(40) < 3, "-1", GROUPS)
    assert hd.audit_clusters(X, labels, **SEEDED).labels[:4].tolist() == [-1, -1, -1, 1]
    with pytest.raises(hd.InputError, match="Every label is -1"):
        hd.audit_clusters(X, [-1] * 40)


def test_the_feature_names_of_an_anndata_are_kept_and_checked():
    adata = anndata.AnnData(TABLE)
    assert hd.KSScreen(threshold=0).fit(adata).get_feature_names_out().tolist() == list(TABLE)
    with pytest.raises(ValueError, match="feature names should match"):
        hd.IFPCA(threshold=0).fit(adata).predict(adata[:, ::-1].copy())


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_extreme_scales_are_handled_or_refused(scale):
    assert np.bincount(hd.IFPCA(threshold=0).fit_predict(X * scale)).tolist() == [20, 20]
    for method in (hd.discover, hd.sigclust, hd.SHC().fit, lambda X: hd.audit_clusters(X, GROUPS)):
        with pytest.raises(hd.InputError, match="range of floating point"):
            method(X * scale)
