import contextlib
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from hdclust_gpu import InputError, read_matrix
from tests.io.samples import CELLS, COUNTS, GENES, dense

CLASSES = np.array([1, 1, 2, 2, 1, 2])
VARIABLES = {"Y": CLASSES, "genes": np.array(GENES, object), "samples": CELLS, "alpha": 0.05}


def write_7_3(path, X):
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, values, kind="double"):
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        if sparse.issparse(X):
            file["X/data"], file["X/ir"], file["X/jc"] = X.data, X.indices, X.indptr
            file["X"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=X.shape[0])
        else:
            put("X", X)
        put("Y", CLASSES)
        put("samples", np.array([[*name.encode()] for name in CELLS], "u2"), "char")
        cells = [put(f"#refs#/{g}", np.array([*g.encode()], "u2"), "char") for g in GENES]
        put("genes", np.array(cells, h5py.ref_dtype), "cell")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("form", [np.asarray, np.transpose, sparse.csc_array])
@pytest.mark.parametrize("version", ["5", "compressed", "structure", "7.3"])
def test_the_matrix_is_found_and_turned_by_its_vectors(tmp_path, version, form):
    path, variables = tmp_path / "data.mat", {"X": form(COUNTS)} | VARIABLES
    if version == "7.3":
        write_7_3(path, form(COUNTS))
    else:
        variables = {"s": variables} if version == "structure" else variables
        scipy.io.savemat(path, variables, do_compression=version == "compressed")
    data = read_matrix(path)

    assert np.array_equal(dense(data.X), COUNTS)
    assert (data.sample_names.tolist(), data.feature_names.tolist()) == (CELLS, GENES)
    assert np.array_equal(data.annotations.to_numpy().ravel(), CLASSES)


def cell(inside, shape=(1, 1), kind=1):
    body = struct.pack("<6I2i2I", 6, 8, kind, 0, 5, 8, *shape, 1 | 1 << 16, ord("a")) + inside
    return struct.pack("<II", 14, len(body)) + body


def test_bad_files_are_refused(tmp_path):
    path = tmp_path / "data.mat"
    scipy.io.savemat(path, {"X": COUNTS, "Z": COUNTS})
    whole, nest = path.read_bytes(), b"\x0e" + bytes(7)
    for _ in range(3000):
        nest = cell(nest)
    for content, message in [
        (whole, "several matrices"),
        (whole[:-20], "cut short"),
        (whole[:60], "cut short"),
        (whole[:128], "no two-dimensional array"),
        (whole[:128] + nest, "nested too deeply"),
        (whole[:128] + cell(b"", (10**9, 10**9)), "memory"),
        (whole[:128] + cell(b"", (2, 2), kind=6), "lacks its values"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_matrix(path, max_memory="2GB")


@pytest.mark.filterwarnings("ignore:Renamed")
def test_changed_bytes_crash_nothing(tmp_path):
    path, rng, n_read = tmp_path / "data.mat", np.random.default_rng(0), 0
    scipy.io.savemat(path, {"s": {"X": sparse.csc_array(COUNTS)} | VARIABLES})
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(300):
        changed = whole.copy()
        changed[rng.integers(128, len(whole), 2)] = rng.choice([0, 1, 5, 14, 127, 255], 2)
        path.write_bytes(changed.tobytes())
        with contextlib.suppress(InputError):
            n_read += read_matrix(path, max_memory="200MB").X.ndim == 2
    assert 0 < n_read < 300


def cells(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for place in np.ndindex(array.shape):
        array[place] = rows[place[0]][place[1]]
    return array


TABLE = cells(["gene", *CELLS], *([gene, *row] for gene, row in zip(GENES, COUNTS.T, strict=True)))


@pytest.mark.parametrize(
    "variables",
    [
        {"a": cells(["title", cells([COUNTS])]), "b": cells(CELLS), "c": np.empty((0, 0))},
        {"raw": TABLE},
        {"raw": TABLE, "numbers": COUNTS, "parts": cells([COUNTS[:3], COUNTS[3:]]), "b": CELLS},
    ],
    ids=["nested", "table", "beside a matrix"],
)
def test_cells(tmp_path, variables):
    scipy.io.savemat(tmp_path / "data.mat", variables)
    data = read_matrix(tmp_path / "data.mat")

    assert np.array_equal(data.X, COUNTS)
    assert data.sample_names.tolist() == CELLS


def test_an_early_hdf5_file_with_a_structure_that_holds_itself(tmp_path):
    write_7_3(path := tmp_path / "data.mat", COUNTS)
    with h5py.File(path, "r+") as file:
        file.create_group("s").attrs["MATLAB_class"] = np.bytes_("struct")
        file["s/a"] = file["s/b"] = file["s"]
    path.write_bytes(path.read_bytes().replace(b"MATLAB 7.3", b"MATLAB 7.0"))
    assert np.array_equal(read_matrix(path).X, COUNTS)


def test_the_early_hdf5_file_of_matlab_itself_is_not_called_damaged():
    path = Path(scipy.io.__file__).parent / "matlab/tests/data/testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("SciPy was installed without its tests")
    assert read_matrix(path, "columns", layer="testdouble").X.ravel() == pytest.approx(
        np.linspace(0, 2 * np.pi, 9)
    )
