"""Damaged, oversized and dangerous files end in an InputError."""

import gzip
import io
import json
import pickle
import shutil
import zipfile

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from hdclust_gpu import InputError, read_matrix
from tests.io.samples import COUNTS, GCT, WRITERS, dense

pytestmark = pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")
FILES = [name for name in WRITERS if name != "tenx" and not name.endswith(".zarr")]


@pytest.mark.parametrize("name", FILES)
def test_truncated_files(sample_files, read_text, name):
    content = (sample_files / name).read_bytes()
    for size in (0, 3, 11, len(content) // 4, len(content) // 2, len(content) - 9):
        with pytest.raises(InputError, match="Cannot read"):
            read_text(content[:size], name)


@pytest.mark.parametrize(
    "name", [name for name in FILES if not name.endswith(("h5", "h5ad", "loom"))]
)
def test_corrupted_files_raise_nothing_else(sample_files, read_text, name):
    content, rng = (sample_files / name).read_bytes(), np.random.default_rng(0)
    checksummed = name.startswith(("table.csv", "book")) or name.endswith(".npz")
    n_refused = 0
    for _ in range(12):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[rng.integers(len(content), size=4)] = rng.integers(256, size=4)
        try:
            data = read_text(damaged.tobytes(), name)
        except InputError:
            n_refused += 1
        else:
            assert not checksummed or np.array_equal(dense(data.X), COUNTS)
    assert n_refused


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("tenx", "features.tsv.gz"),
        ("tenx", "matrix.mtx"),
        ("cells.zarr", "X/data/**/0"),
        ("array.zarr", "zarr.json"),
    ],
)
def test_folders_with_a_truncated_part(sample_files, tmp_path, name, part):
    folder = shutil.copytree(sample_files / name, tmp_path / name)
    (path,) = folder.glob(part)  # Zarr 2 and 3 keep a chunk at different depths.
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cut short"):
        read_matrix(folder)


@pytest.mark.parametrize(("name", "group"), [("csr.h5ad", "X"), ("tenx.h5", "matrix")])
@pytest.mark.parametrize("part", ["indices", "indptr"])
def test_sparse_indices_are_not_trusted(sample_files, tmp_path, name, group, part):
    path = shutil.copy(sample_files / name, tmp_path)
    with h5py.File(path, "r+") as file:
        file[group][part][2] = 10**6
    with pytest.raises(InputError, match="damaged"):
        read_matrix(path)


def test_damage_on_which_the_hdf5_library_would_hang(sample_files, read_text):
    content = bytearray((sample_files / "csr.h5ad").read_bytes())
    start = content.index(b"GCOL") + 16
    content[start : start + 200] = bytes(200)
    with pytest.raises(InputError, match="damaged among the names"):
        read_text(bytes(content))


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from([*'\n\n\n,,,;\t "#a-.', "1", "2.5", "NA", "id", "Total"]), max_size=25)
)
def test_any_text_is_read_or_refused_in_our_own_words(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    try:
        data = read_matrix(path)
    except InputError as error:
        cause = error.__cause__
    else:
        cause = None
        assert data.X.shape == (len(data.sample_names), len(data.feature_names))
    assert cause is None


def npy_header(shape):
    buffer = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue()


@pytest.mark.parametrize("side", [10**5, 10**9])
def test_headers_that_claim_an_impossible_size(tmp_path, side):
    shape = (side, side)
    (tmp_path / "a.npy").write_bytes(npy_header(shape))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("X.npy", npy_header(shape))
    (tmp_path / "a.gct").write_text(GCT.replace("4\t6", f"{side}\t{side}"))
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix array real general\n{side} {side}\n1\n")
    (tmp_path / "b.mtx").write_text(
        f"%%MatrixMarket matrix coordinate real general\n{side} {side} {side * side}\n1 1 1\n"
    )
    sparse.save_npz(tmp_path / "b.npz", sparse.coo_array((10**9, side)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", shape, "f8", chunks=(10, 10))
    zarr.open_array(str(tmp_path / "a.zarr"), mode="w", shape=shape, chunks=(10, 10), dtype="f8")

    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"needs about .* the limit is 2.0 GB.*--max-memory"):
            read_matrix(path, max_memory="2GB")


@pytest.mark.parametrize(
    ("start", "unit"),
    [
        (b"a,b\n", b"1,2\n"),
        (b"", b"1,"),
        (b"", b"a"),
        (b"", b"\0"),
        (b"a,b\n1,2\n", b"\n"),
        (b"a,b\n1,2\n", b"#\n"),
        (b"a,b\n1,", b" " * 5000 + b"2\n1,"),
        (b'a,b\n1,"', b"1\n"),
        (b"#1.2\n1\t1\nName\tDescription\ta\n", b"g\tg\t1\n"),
        (npy_header((2, 2)), b"\0"),
    ],
    ids=range(10),
)
def test_a_gzip_that_unpacks_without_end(read_text, start, unit):
    member = gzip.compress(unit * (2**21 // len(unit)))
    with pytest.raises(InputError) as caught:
        read_text(gzip.compress(start) + member * 2000, max_memory="256MB")
    assert caught.value.__cause__ is None


def test_endless_comments_above_a_table_are_refused_as_such(read_text):
    with pytest.raises(InputError, match="start with #"):
        read_text(gzip.compress(b"#\n" * 2**20) * 2000, max_memory="2GB")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    sprung, folder = tmp_path / "sprung", tmp_path / "files"
    (folder / "a.zarr").mkdir(parents=True)
    objects = np.array([[Trap(sprung)]])
    np.save(folder / "a.npy", objects)
    np.savez(folder / "a.npz", X=objects)
    (folder / "a.pkl").write_bytes(pickle.dumps(objects))
    metadata = {"zarr_format": 2, "shape": [1, 1], "chunks": [1, 1], "dtype": "<f8", "order": "C"}
    metadata |= {"fill_value": 0, "compressor": None, "filters": [{"id": "pickle"}]}
    (folder / "a.zarr/.zarray").write_text(json.dumps(metadata))
    (folder / "a.zarr/0.0").write_bytes(pickle.dumps(objects))
    np.savez(tmp_path / "b.npz", X=np.ones((1, 2)), samples=objects[0])

    for path in folder.iterdir():
        with pytest.raises(InputError, match="can run code"):
            read_matrix(path)
    assert read_matrix(tmp_path / "b.npz").sample_names.tolist() == ["1"]
    assert not sprung.exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or password-protected Excel"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "cut short"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b'{"a":{"0":1,"1":2}}', "JSON"),
        (b'// A note\n{"id": null, "data": [[0, 0, 1], [0, 1, 2]]}', "JSON"),
    ],
    ids=range(5),
)
def test_other_formats_are_named(read_text, content, message):
    with pytest.raises(InputError, match=message):
        read_text(content)


def test_paths_that_hold_no_matrix(tmp_path):
    with pytest.raises(InputError, match=r"There is no file or folder .*absent\.csv"):
        read_matrix(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="neither a 10x folder"):
        read_matrix(tmp_path)
    with pytest.raises(InputError, match="got a ndarray"):
        read_matrix(COUNTS)
