"""Views of a group: the leading principal components of chosen sets of its features.

Sets chosen by variance or correlation are the same after any rotation of the samples, so they
are found once. Sets chosen by KS score are chosen again in every replicate.
"""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend
from hdclust_gpu.backend.kernels.ks import ks_scan
from hdclust_gpu.clustering.divisive.group import Group

#: The name of the views that hold one feature.
SINGLE = "one feature"

_MAX_RANK = 32
_SAMPLES_PER_COMPONENT = 5
_FEATURES_PER_COMPONENT = 8  # More components would let the search single out one feature.
_KS_SIZES = (8, 32, 128, 512)
_FEW_FEATURES = 32  # Up to here, the components of all features miss nothing.
_MANY_FEATURES = 256  # Up to here, each feature is also a view of its own.
_MAX_VARIABLE = 2000
_MODULES = 8
_MODULE_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class View:
    """Orthonormal components, on the host: `basis` = `weights` @ the group's `rows`."""

    name: str
    rows: np.ndarray
    weights: np.ndarray
    basis: np.ndarray


def ranks(n_components: int) -> list[int]:
    """Return the numbers of leading components that are searched: 1, 2, 4, ... and all."""
    return [2**power for power in range((n_components - 1).bit_length())] + [n_components]


def _components(backend: Backend, values: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights and scores of `count` components; those beyond the rank are 0."""
    sizes, vectors = backend.left_singular_vectors(values.T, count)
    sizes, basis = backend.to_host(sizes), np.ascontiguousarray(backend.to_host(vectors).T)
    real = sizes > 1e-6 * sizes[0]
    basis *= (real * np.sign(basis[np.arange(count), np.abs(basis).argmax(axis=1)]))[:, None]
    weights = backend.to_host(backend.asarray(basis) @ values.T)
    return weights / np.where(real, sizes, 1.0)[:, None] ** 2, basis


def _rank(n_features: int, n_samples: int, limit: int) -> int:
    return max(1, min(limit, n_features, n_samples // _SAMPLES_PER_COMPONENT))


def _subset_view(backend: Backend, name: str, values: Array, rows: np.ndarray, limit: int) -> View:
    rank = _rank(max(2, len(rows) // _FEATURES_PER_COMPONENT), values.shape[1], limit)
    chosen = values[backend.asarray(rows, np.int64)]
    return View(name, rows, *_components(backend, chosen, rank))


def _module_view(backend: Backend, group: Group, start: np.ndarray) -> View:
    """Rebuild each component from the features that follow it clearly, and drop the noise."""
    # A few tied features would leave gaps between their values.
    fewest = 32 if group.tied.mean() > 0.1 else 8
    basis = start[np.abs(start).max(axis=1) > 0][:_MODULES]
    for _ in range(_MODULE_ROUNDS):
        loadings = backend.to_host(backend.asarray(basis) @ group.values.T)
        sizes = np.abs(loadings)
        best = np.partition(sizes, -fewest, axis=1)[:, -fewest:]
        # Unrelated features load like standard normals; the bar rises with the best ones.
        bar = np.minimum(np.maximum(2.0, 0.6 * best.mean(axis=1)), best[:, 0])
        weights = np.where(sizes >= bar[:, None], loadings, 0.0)
        scores = backend.to_host(backend.asarray(weights) @ group.values)
        frame, triangle = np.linalg.qr(scores.T)
        new = np.abs(np.diag(triangle)) > 1e-8 * np.linalg.norm(scores, axis=1)
        if not new.all():  # Copies of features can make one component repeat the others.
            weights, (frame, triangle) = weights[new], np.linalg.qr(scores[new].T)
        basis = np.ascontiguousarray(frame.T)
    rows = np.arange(len(group.features))
    return View("correlated features", rows, np.linalg.solve(triangle.T, weights), basis)


def steady_views(backend: Backend, group: Group) -> list[View]:
    """Return the views whose features and weights no rotation of the samples would change."""
    n_features, n_samples = group.values.shape
    everything = np.arange(n_features)
    rank = _rank(n_features, n_samples, _MAX_RANK)
    views = [View("all features", everything, *_components(backend, group.values, rank))]
    if n_features > _FEW_FEATURES:
        views.append(_module_view(backend, group, views[0].basis))
    if n_features > _MANY_FEATURES:
        rows = np.argsort(-group.scales, kind="stable")[: min(_MAX_VARIABLE, n_features // 8)]
        views.append(_subset_view(backend, "most variable features", group.values, rows, 16))
    elif n_features > 1:
        values, weight = backend.to_host(group.values), np.full((1, 1), n_samples**-0.5)
        views += [View(SINGLE, row, weight, weight @ values[row]) for row in everything[:, None]]
    return views


def ks_pool(group: Group) -> np.ndarray:
    """Return the rows that KS scores can rank. With many ties, a score measures only those."""
    rows = np.flatnonzero(~group.tied)
    return rows if len(rows) >= 2 * _KS_SIZES[0] else rows[:0]


def ks_views(backend: Backend, values: Array) -> list[View]:
    """Return views of nested sets of the rows of `values` with the highest KS scores."""
    if not len(values):
        return []
    falling = np.argsort(-backend.to_host(ks_scan(values.copy())), kind="stable")
    return [
        _subset_view(backend, f"top {size} features by KS score", values, falling[:size], 8)
        for size in _KS_SIZES
        if 2 * size <= len(values)
    ]
