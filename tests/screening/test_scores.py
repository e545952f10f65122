import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import hdclust_gpu as hd
from tests.naive import screening as naive

SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "heavy tails": lambda rng, size: rng.standard_cauchy(size) ** 3,
    "two groups": lambda rng, size: rng.normal(size=size) + 4 * (rng.random(size) < 0.4),
    "counts": lambda rng, size: rng.poisson(3, size).astype(float),
    "rounded": lambda rng, size: np.round(8 * rng.normal(size=size)),
    "mostly zero": lambda rng, size: rng.normal(size=size) * (rng.random(size) < 0.3),
    "evenly spaced": lambda rng, size: np.indices(size)[0].astype(float),
}
SCORES = [hd.cosci_scores, hd.ks_scores]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n_samples", [1, 2, 3, 4, 5, 8, 9, 16, 33, 64, 257])
def test_scores_equal_their_definitions(shape, n_samples):
    X = SHAPES[shape](np.random.default_rng(n_samples), (n_samples, 12))
    cosci = [naive.cosci_score(feature) for feature in X.T]
    ks = [naive.ks_score(feature) for feature in X.T]
    for form in (X, sparse.csr_array(X)):
        assert hd.cosci_scores(form).tolist() == cosci
        np.testing.assert_allclose(hd.ks_scores(form), ks, rtol=1e-10)


@pytest.mark.parametrize("shape", ["normal", "heavy tails", "two groups"])
def test_long_features_equal_their_definitions(shape):
    X = SHAPES[shape](np.random.default_rng(0), (3000, 2))
    assert hd.cosci_scores(X).tolist() == [naive.cosci_score(feature, float) for feature in X.T]
    np.testing.assert_allclose(hd.ks_scores(X), [naive.ks_score(x) for x in X.T], rtol=1e-10)


@given(st.lists(st.integers(-6, 6), min_size=1, max_size=40))
def test_tied_penalties_merge_from_the_left_in_any_unit(values):
    x = np.array(values, dtype=float)
    scores = hd.cosci_scores(np.column_stack([x, 0.1 * x + 0.7, 1e-9 * x, x + 1e9]))
    assert scores.tolist() == [naive.cosci_score(x)] * 4


def test_the_lower_half_counts_although_it_lacks_the_median():
    x = np.array([0, 0.01, 1, 1.01, 50, 150, 450, 1350])
    assert hd.cosci_scores(x[:, None])[0] == naive.cosci_score(x) == 2 / 8


@pytest.mark.parametrize("name", ["brain", "colon", "leukemia", "lymphoma", "srbct"])
def test_cosci_equals_the_authors_package(name, shared, microarray):
    X, _ = microarray(name)
    reference = json.loads((shared / "reference" / "cosci.json").read_text())[name]
    assert np.round(hd.cosci_scores(X) * len(X)).tolist() == reference["merge_size"]


@pytest.mark.parametrize("score", SCORES)
def test_scores_ignore_shift_and_scale(score):
    X = np.round(1024 * np.random.default_rng(0).normal(size=(200, 30))) / 1024
    for changed in (X + 1e9, X * 1e-9, X * 1e9, X * 1e200, X * 1e-200, X * 1e304, X * 1e307):
        np.testing.assert_allclose(score(changed), score(X), rtol=1e-9)


@pytest.mark.parametrize("score", SCORES)
def test_every_form_of_input_gives_the_same_scores_and_is_left_unchanged(score, tmp_path):
    X = np.random.default_rng(0).poisson(2, (50, 21)).astype(float)
    X[:, 3], X[:, 4] = 0, 7
    expected = score(X)
    assert expected[3] == expected[4] == 0
    np.save(tmp_path / "X.npy", X)
    coo = sparse.coo_array(X / 2)
    repeated = sparse.coo_array((np.tile(coo.data, 2), np.tile(coo.coords, 2)), shape=X.shape)
    forms = [
        *(X.astype(dtype) for dtype in (np.uint8, np.int64, np.float32, np.float16, ">f8", object)),
        np.asfortranarray(X),
        np.repeat(X, 2, axis=1)[:, ::2],
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        pd.DataFrame(X),
        pd.DataFrame(X).astype("Int64"),
        X.tolist(),
    ]
    for form in forms:
        np.testing.assert_allclose(score(form), expected, rtol=1e-12)
        np.testing.assert_array_equal(np.asarray(form, dtype=float), X)
    for form in (sparse.csc_matrix(X), sparse.csr_array(X.astype(np.int32)), repeated):
        np.testing.assert_allclose(score(form), expected, rtol=1e-12)
        np.testing.assert_array_equal(form.toarray(), X)


@pytest.mark.parametrize("score", SCORES)
def test_scoring_holds_a_block_and_not_a_copy_whatever_the_threads(score):
    X = np.random.default_rng(0).normal(size=(1000, 6000))
    expected = score(X, backend="cpu", n_jobs=1)
    tracemalloc.start()
    threaded = score(X, backend="cpu", n_jobs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(threaded, expected)
    assert peak < X.nbytes / 5


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame, np.ma.masked_invalid])
def test_missing_values_are_refused_with_their_count_and_place(form):
    X = np.ones((6, 5))
    X[4, 1], X[2, 3] = np.nan, np.inf
    with pytest.raises(hd.InputError, match=r"2 missing values.*row 2, column 3"):
        hd.ks_scores(form(X))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ones(5), "Reshape your data"),
        (np.ones((0, 3)), "0 sample"),
        ([[1, 2], [3]], "rectangular"),
        ("counts.csv", "read_matrix"),
        ({"a": [1, 2]}, "must be a matrix"),
        (np.array([[1.0, pd.NA]]), "1 missing value"),
        (np.array([["a", "b"]]), "must hold numbers"),
        (pd.DataFrame({"x": [1.0], "site": ["a"]}), "not real numbers: site"),
    ],
)
def test_what_is_not_a_matrix_of_numbers_is_refused(X, message):
    with pytest.raises(hd.InputError, match=message):
        hd.cosci_scores(X)


@pytest.mark.parametrize("score", [*SCORES, lambda X: hd.cosci_scores(X, "spread")])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("unit", [2.0**1019, 2.0**1008, 2.0**-1040])
def test_values_at_the_ends_of_floating_point_score_as_any_others(score, form, unit):
    rng = np.random.default_rng(0)
    X = rng.integers(-15, 16, (500, 6)) * (rng.random((500, 6)) < 0.7) * 1.0
    np.testing.assert_allclose(score(form(X * unit)), score(form(X)), rtol=1e-12)
