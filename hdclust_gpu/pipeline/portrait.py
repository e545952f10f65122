"""What characterises the clusters: their markers, and an excerpt of the data for figures."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Engine, Matrix, stream
from hdclust_gpu.backend.linalg import left_singular_vectors
from hdclust_gpu.backend.matrix import DenseMatrix, Standardized
from hdclust_gpu.findings import Sketch, Split
from hdclust_gpu.significance.profiles import Profiles

_N_MARKERS = 10
_SKETCH_SAMPLES = 5000
_SKETCH_FEATURES = 60
_EMBEDDED_FEATURES = 1000


def _top(strength: np.ndarray, count: int) -> np.ndarray:
    # Rounded, so that features of equal strength keep their order on every backend.
    return np.argsort(-strength.round(9), kind="stable")[:count]


def find_markers(profiles: Profiles) -> pd.DataFrame:
    """Return the cluster, the position of the feature, and its effect, strongest first."""
    rows = []
    for cluster in np.flatnonzero(profiles.sizes < profiles.n_samples).tolist():
        effect = profiles.effect(cluster)
        # Raised features make the better markers, so a lowered one must be twice as strong.
        best = _top(np.maximum(effect, -effect / 2), _N_MARKERS)
        rows += [(cluster, feature, effect[feature]) for feature in best]
    table = pd.DataFrame(rows, columns=["cluster", "feature", "effect"])
    return table.astype({"cluster": np.int64, "feature": np.int64, "effect": float})


def with_drivers(split: Split, profiles: Profiles) -> Split:
    """Give a split that names no features those whose means differ most between its sides."""
    if split.features or not split.right:
        return split
    contrast = np.abs(profiles.contrast(list(split.left), list(split.right)))
    return replace(split, features=tuple(_top(contrast, _N_MARKERS).tolist()))


def _some_samples(labels: np.ndarray, seed: int) -> np.ndarray:
    """Draw samples at random, but a few of every cluster first."""
    if len(labels) <= _SKETCH_SAMPLES:
        return np.arange(len(labels))
    order = stream(seed).permutation(len(labels))
    turn = pd.Series(labels[order]).groupby(labels[order]).cumcount().to_numpy()
    return np.sort(order[np.argsort(np.minimum(turn, 20), kind="stable")[:_SKETCH_SAMPLES]])


def draw_sketch(
    matrix: Matrix,
    labels: np.ndarray,
    scores: np.ndarray,
    selected: np.ndarray,
    markers: pd.DataFrame,
    seed: int,
    engine: Engine,
) -> Sketch:
    """Take the excerpt. Its features are positions in `matrix`."""
    samples = _some_samples(labels, seed)
    ranked = _top(scores + selected * (1 + scores.max()), len(scores))
    in_turn = np.argsort(markers.groupby("cluster").cumcount().to_numpy(), kind="stable")
    shown = pd.unique(np.append(markers["feature"].to_numpy()[in_turn], ranked))[:_SKETCH_FEATURES]
    embedded = ranked[
        : min(_EMBEDDED_FEATURES, max(2, selected.sum()) if selected.any() else len(ranked))
    ]

    features = np.union1d(shown, embedded)
    whole = len(samples) == len(labels)
    values = engine.dense(matrix.subset(None if whole else samples, features), "The report")
    points = DenseMatrix(values).subset(features=np.searchsorted(features, embedded))
    local = replace(engine.on_host(), cluster=None)
    singular, vectors = left_singular_vectors(Standardized(points), 2, local)
    embedding = np.pad(vectors * singular, ((0, 0), (0, 2 - len(singular))))
    return Sketch(samples, shown, values[:, np.searchsorted(features, shown)], embedding)
