"""Products and moments of every kind of matrix, judged by NumPy on the dense values."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hdclust_gpu as hd
from hdclust_gpu.backend import Engine, as_matrix, linalg
from hdclust_gpu.backend.base import CpuBackend
from hdclust_gpu.backend.kernels.products import add_transposed_product, sparse_product
from hdclust_gpu.backend.kernels.sparse import SparseRows
from hdclust_gpu.backend.linalg import (
    feature_moments,
    group_means,
    group_moments,
    times,
    transposed_times,
)
from hdclust_gpu.backend.matrix import Standardized, disk, rescaled
from hdclust_gpu.backend.matrix.disk import DiskMatrix, write_lines
from hdclust_gpu.backend.matrix.transformed import Compressed, Transform, transformed
from hdclust_gpu.backend.parallel import blocks, checkpoint, tasks
from hdclust_gpu.backend.resources import limit_memory

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.lognormal(-1, 2.5, 37), (83, 37)).astype(np.float32)
COUNTS[5], COUNTS[:, 7], COUNTS[9, 3] = 0, 0, 2.5
SCALES = RNG.uniform(0.5, 2, 83)
ENGINE = Engine(CpuBackend())


def on_disk(X, folder):
    def lay_out(by):
        slabs = [X[:, :10], X[:, 10:]]
        lines = [slab.T for slab in slabs] if by == "features" else slabs
        return write_lines(lines, by == "features", folder / "scratch")

    return DiskMatrix(X.shape, X.nnz if sparse.issparse(X) else None, lay_out)


FORMS = {
    "dense": lambda folder: COUNTS,
    "fortran": lambda folder: np.asfortranarray(COUNTS, np.float64),
    "dense on disk": lambda folder: on_disk(COUNTS, folder),
    "dask": lambda folder: da.from_array(COUNTS, chunks=(50, 20)),
    "csr": lambda folder: sparse.csr_array(COUNTS),
    "csc": lambda folder: sparse.csc_matrix(COUNTS),
    "sparse on disk": lambda folder: on_disk(sparse.csc_array(COUNTS), folder),
    "compressed": lambda folder: Compressed(on_disk(COUNTS, folder), np.count_nonzero(COUNTS)),
    "sparse dask": lambda folder: da.from_array(COUNTS, chunks=50).map_blocks(sparse.csr_matrix),
}
SAMPLES, FEATURES = np.array([80, 3, 3, 5, *range(20, 60)]), np.array([30, 1, 7, 2, 2, 36])
VIEWS = {
    "whole": (lambda matrix: matrix, COUNTS),
    "subset": (lambda matrix: matrix.subset(SAMPLES, FEATURES), COUNTS[SAMPLES][:, FEATURES]),
    "logged": (
        lambda matrix: transformed(matrix, Transform("log-counts", scales=SCALES)).subset(
            SAMPLES, np.arange(1, 37, 2)
        ),
        np.log1p(COUNTS * SCALES[:, None])[SAMPLES, 1::2],
    ),
    "standardised": (
        lambda matrix: Standardized(matrix.subset(None, np.arange(7))),
        (COUNTS[:, :7] - COUNTS[:, :7].mean(0, float)) / COUNTS[:, :7].std(0, float),
    ),
}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_SAMPLE_BLOCK", 200)


def everything(matrix, engine):
    rng, (height, width) = np.random.default_rng(1), matrix.shape
    weights, vectors = (rng.normal(size=(n, 3)).astype(np.float32) for n in (width, height))
    labels = rng.integers(-1, 2, height)
    found = times(matrix, weights, engine), transposed_times(matrix, vectors, engine)
    return (weights, vectors, labels), (*found, *group_moments(matrix, labels, engine, cubes=True))


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_matrix_gives_numpys_answers(form, view, tmp_path, small_blocks):
    derive, X = VIEWS[view]
    matrix, X = derive(as_matrix(FORMS[form](tmp_path))), X.astype(np.float64)
    (weights, vectors, labels), (product, transposed, *moments) = everything(matrix, ENGINE)
    assert product.dtype == transposed.dtype == np.float32
    assert_allclose(product, X @ weights, atol=1e-5 * np.abs(X).max())
    assert_allclose(transposed, X.T @ vectors, atol=1e-5 * np.abs(X).max())
    for found, values in zip(moments, (X, X**2, X != 0, X**3), strict=True):
        assert_allclose(found, [values[labels == group].sum(0) for group in (0, 1)], atol=1e-9)
    assert_allclose(ENGINE.rows(matrix), X, rtol=1e-6)
    assert_allclose(ENGINE.load(matrix, "A test").T, X)
    resident = ENGINE.resident(matrix)
    assert (resident.sparse, resident.in_memory) == (matrix.sparse, True)
    assert_array_equal(ENGINE.dense(resident, "A test"), ENGINE.rows(matrix))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("dense", "fortran"),
        ("dense", "dense on disk"),
        ("dense", "dask"),
        ("csr", "csc"),
        ("csr", "compressed"),
        ("csr", "sparse on disk"),
    ],
)
def test_bits_depend_on_neither_threads_nor_storage(first, second, tmp_path, small_blocks):
    derive = VIEWS["logged"][0]
    one = everything(derive(as_matrix(FORMS[first](tmp_path))), ENGINE)[1]
    other = everything(derive(as_matrix(FORMS[second](tmp_path))), Engine(CpuBackend(), 3))[1]
    for found, expected in zip(other, one, strict=True):
        assert_array_equal(found, expected)


def test_an_interrupted_product_resumes_to_the_same_bits(tmp_path, small_blocks, monkeypatch):
    monkeypatch.setattr(checkpoint, "_LEAST_SECONDS", -1)
    monkeypatch.setattr(checkpoint, "_BYTES_PER_SECOND", np.inf)
    calls, call, stop = [], tasks.call, 0

    def counted(*args):
        calls.append(args)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return call(*args)

    def run():
        calls.clear()
        return everything(VIEWS["logged"][0](as_matrix(FORMS["csr"](tmp_path))), ENGINE)[1]

    monkeypatch.setattr(tasks, "call", counted)
    expected = run()
    n_calls = len(calls)
    stop = n_calls - 1
    with checkpoint.keep_checkpoint(tmp_path, {}, resume=False), pytest.raises(KeyboardInterrupt):
        run()
    with checkpoint.keep_checkpoint(tmp_path, {}, resume=True):
        found = run()
    assert n_calls > 4
    assert len(calls) == 2
    for resumed, whole in zip(found, expected, strict=True):
        assert_array_equal(resumed, whole)


@given(
    st.integers(1, 9), st.integers(1, 9), st.integers(1, 130), st.sampled_from([np.float32, float])
)
def test_sparse_kernels_take_any_number_of_columns(height, width, count, dtype):
    rng = np.random.default_rng(count)
    X, weights, vectors = (
        rng.integers(-2, 3, shape).astype(dtype)
        for shape in [(height, width), (width, count), (height, count)]
    )
    block, total = SparseRows.of(sparse.csr_array(X)), weights.copy()
    assert_array_equal(sparse_product(block, weights), X @ weights)
    add_transposed_product(block, vectors, total)
    assert_array_equal(total, weights + X.T @ vectors)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1), (0, 1e-200), (0, 1e200)])
def test_offsets_and_scales_cost_no_digits(form, offset, unit):
    X, labels = COUNTS.astype(np.float64), np.arange(83) % 3 - 1
    matrix = as_matrix(form(X * unit + offset))
    means, deviations = feature_moments(matrix, ENGINE)
    assert_allclose(deviations, X.std(0) * unit, rtol=1e-12)
    spread = np.where(X.std(0) > 0, X.std(0), 1)
    standard = (X - X.mean(0)) / spread
    assert_allclose(ENGINE.rows(rescaled(matrix, means, spread * unit)), standard, atol=1e-5)
    offsets = group_means(matrix, labels, ENGINE)[2] / (spread * unit)
    assert_allclose(offsets, [standard[labels == k].mean(0) for k in (0, 1)], atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_an_empty_subset_gives_empty_or_zero_results(form, tmp_path):
    matrix, none = as_matrix(FORMS[form](tmp_path)), np.arange(0)
    for part in (matrix.subset(none), matrix.subset(None, none)):
        height, width = part.shape
        assert_array_equal(times(part, np.ones((width, 2)), ENGINE), np.zeros((height, 2)))
        found = transposed_times(part, np.ones((height, 2)), ENGINE)
        assert_array_equal(found, np.zeros((width, 2)))
        assert ENGINE.resident(part).shape == part.shape


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, on_disk])
def test_a_few_features_are_read_without_holding_whole_samples(form, tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "_WINDOW_VALUES", 2**13)
    X = np.ones((400, 2000))
    matrix = as_matrix(form(X, tmp_path) if form is on_disk else form(X))
    ENGINE.rows(matrix.subset(np.arange(1)))
    tracemalloc.start()
    for samples in (None, np.arange(400)[::-1]):
        for features in ([3, 4], [9, 3]):
            assert ENGINE.rows(matrix.subset(samples, np.array(features))).sum() == 800
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 10


def test_components_of_sparse_data_never_make_it_dense(monkeypatch):
    monkeypatch.setattr(linalg, "_DIRECT_ORDER", 10)
    expected = linalg.left_singular_vectors(Standardized(as_matrix(COUNTS)), 2, ENGINE)
    monkeypatch.setattr(Standardized, "read", None)
    found = linalg.left_singular_vectors(Standardized(as_matrix(FORMS["csr"](None))), 2, ENGINE)
    assert_allclose(found[0], expected[0])
    assert_allclose(found[1], expected[1], atol=1e-6)


def test_what_float32_or_the_memory_cannot_hold_is_refused():
    with pytest.raises(hd.InputError, match="range of float32"):
        ENGINE.rows(as_matrix(COUNTS * np.float64(1e60)))
    with pytest.raises(hd.InputError, match="row 1, column 0"):
        group_moments(as_matrix([[1, 2], [np.nan, 3]]), None, ENGINE)
    for X in (COUNTS, sparse.csr_array(COUNTS)):
        with limit_memory(5000), pytest.raises(hd.InputError, match="needs about"):
            ENGINE.resident(as_matrix(X))


def test_compressed_rows_are_used_in_place_and_never_changed():
    X = sparse.csr_array(COUNTS)
    values = as_matrix(X).values
    assert np.shares_memory(values.data, X.data)
    assert np.shares_memory(values.indices, X.indices)
    repeated = sparse.csr_array(([1, 2, 3], [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    assert ENGINE.rows(as_matrix(repeated)).tolist() == [[2, 4], [0, 0]]
    assert repeated.indices.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("kind", "field", "value"),
    [
        *[(kind, "indptr", v) for kind in ("csr", "csc", "bsr") for v in (-(2**31), 10**6)],
        *[(kind, "indices", v) for kind in ("csr", "csc", "bsr") for v in (-1, 10**6)],
        ("coo", "row", -5),
        ("coo", "col", 37),
    ],
)
def test_a_damaged_sparse_matrix_is_refused(kind, field, value):
    X = sparse.csr_array(COUNTS).asformat(kind)
    getattr(X, field)[1] = value
    with pytest.raises(hd.InputError, match="damaged"):
        hd.ks_scores(X)
