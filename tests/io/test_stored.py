import anndata
import numpy as np
import pytest
import zarr
from scipy import sparse

from hdclust_gpu import InputError
from hdclust_gpu.backend.base import CpuBackend
from hdclust_gpu.io import stored as on_disk
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.read import open_matrix

X = np.random.default_rng(0).poisson(0.6, (53, 31)).astype(np.float32)
X[:9] = 0

WRITERS = {
    "rows.npy": lambda path: np.save(path, X),
    "columns.npy": lambda path: np.save(path, np.asfortranarray(X)),
    "swapped.npy": lambda path: np.save(path, X.astype(">i2")),
    "dense.h5ad": lambda path: anndata.AnnData(X).write_h5ad(path, compression="gzip"),
    "csr.h5ad": lambda path: anndata.AnnData(sparse.csr_matrix(X)).write_h5ad(path),
    "csc.h5ad": lambda path: anndata.AnnData(sparse.csc_matrix(X)).write_h5ad(path),
    "rows.zarr": lambda path: zarr.array(X, chunks=(4, 31), store=str(path)),
    "columns.zarr": lambda path: zarr.array(X, chunks=(53, 2), store=str(path)),
}


@pytest.mark.parametrize("samples", ["rows", "columns"])
@pytest.mark.parametrize("name", WRITERS)
def test_blocks_read_from_disk_equal_the_matrix(name, samples, tmp_path, monkeypatch):
    monkeypatch.setattr(on_disk, "_MAX_SLAB_BYTES", 1000)
    path = tmp_path / name
    WRITERS[name](path)
    matrix = on_disk.open_lazily(open_matrix(path, Options(samples)).X, path, tmp_path / "scratch")
    expected = X.T if samples == "rows" else X
    assert matrix.shape == expected.T.shape
    for features in (np.arange(len(expected)), np.array([30, 4, 5, 6, 9])):
        np.testing.assert_array_equal(matrix.read(features, CpuBackend()), expected[features])
        part = matrix.part(None, features).read(np.arange(len(features)), CpuBackend())
        np.testing.assert_array_equal(part, expected[features])


def test_a_file_stored_by_features_is_not_copied_and_is_noticed_when_cut(tmp_path):
    path = tmp_path / "columns.npy"
    WRITERS["columns.npy"](path)
    matrix = on_disk.open_lazily(open_matrix(path, Options("rows")).X, path, tmp_path / "scratch")
    assert not (tmp_path / "scratch").exists()
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="ends early"):
        matrix.read(np.array([30]), CpuBackend())
