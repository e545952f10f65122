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

SKETCH_SAMPLES = 5000
#: Samples kept of even the rarest subcluster: enough for its own island on the map.
LEAST_PER_GROUP = 40
_SKETCH_FEATURES = 60
#: More are kept if the leading markers of all groups need them. Each adds 7 kB to the page.
_LEADING, _MOST_FEATURES = 4, 200
_MOST_ANNOTATIONS = 30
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
    markers: list[pd.DataFrame],
    seed: int,
    engine: Engine,
    coordinates: np.ndarray | None = None,
) -> Sketch:
    """Take the excerpt. Its features are positions in `matrix`.

    `labels` are the subclusters, and `coordinates` those in which the method worked, if any.
    `markers` has a table of `group` and `feature` for each level, the finer first.
    """
    samples = draw_from_groups(labels, SKETCH_SAMPLES, LEAST_PER_GROUP, seed)
    if not scores.any():  # One group has no markers, so its most variable features are shown.
        sums, squares, _ = group_moments(matrix, None, engine)
        scores = np.nan_to_num(squares[0] - sums[0] ** 2 / len(labels), posinf=0, neginf=0)
    ranked = strongest(scores + selected * (1 + scores.max()), len(scores))
    turns = [table.assign(turn=table.groupby("group").cumcount()) for table in markers]
    in_turn = pd.concat(turns).sort_values("turn", kind="stable")
    n_leading = in_turn["feature"][in_turn["turn"] < _LEADING].nunique()
    n_shown = np.clip(n_leading, _SKETCH_FEATURES, _MOST_FEATURES)
    shown = pd.unique(np.append(in_turn["feature"].to_numpy(np.int64), ranked))[:n_shown]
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


def with_annotations(sketch: Sketch, annotations: pd.DataFrame | None) -> Sketch:
    """Keep the annotations that can colour a map: those that vary, and are no names of samples."""
    if annotations is None:
        return sketch
    kept = {}
    for name, cells in annotations.iloc[sketch.samples].items():
        if cells.dtype.kind in "iuf":
            finite = np.isfinite(cells.to_numpy(float, na_value=np.nan))
            values = np.where(finite, cells.to_numpy(object), np.array(None)).tolist()
        else:
            pairs = zip(cells.tolist(), cells.isna().tolist(), strict=True)
            values = [None if missing else str(cell) for cell, missing in pairs]
        most = len(values) if cells.dtype.kind in "iuf" else len(values) / 2
        if 1 < len(set(values) - {None}) <= most:
            kept[str(name)] = values
        if len(kept) == _MOST_ANNOTATIONS:
            break
    return replace(sketch, annotations=kept)
