import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hdclust_gpu as hd
from hdclust_gpu import tsne
from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.pipeline.sketch import draw_sketch
from tests.report import made


@pytest.mark.parametrize(("n_points", "spread"), [(10, 2), (300, 1), (900, 6)])
def test_repulsion_tends_to_the_sum_over_all_pairs(n_points, spread, monkeypatch):
    places = np.random.default_rng(0).normal(0, spread, (n_points, 2)) @ [1, 1j]
    offsets = places[:, None] - places
    similarity = 1 / (1 + np.abs(offsets) ** 2)
    expected = (similarity**2 * offsets).sum(axis=1) / (similarity.sum() - n_points)

    def error():
        found = tsne.repulsion(places.astype(np.complex64))
        return np.linalg.norm(found - expected) / np.linalg.norm(expected)

    assert error() < 0.2  # The grid softens the force between close points.
    monkeypatch.setattr(tsne, "_SPACING", 0.1)
    monkeypatch.setattr(tsne, "_MAX_NODES", 512)
    assert error() < 0.02


def test_affinities_match_the_definition():
    from scipy.optimize import brentq

    points = np.random.default_rng(0).normal(size=(600, 4))
    given = np.zeros((600, 600))
    for row, squares in zip(given, cdist(points, points, "sqeuclidean"), strict=True):
        nearest = np.argsort(squares)[1:31]

        def weights(precision, near=squares[nearest]):
            return np.exp(-precision * near) / np.exp(-precision * near).sum()

        found = brentq(lambda b: np.exp(-weights(b) @ np.log(weights(b))) - 15, 0.01, 60)
        row[nearest] = weights(found)
    expected = np.triu(given + given.T) / 1200
    np.testing.assert_allclose(tsne.affinities(points).toarray(), expected, rtol=0.05, atol=1e-7)


def test_groups_that_two_components_hide_stand_apart_and_keep_an_area():
    groups = np.repeat(np.arange(8), [200, 100, 100, 50, 50, 50, 30, 20])
    points = np.random.default_rng(0).normal(size=(600, 30)) + 9 * np.eye(30)[groups]
    places = tsne.tsne(points)
    nearest = np.argsort(cdist(places, places))[:, 1:6]
    assert (groups[nearest] == groups[:, None]).mean() > 0.99
    assert np.ptp(places[groups == 7]) > 0.02 * np.ptp(places)
    np.testing.assert_array_equal(tsne.tsne(points), places)


@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (4, 2), (40, 1), (7, 30)])
@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_any_points_get_finite_places(shape, scale):
    places = tsne.tsne(scale * np.random.default_rng(0).integers(2, size=shape))
    assert places.shape == (shape[0], 2)
    assert np.isfinite(places).all()


def test_the_map_waits_until_it_is_wanted_and_is_saved(tmp_path):
    X = hd.datasets.make_counts((20, 20), 100, 10, random_state=0)[0]
    result = hd.discover(X, method="shc", options={"n_sim": 20}, n_jobs=1, random_state=0)
    assert "tsne" not in vars(result.sketch)
    back = hd.load_result(result.save(tmp_path / "out"))
    np.testing.assert_allclose(back.sketch.tsne, result.sketch.tsne, atol=0.01)


def test_one_group_shows_its_most_variable_features():
    X = np.random.default_rng(0).normal(size=(50, 4)) * [1, 8, 2, 4]
    engine, markers = open_engine(backend="cpu", n_jobs=1), made.findings((60,)).markers
    nothing = np.zeros(4)
    sketch = draw_sketch(
        as_matrix(X),
        np.zeros(50, int),
        nothing,
        nothing > 0,
        [markers.astype({"feature": int}).rename(columns={"cluster": "group"})],
        0,
        engine,
    )
    assert sketch.features.tolist() == [1, 3, 2, 0]


def test_the_sketch_of_many_samples_keeps_the_rarest_group():
    labels = np.repeat([0, 1, 2], [99_900, 93, 7])
    X = np.random.default_rng(0).normal(size=(len(labels), 3))
    table = made.findings((60,)).markers.astype({"feature": int})
    markers = [table.rename(columns={"cluster": "group"})]
    engine, all_three = open_engine(backend="cpu", n_jobs=1), np.ones(3, bool)
    sketch = draw_sketch(as_matrix(X), labels, X[0], all_three, markers, 0, engine, X[:, :2])
    sizes = np.bincount(labels[sketch.samples])
    assert (sizes.sum(), sizes[1] >= 40, sizes[2]) == (5000, True, 7)
    np.testing.assert_array_equal(sketch.coordinates, X[sketch.samples, :2])
