"""A bounded excerpt of the data, from which the figures are drawn."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.backend.linalg import group_moments, left_singular_vectors
from hdclust_gpu.backend.matrix import DenseMatrix, Standardized
from hdclust_gpu.findings import Sketch
from hdclust_gpu.labels import draw_from_groups
from hdclust_gpu.pipeline.markers import strongest

_SKETCH_SAMPLES = 5000
#: Samples kept of even the rarest subcluster: enough for its own island on the map.
_LEAST_PER_GROUP = 40
_SKETCH_FEATURES = 60
_EMBEDDED_FEATURES = 1000
_N_COMPONENTS = 30


def _components(matrix: Matrix, count: int, engine: Engine) -> np.ndarray:
    """Return up to `count` principal components of centred data, and at least two columns."""
    local = replace(engine.on_host(), cluster=None)
    singular, vectors = left_singular_vectors(matrix, count, local)
    return np.pad(vectors * singular, ((0, 0), (0, max(0, 2 - len(singular)))))


def draw_sketch(
    matrix: Matrix,
    labels: np.ndarray,
    scores: np.ndarray,
    selected: np.ndarray,
    markers: pd.DataFrame,
    seed: int,
    engine: Engine,
    coordinates: np.ndarray | None = None,
) -> Sketch:
    """Take the excerpt. Its features are positions in `matrix`.

    `labels` are the subclusters, and `coordinates` those in which the method worked, if any.
    """
    samples = draw_from_groups(labels, _SKETCH_SAMPLES, _LEAST_PER_GROUP, seed)
    if not scores.any():  # One group has no markers, so its most variable features are shown.
        sums, squares, _ = group_moments(matrix, None, engine)
        scores = np.nan_to_num(squares[0] - sums[0] ** 2 / len(labels), posinf=0, neginf=0)
    ranked = strongest(scores + selected * (1 + scores.max()), len(scores))
    in_turn = np.argsort(markers.groupby("cluster").cumcount().to_numpy(), kind="stable")
    shown = pd.unique(np.append(markers["feature"].to_numpy()[in_turn], ranked))[:_SKETCH_FEATURES]
    n_embedded = max(2, selected.sum()) if selected.any() else len(ranked)
    embedded = ranked[: min(_EMBEDDED_FEATURES, n_embedded) if coordinates is None else 0]

    features = np.union1d(shown, embedded)
    whole = len(samples) == len(labels)
    values = engine.dense(matrix.subset(None if whole else samples, features), "The report")
    if coordinates is None:
        points = DenseMatrix(values).subset(features=np.searchsorted(features, embedded))
        # Of few samples, all but the first few components are noise.
        count = int(np.clip(len(samples) // 8, 2, _N_COMPONENTS))
        coordinates = _components(Standardized(points), count, engine)
        embedding = coordinates[:, :2].copy()
    else:
        coordinates = coordinates[samples].astype(float)
        embedding = _components(DenseMatrix(coordinates - coordinates.mean(axis=0)), 2, engine)
    values = values[:, np.searchsorted(features, shown)]
    return Sketch(samples, shown, values, embedding, coordinates)
