import anndata
import h5py
import numpy as np
import pytest
from scipy import sparse

from hdclust_gpu import InputError, read_matrix
from hdclust_gpu.io.formats import h5ad
from tests.io.samples import CELLS, COUNTS, GENES, annotated, dense

PCA, CSR = np.arange(12.0).reshape(6, 2), sparse.csr_array(COUNTS)


def parts(group):
    return {f"{group}/{part}": getattr(CSR, part) for part in ("data", "indices", "indptr")}


@pytest.fixture
def read_hdf5(tmp_path):
    def read(arrays, attributes=(), **options):
        with h5py.File(tmp_path / "data.h5", "w") as file:
            file.update(arrays), file.attrs.update(attributes)
        return read_matrix(tmp_path / "data.h5", **options)

    return read


SEURAT = parts("assays/RNA/counts") | {
    "assays/RNA/data": np.log1p(COUNTS),
    "assays/RNA/features": GENES,
    "cell.names": CELLS,
    "meta.data/kind/levels": ["a", "b"],
    "meta.data/kind/values": [1, 1, 2, 2, 1, 2],
    "reductions/pca/cell.embeddings": PCA.T,
}


@pytest.mark.parametrize(
    "arrays",
    [
        SEURAT,
        {"0/DATA/0/matrix": COUNTS, "0/META/COL/id": CELLS, "0/META/ROW/id": GENES},
        parts("sample/matrix") | {"sample/ids": CELLS, "observation/ids": GENES},
        {"values": COUNTS, "meta/genes": GENES, "meta/who": CELLS},
    ],
    ids=["h5Seurat", "GCTX", "BIOM", "plain"],
)
def test_layouts_keep_their_names(read_hdf5, arrays):
    data = read_hdf5(arrays, {"shape": (4, 6)})

    assert np.array_equal(dense(data.X), COUNTS)
    assert (data.sample_names.tolist(), data.feature_names.tolist()) == (CELLS, GENES)


def test_h5seurat_has_factors_layers_and_reductions(read_hdf5):
    data = read_hdf5(SEURAT, layer="data")

    assert np.array_equal(data.X, np.log1p(COUNTS))
    assert "".join(data.annotations["kind"]) == "aabbab"
    assert np.array_equal(data.embeddings["pca"], PCA)


def test_an_array_beside_an_unknown_sparse_matrix_is_not_taken_for_the_data(read_hdf5):
    with pytest.raises(InputError, match=r"sparse matrix.*layout that is not known"):
        read_hdf5(parts("counts") | {"pca": PCA})


def test_groups_that_hold_themselves_are_refused(read_hdf5):
    with pytest.raises(InputError, match="nested without end"):
        read_hdf5({"a/X": COUNTS, "a/again": h5py.SoftLink("/")})


def test_old_h5ad_categories_get_their_names(read_hdf5):
    obs = np.array(list(zip(CELLS, [0, 1, 1, -1, 0, 0], strict=True)), "S2,i1")
    obs.dtype.names = ("index", "kind")
    var = np.array(GENES, [("index", "S2")])
    data = read_hdf5({"X": COUNTS, "obs": obs, "var": var, "uns/kind_categories": ["a", "b"]})

    assert "".join(data.annotations["kind"].astype(object).fillna("-")) == "abb-aa"


@pytest.mark.parametrize("large", [False, True])
def test_h5ad_keeps_its_layout_its_type_and_its_embeddings(tmp_path, monkeypatch, large):
    monkeypatch.setattr(h5ad, "_LARGE_EMBEDDING", 0 if large else 10**6)
    X = sparse.csr_matrix(COUNTS.astype(np.uint16))
    X.indptr, X.indices = X.indptr.astype(np.int64), X.indices.astype(np.int64)
    cells = annotated(X)
    cells.obsm["X_pca"] = PCA
    cells.write_h5ad(tmp_path / "cells.h5ad")
    data = read_matrix(tmp_path / "cells.h5ad")

    assert (data.X.format, data.X.dtype, data.X.indices.dtype) == ("csr", np.uint16, np.int32)
    assert data.embeddings["X_pca"].tolist() == PCA.tolist()


def test_h5ad_gives_only_gene_expression_but_all_biotypes(tmp_path):
    cells, path = annotated(), tmp_path / "cells.h5ad"
    cells.var["feature_type"] = ["protein_coding", "lncRNA"] * 2
    cells.write_h5ad(path)
    assert read_matrix(path).X.shape == (6, 4)

    cells.var["feature_types"] = ["Gene Expression"] * 3 + ["Antibody Capture"]
    cells.write_h5ad(path)
    assert np.array_equal(read_matrix(path).X, COUNTS[:, :3])
    assert read_matrix(path, feature_type="antibody capture").feature_names.tolist() == ["g3"]


def test_h5mu_gives_its_rna_with_the_shared_annotations(tmp_path):
    path = tmp_path / "cells.h5mu"
    with h5py.File(path, "w") as file:
        anndata.io.write_elem(file, "mod", {"rna": annotated(), "prot": annotated(COUNTS + 1)})
        anndata.io.write_elem(file, "obs", annotated().obs[[]].assign(wnn=range(6))[::-1])
        file["obsm/X_mofa"] = PCA[::-1]
    data = read_matrix(path)

    assert np.array_equal(data.X, COUNTS)
    assert data.annotations["wnn"].tolist() == list(range(6))
    assert np.array_equal(data.embeddings["X_mofa"], PCA)
    assert np.array_equal(read_matrix(path, feature_type="prot").X, COUNTS + 1)
