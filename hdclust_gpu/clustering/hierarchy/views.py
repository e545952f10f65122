"""Views of a group: the leading principal components of chosen sets of its features.

Sets chosen by variance or correlation are the same after any rotation of the samples. Sets
chosen by KS score, the screen of IF-PCA, are not, so a rotation test chooses them again.
"""

from dataclasses import dataclass, replace

import numpy as np

from hdclust_gpu.backend import Array, Backend
from hdclust_gpu.backend.base import to_host
from hdclust_gpu.backend.kernels.ks import ks_scan
from hdclust_gpu.backend.linalg import leading_axes
from hdclust_gpu.clustering.hierarchy.group import N_VARIABLE, SUBSTANTIAL, Group, squared_lengths

#: The name of the view whose rows are single features, and not orthogonal.
SINGLE = "one feature"
VARIABLE, BY_KS = "most variable features", "features by KS score"
#: A discriminant with fewer samples for each component is mostly noise.
SAMPLES_PER_COMPONENT = 5
MAX_RANK = 32  # About what single-cell analyses keep.
#: Up to here, the components of all features miss nothing.
FEW_FEATURES = MAX_RANK
_FEATURES_PER_COMPONENT = 8  # More components would let the search single out one feature.
#: One cut keeps too many features when a handful carry the signal.
KS_SIZES = tuple(_FEATURES_PER_COMPONENT * 4**step for step in range(4))
_MANY_FEATURES = 256  # Up to here, each feature is also a direction of its own.
_TIED = 0.1  # From this share of tied features on, the data are taken for counts.
_MODULES, _MODULE_ROUNDS = 8, 4
#: The share of the best loadings that a feature must reach. At a half, noise dilutes a module so
#: much that a third of small, faint groups are lost.
_MODULE_BAR = 0.6


@dataclass(frozen=True, eq=False)
class View:
    """Orthonormal rows: `basis` is `weights` @ the group's values, centred.

    `sizes` are the components' singular values.
    """

    name: str
    weights: np.ndarray
    basis: np.ndarray
    sizes: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """The samples' coordinates, in which distances are those of the view's features."""
        return self.basis.T * self.sizes

    def within(self, samples: np.ndarray) -> "View":
        """Return the leading components of some samples' coordinates."""
        points, weights = self.basis.T[samples] * self.sizes, self.sizes[:, None] * self.weights
        return view_of(points, rank_for(len(samples)), weights, self.name)


