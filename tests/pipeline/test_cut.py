import anndata
import numpy as np
import pytest

import hdclust_gpu as hd
from hdclust_gpu.labels import Tree


@pytest.fixture(scope="module")
def counts():
    return hd.datasets.make_counts((50, 40, 30), 300, 30, random_state=0)[0]


def test_a_stored_result_is_cut_as_a_run_with_that_count_is(counts, tmp_path):
    result = hd.load_result(hd.discover(counts, random_state=3).save(tmp_path))
    assert result.tree.limit >= 50
    for k in 2, 7:
        assert np.array_equal(result.cut(k), hd.discover(counts, k, random_state=3).labels)
    with pytest.raises(hd.InputError, match=rf"at most {result.tree.limit} groups.*-k 110"):
        result.cut(110)
    with pytest.raises(hd.InputError, match="k must be"):
        result.cut(2.5)


def test_a_result_without_a_tree_names_the_cure(counts):
    with pytest.raises(hd.InputError, match=r"no tree to cut.*method 'auto'"):
        hd.discover(counts, 2, method="ifpca", random_state=0).cut(2)


def test_a_sample_in_no_piece_is_in_no_group():
    assert Tree(np.array([0, -1, 1, 1]), np.array([[0, 1]])).cut(2).tolist() == [1, -1, 0, 0]


def test_the_map_keeps_the_annotations_that_can_colour_it(counts):
    adata = anndata.AnnData(counts)
    columns = {"age": [np.inf, 2.5, 7] * 40, "sex": ["f", None, "m"] * 40}
    adata.obs = adata.obs.assign(**columns, kit="v3", barcode=adata.obs_names)
    kept = hd.discover(adata, random_state=0).sketch.annotations
    assert kept == columns | {"age": [None, 2.5, 7] * 40}
