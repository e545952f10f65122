import numpy as np
import pytest
from scipy import sparse

import hdclust_gpu as hd
from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.backend.parallel.engine import Engine
from hdclust_gpu.backend.resources import limit_memory
from hdclust_gpu.pipeline.data import as_data
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.recipe import Recipe
from hdclust_gpu.pipeline.settings import Settings

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.lognormal(-0.5, 2, 300), (60, 300))
INTENSITIES = RNG.lognormal(4, 2, (30, 250)) - 1


def prepared(X, **settings):
    engine = open_engine()
    found = prepare(as_data(X), Settings(0, **settings), engine)
    return found, engine.dense(found.matrix, "A test"), " ".join(found.steps)


@pytest.mark.parametrize("fits", [True, False])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_counts_are_filtered_scaled_and_logged(form, fits, monkeypatch):
    monkeypatch.setattr(Engine, "holds", lambda self, matrix: fits)
    X = COUNTS.copy()
    X[5] = 0
    found, values, said = prepared(form(X))
    kept = X[:, (X > 0).sum(axis=0) >= 3]
    totals = kept.sum(axis=1, keepdims=True)
    expected = np.log1p(kept * np.median(totals[totals > 0]) / np.maximum(totals, 1))
    np.testing.assert_allclose(values, expected)
    assert set(found.reasons) == {"", "constant", "seen in fewer than 3 samples"}
    assert (found.transform["kind"], found.transform["n_empty_samples"]) == ("log-counts", 1)
    assert "look like counts" in said
    assert "All values are 0 in 1 sample" in said


@pytest.mark.parametrize("limit", ["1GB", "200KB"])
@pytest.mark.parametrize("unit", [1, 1 / 3, 2**25 + 1])
def test_a_dense_matrix_of_mostly_zeros_is_worked_on_as_sparse(unit, limit):
    X = unit * COUNTS * (np.random.default_rng(1).random(COUNTS.shape) < 0.3)
    with limit_memory(limit):
        found, values, _ = prepared(X, transform="none")
        assert found.matrix.sparse
        np.testing.assert_array_equal(open_engine().load(found.matrix, "A test").T, values)
    np.testing.assert_array_equal(values, X[:, X.any(axis=0)])


def test_the_filter_on_counts_is_an_option():
    assert prepared(COUNTS, min_detected=30)[1].shape[1] == ((COUNTS > 0).sum(0) >= 30).sum()


def test_unlogged_expression_is_logged_with_negatives_as_zero():
    found, values, said = prepared(INTENSITIES)
    np.testing.assert_allclose(values, np.log2(1 + np.maximum(INTENSITIES, 0)))
    assert found.transform["n_negative"] == (INTENSITIES < 0).sum() > 0
    assert f"{found.transform['n_negative']} negative values taken as 0" in said


@pytest.mark.parametrize(
    "X",
    [
        RNG.integers(0, 6, (40, 300)),
        RNG.integers(0, 2, (40, 300)),
        RNG.integers(0, 1000, (40, 3)),
        RNG.normal(500, 10, (40, 300)),
        RNG.normal(0, 1000, (40, 300)),
        np.log1p(COUNTS[:, COUNTS.std(axis=0) > 0]),
    ],
    ids=["ratings", "binary", "narrow", "shifted", "signed", "logged"],
)
def test_other_values_are_left_alone(X):
    np.testing.assert_array_equal(prepared(X)[1], X)


def test_arcsinh_takes_a_cofactor_for_all_features_or_for_each():
    X = INTENSITIES[:, :3]
    np.testing.assert_allclose(
        prepared(X, transform="arcsinh", cofactor=150)[1], np.arcsinh(X / 150)
    )
    values = prepared(X, transform="arcsinh", cofactor={"*": 10, "2": 99})[1]
    np.testing.assert_allclose(values, np.arcsinh(X / [10, 10, 99]))


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_hollow_features_are_dropped_and_the_rest_filled(form):
    X = np.random.default_rng(0).normal(size=(10, 4))
    X[:3, 0], X[:2, 2], X[9, 3] = np.nan, np.nan, np.inf
    found, values, said = prepared(form(X))
    expected = X[:, 1:].copy()
    expected[:2, 1], expected[9, 2] = np.median(X[2:, 2]), np.median(X[:9, 3])
    np.testing.assert_array_equal(values, expected)
    assert found.reasons.tolist() == ["over 20% missing", "", "", ""]
    assert "Filled 3 missing values in 2 features" in said


def test_copies_of_samples_draw_a_warning():
    with pytest.warns(hd.HdclustWarning, match="4 samples of 64 repeat another"):
        prepared(np.vstack([COUNTS, COUNTS[:4]]))


def test_a_second_transform_draws_a_warning():
    with pytest.warns(hd.HdclustWarning, match="second transform"):
        prepared(np.log1p(COUNTS), transform="log")


@pytest.mark.parametrize(
    ("X", "settings", "message"),
    [
        (INTENSITIES, {"transform": "log-counts"}, "not counts"),
        (np.full((5, 3), np.nan), {}, "No feature is left"),
        (COUNTS, {"cofactor": 5}, "belongs to the transform 'arcsinh'"),
        (COUNTS, {"transform": "arcsinh", "cofactor": {"CD4": 5}}, "given for 'CD4'"),
        (COUNTS, {"transform": "sqrt"}, "transform must be one of"),
    ],
)
def test_impossible_requests_are_named(X, settings, message):
    with pytest.raises(hd.InputError, match=message):
        prepared(X, **settings)


@pytest.mark.parametrize(
    ("X", "transform"), [(COUNTS, "auto"), (INTENSITIES, "auto"), (INTENSITIES, "arcsinh")]
)
def test_the_recipe_prepares_one_sample_as_it_was_prepared_among_all(X, transform):
    found, values, _ = prepared(X, transform=transform)
    recipe, engine = Recipe(**vars(found.recipe)), open_engine()
    again = recipe.apply(as_matrix(X[7:8, found.kept]), engine)
    np.testing.assert_allclose(engine.dense(again, "A test"), values[7:8])


def test_the_recipe_for_half_of_the_features_keeps_their_scale():
    X = np.random.default_rng(0).poisson(np.linspace(1, 400, 300), (30, 300))
    (found, values, _), engine = prepared(X, transform="log-counts"), open_engine()
    half = np.arange(150)
    again = found.recipe.take(half).apply(as_matrix(X[:, half]), engine)
    np.testing.assert_allclose(engine.dense(again, "A test"), values[:, half], atol=0.05)
