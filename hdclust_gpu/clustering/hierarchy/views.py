"""Views of a group: the leading principal components of chosen sets of its features.

Sets chosen by variance or correlation are the same after any rotation of the samples. Sets
chosen by KS score, the screen of IF-PCA, are not, so a rotation test chooses them again.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdclust_gpu.backend import Array, Backend
from hdclust_gpu.backend.base import array_module, to_host
from hdclust_gpu.backend.kernels.ks import ks_scan
from hdclust_gpu.backend.linalg import leading_axes
from hdclust_gpu.clustering.hierarchy.group import N_VARIABLE, Group, squared_lengths

#: The name of the view whose rows are single features, and not orthogonal.
SINGLE = "one feature"
VARIABLE, BY_KS = "most variable features", "features by KS score"
#: A discriminant with fewer samples for each component is mostly noise.
SAMPLES_PER_COMPONENT = 5
#: Up to here, the components of all features miss nothing.
FEW_FEATURES = 32

_MAX_RANK = 32  # About what single-cell analyses keep.
KS_SIZES = (8, 32, 128, 512)  # One cut keeps too many features when a handful carry the signal.
_FEATURES_PER_COMPONENT = 8  # More components would let the search single out one feature.
_MANY_FEATURES = 256  # Up to here, each feature is also a direction of its own.
_N_MOST_VARIABLE = 500
_MODULES, _MODULE_ROUNDS = 8, 4


@dataclass(frozen=True, eq=False)
class View:
    """Orthonormal rows: `basis` is `weights` @ the group's values, centred.

    Both are held on the backend, and come to the host when they are first asked for there.
    `sizes` are the components' singular values.
    """

    name: str
    near_weights: Array
    near_basis: Array
    sizes: np.ndarray

    @cached_property
    def weights(self) -> np.ndarray:
        return to_host(self.near_weights)

    @cached_property
    def basis(self) -> np.ndarray:
        return to_host(self.near_basis)

    def points_of(self, samples: np.ndarray) -> Array:
        """Return those rows of `points`, on the backend."""
        return self.near_basis.T[samples] * array_module(self.near_basis).asarray(self.sizes)

    @property
    def points(self) -> np.ndarray:
        """The samples' coordinates, in which distances are those of the view's features."""
        return self.basis.T * self.sizes

    def within(self, samples: np.ndarray) -> "View":
        """Return the leading components of some samples' coordinates."""
        rank = max(1, min(_MAX_RANK, len(samples) // SAMPLES_PER_COMPONENT))
        weights = array_module(self.near_basis).asarray(self.sizes[:, None]) * self.near_weights
        return view_of(self.points_of(samples), rank, weights, self.name)


def view_of(points: Array, rank: int, weights: Array | None = None, name: str = "") -> View:
    """Return up to `rank` components of `points`, whose columns have these `weights`."""
    xp, points = array_module(points), points - points.mean(axis=0, dtype=float)
    squares, axes = np.linalg.eigh(to_host(points.T @ points))
    real = max(1, min(rank, np.count_nonzero(squares > 1e-10 * squares[-1])))
    sizes = np.sqrt(np.maximum(squares[::-1][:real], 1e-200))
    # Points that are all alike, as what outliers leave may be, have one component of zeros.
    turn = xp.asarray((axes[:, ::-1][:, :real] * (squares[-1] > 1e-200) / sizes).T)
    basis = turn @ points.T
    signs = xp.where((basis * basis * basis).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    return View(
        name, signs * turn @ weights if weights is not None else signs * turn, signs * basis, sizes
    )


def _along(backend: Backend, name: str, values: Array, weights: Array) -> View:
    return view_of(values @ backend.asarray(weights.T, np.float32), len(weights), weights, name)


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
        return _along(backend, name, values, leading_axes(backend, values, rank))
    chosen = backend.xp.take(values, backend.asarray(columns, np.int64), axis=1)
    if scales is not None:
        scales = scales[columns] / scales[columns].max()
        chosen *= backend.asarray(scales, np.float32)
    levelled = scales is not None and len(columns) > FEW_FEATURES
    if levelled:
        chosen -= chosen.mean(axis=1, keepdims=True)
    view = _along(backend, name, chosen, leading_axes(backend, chosen, rank))
    own = view.near_weights - levelled * view.near_weights.mean(axis=1, keepdims=True)
    weights = backend.xp.zeros((len(own), values.shape[1]))
    weights[:, columns] = own if scales is None else own * backend.asarray(scales)
    return replace(view, near_weights=weights)


def _top(strength: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.argsort(-strength, kind="stable")[:count])


def variable_view(backend: Backend, group: Group, rank: int) -> View:
    """The features whose variance most exceeds the trend, in their own units."""
    count = min(_N_MOST_VARIABLE, max(len(group.columns) // 2, 2 * FEW_FEATURES))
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
    fewest = FEW_FEATURES if group.tied.mean() > 0.1 else KS_SIZES[0]
    xp, basis = backend.xp, start.near_basis[:_MODULES]
    for _ in range(_MODULE_ROUNDS):
        loadings = (backend.asarray(basis, np.float32) @ group.values).astype(float)
        sizes = xp.abs(loadings)
        best = xp.partition(sizes, -fewest, axis=1)[:, -fewest:]
        # Unrelated features load like standard normals; the bar rises with the best ones.
        bar = xp.minimum(xp.maximum(2.0, 0.6 * best.mean(axis=1)), best[:, 0])
        weights = xp.where(sizes >= bar[:, None], loadings, 0.0)
        scores = group.values @ backend.asarray(weights.T, np.float32)
        scores = scores - scores.mean(axis=0, dtype=float)
        frame, triangle = xp.linalg.qr(scores)
        new = xp.abs(triangle.diagonal()) > 1e-4 * xp.linalg.norm(scores, axis=0)
        if not new.all():  # Copies of features can make one component repeat the others.
            weights, (frame, triangle) = weights[new], xp.linalg.qr(scores[:, new])
        basis = xp.ascontiguousarray(frame.T)
    weights = xp.linalg.solve(triangle.T, weights)
    return View("correlated features", weights, basis, 1 / to_host(xp.linalg.norm(weights, axis=1)))


def steady_views(backend: Backend, group: Group) -> list[View]:
    """Return the views whose features and weights no rotation of the samples would change."""
    n_samples, n_features = group.values.shape
    rank = max(1, min(_MAX_RANK, n_samples // SAMPLES_PER_COMPONENT))
    views = [principal_view(backend, "all features", group.values, rank)]
    if n_features > FEW_FEATURES:
        views += [_module_view(backend, group, views[0]), variable_view(backend, group, rank)]
    if 1 < n_features <= _MANY_FEATURES:
        length = np.full(n_features, np.sqrt(n_samples))
        basis = backend.asarray(group.values.T) / length[0]
        views.append(View(SINGLE, backend.xp.eye(n_features) / length[0], basis, length))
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
    most = max(1, len(values) // SAMPLES_PER_COMPONENT)
    return [
        principal_view(
            backend,
            f"top {size} {BY_KS}",
            values,
            min(most, int(np.clip(size // _FEATURES_PER_COMPONENT, 2, _MODULES))),
            pool[np.sort(order[:size])],
        )
        for size in KS_SIZES
        if 2 * size <= len(pool)
    ]


def _depth(backend: Backend, group: Group) -> np.ndarray:
    """Return a column per trend that sequencing depth causes: none unless many values tie."""
    if group.tied.sum() <= max(FEW_FEATURES, 0.1 * len(group.tied)):
        return np.empty((len(group.rows), 0))
    detected = backend.to_host((group.values > group.values.min(axis=0)).mean(axis=1))
    return np.linalg.qr(np.vander(detected - detected.mean(), 3, increasing=True))[0]


def move_together(backend: Backend, group: Group, views: list[View]) -> bool:
    """Tell whether the features follow some component more than independent ones can.

    Skewed features alone, or counts of uneven depth, are not Gaussian either, yet hold no parts.
    """
    (n_samples, n_features), depth = group.values.shape, backend.asarray(_depth(backend, group))
    scores = backend.xp.concatenate([view.near_basis[:_MODULES] for view in views])
    scores = scores - scores @ depth @ depth.T
    loadings = backend.asarray(scores, np.float32) @ group.values
    # A sample's product with itself says nothing of dependence.
    own = to_host(scores**2 @ backend.asarray(squared_lengths(backend, group.values)))
    variances = (squared_lengths(backend, loadings) - own) / n_samples
    # Independent features reach 1 + 2 sqrt(d / n), by the Marchenko-Pastur law.
    return bool(variances.max() > 1.1 + 3.0 * np.sqrt(n_features / n_samples))
