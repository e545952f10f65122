"""Split clusters that have a valley of density, and merge neighbours that have none."""

import numpy as np

from hdclust_gpu.backend import Backend, stream
from hdclust_gpu.clustering.spc.background import Background, chunks
from hdclust_gpu.clustering.spc.mixture import host_moments

THINNED_ROWS = 5000
_ROWS_FOR_QUARTILES = 1000
_MIN_VALUES = 40
_MIN_DEPTH = 4.0
_MAX_GAP = 1.75
_AXES = 3
_EXACT_AXES_UP_TO = 200
IQR_OF_NORMAL = 1.349


def thinned(rows: np.ndarray, rng: np.random.Generator, count: int = THINNED_ROWS) -> np.ndarray:
    """Return `rows`, or a random `count` of them."""
    if len(rows) <= count:
        return rows
    return rows[np.sort(rng.choice(len(rows), count, replace=False, shuffle=False))]


def quartiles(values: np.ndarray) -> np.ndarray:
    """Return the three quartiles of each row of `values`, as an array of 3 x rows."""
    places = np.rint(np.array([0.25, 0.5, 0.75]) * (values.shape[1] - 1)).astype(np.int64)
    return np.sort(values, axis=1)[:, places].T


def deepest_valley(values: np.ndarray) -> tuple[float, float]:
    """Return the depth in standard errors, or 0, and the place of a histogram's deepest valley.

    A valley is a bin of at most half the lower of the peaks on either side of it.
    """
    if len(values) < _MIN_VALUES:
        return 0.0, 0.0
    ordered, tail = np.sort(values), len(values) // 1000
    n_bins = min(max(round(2 * len(values) ** (1 / 3)), 8), 40)
    edges = np.linspace(ordered[tail], ordered[-1 - tail], n_bins + 1)
    counts = np.diff(np.append(ordered.searchsorted(edges[:-1]), len(values) - tail))
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    depths = (2 * counts <= peaks) * (peaks - counts) / np.sqrt(np.maximum(peaks + counts, 1))
    # The middle one of equally deep bins keeps the cut clear of both tails.
    deepest = np.flatnonzero(depths == depths.max())
    best = deepest[len(deepest) // 2]
    return depths[best] if depths[best] >= _MIN_DEPTH else 0.0, (edges[best] + edges[best + 1]) / 2


def _principal_axes(backend: Backend, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the leading axes of centred `points`, as rows with a fixed sign."""
    count = min(_AXES, points.shape[1])
    if points.shape[1] <= _EXACT_AXES_UP_TO:
        axes = backend.leading_eigenvectors(points.T @ points, count)[1].T
    else:
        from sklearn.utils.extmath import randomized_svd

        axes = randomized_svd(points, count, random_state=int(rng.integers(2**32)))[2]
    return axes * np.sign(axes[np.arange(count), np.abs(axes).argmax(axis=1)])[:, None]


def _dithered(
    values: np.ndarray, directions: np.ndarray, step: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Project `values` after spreading rounded ones over their step, which is no valley."""
    projections = directions @ values.T
    blur = np.sqrt(((directions * step) ** 2).sum(axis=1))
    if (blur > 0.01 * np.ptp(projections, axis=1)).any():
        projections += (directions * step) @ rng.uniform(-0.5, 0.5, values.shape).T
    return projections


def split_cluster(
    backend: Backend,
    item: tuple[int, np.ndarray],
    data: np.ndarray,
    background: Background,
    seed: int,
) -> np.ndarray:
    """Cut a cluster at valleys along its principal axes, and return the part of each row."""
    rng, rows = stream(seed, item[0]), item[1]
    parts, n_parts = np.zeros(len(rows), dtype=np.int32), 1
    pending = [np.arange(len(rows))]
    while pending:
        places = pending.pop()
        if len(places) < _MIN_VALUES:
            continue
        points = data.take(rows[thinned(places, rng)], axis=0)
        centre = points.mean(axis=0)
        points -= centre
        points /= background.scale
        axes = _principal_axes(backend, points, rng)
        projections = _dithered(points, axes, background.step / background.scale, rng)
        depths, cuts = zip(*map(deepest_valley, projections), strict=True)
        if not max(depths):
            continue
        best = np.argmax(depths)
        direction = axes[best] / background.scale
        sides = [(data[rows[places[chunk]]] - centre) @ direction for chunk in chunks(len(places))]
        above = np.concatenate(sides) > cuts[best]
        if above.any() and not above.all():
            parts[places[above]], n_parts = n_parts, n_parts + 1
            pending += [places[above], places[~above]]
    return parts


class _Neighbours:
    """Clusters, and the gap between each pair along the direction that best parts them."""

    def __init__(
        self, data: np.ndarray, members: list[np.ndarray], background: Background, seed: int
    ) -> None:
        self.data, self.members, self.background = data, list(members), background
        self.rng = stream(seed)
        self.samples = [thinned(rows, self.rng, _ROWS_FOR_QUARTILES) for rows in members]
        moments = host_moments(data, self.samples)
        self.means, self.variances = moments.means, moments.variances
        self.alive = np.ones(len(members), dtype=np.bool_)
        # Entry [k, l] describes cluster k, about its own mean, along the direction from l to k.
        self.medians, self.spreads, self.gaps = np.zeros((3, len(members), len(members)))
        for cluster in range(len(members)):
            self._describe(cluster, np.arange(len(members)))
        for cluster in range(len(members)):
            self._measure(cluster)

    def _directions(self, cluster: int, others: np.ndarray) -> np.ndarray:
        precisions = self.background.precisions(self.variances[cluster] + self.variances[others])
        return (self.means[cluster] - self.means[others]) * precisions

    def _describe(self, cluster: int, others: np.ndarray) -> None:
        points = self.data.take(self.samples[cluster], axis=0) - self.means[cluster]
        directions = self._directions(cluster, others)
        low, self.medians[cluster, others], high = quartiles(directions @ points.T)
        rounding = ((directions * self.background.step) ** 2).sum(axis=1) / 12
        self.spreads[cluster, others] = np.sqrt(((high - low) / IQR_OF_NORMAL) ** 2 + rounding)

    def _measure(self, cluster: int) -> None:
        directions = self._directions(cluster, np.arange(len(self.means)))
        between = (directions * (self.means[cluster] - self.means)).sum(axis=1)
        distance = np.abs(between + self.medians[cluster] + self.medians[:, cluster])
        spread = self.spreads[cluster] + self.spreads[:, cluster]
        gaps = np.divide(distance, spread, out=np.where(distance, np.inf, 0.0), where=spread > 0)
        gaps[~self.alive] = gaps[cluster] = np.inf
        self.gaps[cluster] = self.gaps[:, cluster] = gaps

    def try_merge(self, cluster: int, other: int) -> None:
        """Merge two clusters unless a valley parts them."""
        union = np.concatenate([self.members[cluster], self.members[other]])
        points = self.data.take(thinned(union, self.rng), axis=0) - self.means[cluster]
        direction = self._directions(cluster, np.array([other]))
        if deepest_valley(_dithered(points, direction, self.background.step, self.rng)[0])[0]:
            self.gaps[cluster, other] = self.gaps[other, cluster] = np.inf
            return
        self.members[cluster], self.alive[other] = union, False
        self.members[other] = union[:0].copy()
        self.gaps[other] = self.gaps[:, other] = np.inf
        self.samples[cluster] = thinned(union, self.rng, _ROWS_FOR_QUARTILES)
        moments = host_moments(self.data, [self.samples[cluster]])
        self.means[cluster], self.variances[cluster] = moments.means[0], moments.variances[0]
        others = np.flatnonzero(self.alive)
        self._describe(cluster, others)
        for neighbour in others.tolist():
            self._describe(neighbour, np.array([cluster]))
        self._measure(cluster)


def merge_clusters(
    data: np.ndarray, members: list[np.ndarray], background: Background, seed: int
) -> list[np.ndarray]:
    """Merge close pairs with no valley between them, the closest first."""
    if len(members) < 2:
        return members
    neighbours = _Neighbours(data, members, background, seed)
    while neighbours.gaps.min() <= _MAX_GAP:
        neighbours.try_merge(*divmod(int(neighbours.gaps.argmin()), len(members)))
    return [rows for rows in neighbours.members if len(rows)]
