"""A method's evidence reaches the tables, the files and an AnnData."""

import anndata
import numpy as np
import pandas as pd
import pytest

import hdclust_gpu as hd
from hdclust_gpu import methods
from hdclust_gpu.findings import Evidence
from hdclust_gpu.pipeline.data import MethodResult

SUBCLUSTERS = np.repeat([0, 1, 2, -1], [12, 9, 6, 3])
LABELS = np.array([0, 1, 0, -1])[SUBCLUSTERS]
SUPPORT = np.where(LABELS < 0, np.nan, np.linspace(0.71, 1, 30))
X = np.random.default_rng(0).normal(size=(30, 4))
TABLE = """level,cluster,subcluster,size,support,nearest,separation,artefact
cluster,0,,18,1,1,7.5,
cluster,1,,9,0.75,0,7.5,
subcluster,0,0,12,0.5,2,3,
subcluster,1,1,9,0.75,,,
subcluster,0,2,6,,0,3,
"""


def known(data, engine, settings):
    evidence = {
        "cluster": Evidence(*map(np.array, ([1, 0.75], [1, 0], [7.5, 7.5]))),
        "subcluster": Evidence(*map(np.array, ([0.5, 0.75, np.nan], [2, -1, 0], [3, np.nan, 3]))),
    }
    return MethodResult(LABELS, SUBCLUSTERS, per_sample={"support": SUPPORT}, evidence=evidence)


@pytest.fixture
def result(monkeypatch):
    monkeypatch.setattr(methods, "METHODS", [*methods.METHODS, methods.Method("known", "", known)])
    return hd.discover(X, method="known", random_state=0)


def test_support_is_written_and_read_back(result, tmp_path):
    loaded = hd.load_result(result.save(tmp_path))
    assert (tmp_path / "clusters.csv").read_text() == TABLE
    pd.testing.assert_frame_equal(loaded.cluster_table, result.cluster_table)
    for samples in (result.samples, loaded.samples, pd.read_csv(tmp_path / "labels.csv")):
        np.testing.assert_allclose(samples["support"], SUPPORT, atol=5e-4)
    assert str(loaded) == str(result)


def test_support_is_written_into_an_anndata(result, tmp_path):
    adata = anndata.AnnData(X)
    result.annotate(adata)
    adata.write_h5ad(tmp_path / "a.h5ad")
    stored = anndata.read_h5ad(tmp_path / "a.h5ad")
    np.testing.assert_allclose(stored.obs["hdclust_support"], SUPPORT, atol=5e-4)
    assert stored.uns["hdclust"]["cluster_table"]["size"].tolist() == [18, 9, 12, 9, 6]


def test_a_method_without_evidence_still_has_the_table_and_the_column():
    result = hd.discover(X, 2, method="ifpca", options={"n_sim": 10}, random_state=0)
    assert result.cluster_table["size"].tolist() == np.bincount(result.labels).tolist()
    assert result.cluster_table[["support", "nearest", "separation"]].isna().all(axis=None)
    assert result.samples["support"].isna().all()