def rank_for(n_samples: int) -> int:
    """Return how many components so many samples can bear."""
    return max(1, min(MAX_RANK, n_samples // SAMPLES_PER_COMPONENT))


def view_of(
    points: np.ndarray, rank: int, weights: np.ndarray | None = None, name: str = ""
) -> View:
    """Return up to `rank` components of `points`, whose columns have these `weights`."""
    points = points - points.mean(axis=0, dtype=float)
    squares, axes = np.linalg.eigh(points.T @ points)
    real = max(1, min(rank, np.count_nonzero(squares > 1e-10 * squares[-1])))
    sizes = np.sqrt(np.maximum(squares[::-1][:real], 1e-200))
    # Points that are all alike, as what outliers leave may be, have one component of zeros.
    turn = (axes[:, ::-1][:, :real] * (squares[-1] > 1e-200) / sizes).T
    basis = turn @ points.T
    signs = np.where(np.einsum("ij,ij,ij->i", basis, basis, basis) < 0, -1.0, 1.0)[:, None]
    turn *= signs
    return View(name, turn if weights is None else turn @ weights, signs * basis, sizes)


def _principal(backend: Backend, name: str, values: Array, rank: int) -> View:
    axes = leading_axes(backend, values, rank)
    points = to_host(values @ backend.asarray(axes.T, np.float32))
    return view_of(points, len(axes), to_host(axes), name)


def principal_view(
    backend: Backend,
    name: str,
    values: Array,
    rank: int,
    columns: np.ndarray | None = None,
    scales: np.ndarray | None = None,
) -> View:
    """Return the components of all `values`, or of some `columns`, perhaps times their `scales`.

    Many scaled columns are also centred in each sample, which takes out its overall level.
    """
    if columns is None:
        return _principal(backend, name, values, rank)
    chosen = backend.xp.take(values, backend.asarray(columns, np.int64), axis=1)
    if scales is not None:
        scales = scales[columns] / scales[columns].max()
        chosen *= backend.asarray(scales, np.float32)
    levelled = scales is not None and len(columns) > FEW_FEATURES
    if levelled:
        chosen -= chosen.mean(axis=1, keepdims=True)
    view = _principal(backend, name, chosen, rank)
    own = view.weights - view.weights.mean(axis=1, keepdims=True) if levelled else view.weights
    weights = np.zeros((len(own), values.shape[1]))
    weights[:, columns] = own if scales is None else own * scales
    return replace(view, weights=weights)


def _top(strength: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.argsort(-strength, kind="stable")[:count])


def variable_view(backend: Backend, group: Group, rank: int) -> View:
    """The features whose variance most exceeds the trend, in their own units."""
    count = min(int(SUBSTANTIAL * N_VARIABLE), max(len(group.columns) // 2, 2 * FEW_FEATURES))
    columns = _top(group.spreads**2 - group.trend, count)
    return principal_view(backend, VARIABLE, group.values, rank, columns, group.spreads)


def broad_view(backend: Backend, group: Group, rank: int) -> View:
    """Many variable features, half way between their own units and standardised."""
    columns = _top(group.spreads**2 / group.trend, N_VARIABLE)
    name = "variable features"
    return principal_view(backend, name, group.values, rank, columns, np.sqrt(group.spreads))


def _module_view(backend: Backend, group: Group, start: View) -> View:
    """Rebuild each component from the features that follow it clearly, and drop the noise."""
    # A few tied features would leave gaps between their values.
    fewest = FEW_FEATURES if group.tied.mean() > _TIED else KS_SIZES[0]
    basis = start.basis[:_MODULES]
    for _ in range(_MODULE_ROUNDS):
        loadings = to_host(backend.asarray(basis, np.float32) @ group.values).astype(float)
        sizes = np.abs(loadings)
        best = np.partition(sizes, -fewest, axis=1)[:, -fewest:]
        # Unrelated features load like standard normals; the bar rises with the best ones.
        bar = np.minimum(np.maximum(2.0, _MODULE_BAR * best.mean(axis=1)), best[:, 0])
        weights = np.where(sizes >= bar[:, None], loadings, 0.0)
        scores = to_host(group.values @ backend.asarray(weights.T, np.float32))
        scores = scores - scores.mean(axis=0, dtype=float)
        frame, triangle = np.linalg.qr(scores)
        new = np.abs(triangle.diagonal()) > 1e-4 * np.linalg.norm(scores, axis=0)
        if not new.all():  # Copies of features can make one component repeat the others.
            weights, (frame, triangle) = weights[new], np.linalg.qr(scores[:, new])
        basis = np.ascontiguousarray(frame.T)
    weights = np.linalg.solve(triangle.T, weights)
    return View("correlated features", weights, basis, 1 / np.linalg.norm(weights, axis=1))


def steady_views(backend: Backend, group: Group) -> list[View]:
    """Return the views whose features and weights no rotation of the samples would change."""
    n_samples, n_features = group.values.shape
    rank = rank_for(n_samples)
    views = [principal_view(backend, "all features", group.values, rank)]
    if n_features > FEW_FEATURES:
        views += [_module_view(backend, group, views[0]), variable_view(backend, group, rank)]
    if 1 < n_features <= _MANY_FEATURES:
        length = np.full(n_features, np.sqrt(n_samples))
        basis = np.ascontiguousarray(to_host(group.values).T) / length[0]
        views.append(View(SINGLE, np.eye(n_features) / length[0], basis, length))
    return views


def ks_pool(group: Group) -> np.ndarray:
    """Return the columns that KS scores can rank. With many ties, a score measures only those."""
    columns = np.flatnonzero(~group.tied)
    return columns if len(columns) >= 2 * KS_SIZES[0] else columns[:0]


def ks_views(backend: Backend, values: Array, pool: np.ndarray) -> list[View]:
    """Return views of nested sets of the columns in `pool` with the highest KS scores."""
    if not len(pool):
        return []
    rows = backend.asarray(values.T[backend.asarray(pool, np.int64)])
    order = to_host(backend.xp.argsort(-ks_scan(rows), kind="stable")[: KS_SIZES[-1]])
    return [
        principal_view(
            backend,
            f"top {size} {BY_KS}",
            values,
            min(rank_for(len(values)), int(np.clip(size // _FEATURES_PER_COMPONENT, 2, _MODULES))),
            pool[np.sort(order[:size])],
        )
        for size in KS_SIZES
        if 2 * size <= len(pool)
    ]


def _depth(backend: Backend, group: Group) -> np.ndarray:
    """Return a column per trend that sequencing depth causes: none unless many values tie."""
    if group.tied.sum() <= max(FEW_FEATURES, _TIED * len(group.tied)):
        return np.empty((len(group.rows), 0))
    detected = backend.to_host((group.values > group.values.min(axis=0)).mean(axis=1))
    return np.linalg.qr(np.vander(detected - detected.mean(), 3, increasing=True))[0]


def move_together(backend: Backend, group: Group, views: list[View], n_free: int) -> bool:
    """Tell whether the features follow some component more than independent ones can.

    Skewed features alone, or counts of uneven depth, are not Gaussian either, yet hold no parts.
    `n_free` is the number of samples less those that fixed the shifts between batches.
    """
    (n_samples, n_features), depth = group.values.shape, _depth(backend, group)
    scores = np.concatenate([view.basis[:_MODULES] for view in views])
    scores = scores - scores @ depth @ depth.T
    loadings = backend.asarray(scores, np.float32) @ group.values
    # A sample's product with itself says nothing of dependence.
    own = scores**2 @ squared_lengths(backend, group.values)
    variances = (squared_lengths(backend, loadings) - own * n_samples / n_free) / n_samples
    # Independent features reach 1 + 2 sqrt(d / n), by the Marchenko-Pastur law.
    return bool(variances.max() > 1.1 + 3.0 * np.sqrt(n_features / n_free))
