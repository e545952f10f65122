"""Coordinates of all samples, and the votes of neighbour graphs in them."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, stream
from hdclust_gpu.clustering.hierarchy.batches import adjusted
from hdclust_gpu.clustering.hierarchy.graph import neighbour_graph, partitions, votes_of
from hdclust_gpu.clustering.hierarchy.group import (
    N_LOADED,
    Excerpt,
    Samples,
    make_group,
    project,
    read_excerpt,
)
from hdclust_gpu.clustering.hierarchy.views import FEW_FEATURES, broad_view, variable_view

#: Components for the graphs: one for every 8 or 3 samples, within these bounds. Few show
#: the broad classes, and many the fine ones.
_FEW, _MANY = (4, 12), (8, 40)


@dataclass(frozen=True, eq=False)
class Space:
    """Coordinates of all samples in two views, and the samples that those were fitted on."""

    views: list[np.ndarray]
    fitted: np.ndarray
    wide: bool


def fit_weights(backend: Backend, excerpt: Excerpt) -> tuple[Array, int]:
    """Return the weights of two views, for `project`, and how many belong to the first."""
    group = adjusted(backend, make_group(backend, excerpt), excerpt)
    rank = int(np.clip(len(group.rows) // 3, *_MANY))
    views = [make(backend, group, rank) for make in (variable_view, broad_view)]
    # At a total variance of 1.
    scales = [
        view.sizes[:, None] * np.sqrt(len(group.rows) / (view.sizes**2).sum()) for view in views
    ]
    weights = backend.xp.concatenate([view.near_weights for view in views])
    weights = group.for_excerpt(backend.asarray(np.concatenate(scales)) * weights, excerpt)
    return weights, len(views[0].sizes)


def fit_space(data: Samples, engine: Engine, seed: int) -> Space:
    everyone = np.arange(data.matrix.shape[0])
    if (excerpt := read_excerpt(data, everyone, engine, stream(seed))) is None:
        return Space([np.zeros((len(everyone), 1), np.float32)] * 2, everyone[:N_LOADED], False)
    weights, first = fit_weights(engine.backend, excerpt)
    views = np.split(project(data, excerpt, everyone, weights, engine), [first], axis=1)
    return Space(views, excerpt.samples, len(excerpt.features) > FEW_FEATURES)


def unit_rows(points: np.ndarray) -> np.ndarray:
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-30)


def vote(space: Space, engine: Engine, seed: int) -> np.ndarray:
    """Return the votes of the fitted samples, from graphs in several metrics of each view."""
    few, metrics = int(np.clip(len(space.fitted) // 8, *_FEW)), []
    for view in space.views:
        points = view[space.fitted]
        evened = points / np.sqrt(np.maximum(points.std(axis=0), 1e-30))
        # Among many features, a sample's distance from the mean is mostly its depth or purity.
        metrics += [
            points,
            *map(unit_rows if space.wide else np.array, (points[:, :few], evened)),
        ]
    graphs = list(enumerate(engine.map(neighbour_graph, metrics, label="Neighbour graphs")))
    # Each move depends on the one before, so this is the host's work, on all its threads.
    found = engine.on_host().map(partitions, graphs, seed, label="Communities")
    return votes_of(np.concatenate(list(found)))
