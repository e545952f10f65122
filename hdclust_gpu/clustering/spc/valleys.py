"""Ours: split clusters that have a valley of density, and merge neighbours that have none."""

import numpy as np

from hdclust_gpu.backend import Backend, stream
from hdclust_gpu.backend.linalg import leading_axes
from hdclust_gpu.clustering.spc.gaussians import Background, chunks

THINNED_ROWS = 5000  # Over a hundred for each bin of a histogram; more would only cost time.
_ROWS_FOR_QUARTILES = 1000  # They are then known to a twentieth of a deviation.
_MIN_VALUES = 40  # Two peaks of 16, the least that can reach the depth, and a few between.
_MIN_DEPTH = 4.0  # Standard errors; so many because every bin of several axes is tried.
_MAX_GAP = 1.75  # In sums of two spreads. The halves of one Gaussian are at about 1.1.
_AXES = 3  # Two groups that are taken for one differ along a leading axis.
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


def _valley_in(ordered: np.ndarray, n_bins: int) -> tuple[float, float]:
    edges = ordered[0] + (ordered[-1] - ordered[0]) / n_bins * np.arange(n_bins + 1)
    ends = ordered.searchsorted(edges)
    ends[-1] = len(ordered)
    counts = ends[1:] - ends[:-1]
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    depths = (2 * counts <= peaks) * (peaks - counts) / np.sqrt(np.maximum(peaks + counts, 1))
    # The middle one of equally deep bins keeps the cut clear of both tails.
    (deepest,) = (depths == depths.max()).nonzero()
    best = deepest[len(deepest) // 2]
    return depths[best] if depths[best] >= _MIN_DEPTH else 0.0, (edges[best] + edges[best + 1]) / 2


def deepest_valley(values: np.ndarray) -> tuple[float, float]:
    """Return the depth in standard errors, or 0, and the place of a histogram's deepest valley.

    A valley is a bin of at most half the lower of the peaks on either side of it. Heavy
    tails squeeze the peaks into a few bins, so the central 96% of values get a second look.
    """
    if len(values) < _MIN_VALUES:
        return 0.0, 0.0
    ordered = np.sort(values)
    n_bins = min(max(round(2 * len(values) ** (1 / 3)), 8), 40)
    tails = len(values) // 1000, len(values) // 50
    return max(_valley_in(ordered[tail : len(values) - tail], n_bins) for tail in tails)


def _principal_axes(backend: Backend, points: np.ndarray) -> np.ndarray:
    """Return the leading axes of centred `points`, as rows with a fixed sign."""
    axes = leading_axes(backend, points.astype(np.float32), _AXES)
    return axes * np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]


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
        axes = _principal_axes(backend, points)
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
        self.centres, self.variances = np.stack([self._locate(rows) for rows in self.samples], 1)
        self.alive = np.ones(len(members), dtype=np.bool_)
        # Entry [k, l] describes cluster k, about its own centre, along the direction from l to k.
        self.medians, self.spreads, self.gaps = np.zeros((3, len(members), len(members)))
        for cluster in range(len(members)):
            self._describe(cluster, np.arange(len(members)))
        for cluster in range(len(members)):
            self._measure(cluster)

    def _locate(self, rows: np.ndarray) -> np.ndarray:
        """Return a centre and variances that a few stray members cannot move."""
        values = self.data.take(rows, axis=0).T.copy()
        values.sort(axis=1)
        middle = values[:, len(rows) // 20 : len(rows) - len(rows) // 20]
        return np.stack([middle.mean(axis=1), middle.var(axis=1)])

    def _directions(self, cluster: int, others: np.ndarray) -> np.ndarray:
        precisions = self.background.precisions(self.variances[cluster] + self.variances[others])
        return (self.centres[cluster] - self.centres[others]) * precisions

    def _describe(self, cluster: int, others: np.ndarray) -> None:
        points = self.data.take(self.samples[cluster], axis=0) - self.centres[cluster]
        directions = self._directions(cluster, others)
        low, self.medians[cluster, others], high = quartiles(directions @ points.T)
        rounding = ((directions * self.background.step) ** 2).sum(axis=1) / 12
        self.spreads[cluster, others] = np.sqrt(((high - low) / IQR_OF_NORMAL) ** 2 + rounding)

    def _measure(self, cluster: int) -> None:
        directions = self._directions(cluster, np.arange(len(self.centres)))
        between = (directions * (self.centres[cluster] - self.centres)).sum(axis=1)
        distance = np.abs(between + self.medians[cluster] + self.medians[:, cluster])
        spread = self.spreads[cluster] + self.spreads[:, cluster]
        gaps = np.divide(distance, spread, out=np.where(distance, np.inf, 0.0), where=spread > 0)
        gaps[~self.alive] = gaps[cluster] = np.inf
        self.gaps[cluster] = self.gaps[:, cluster] = gaps

    def try_merge(self, cluster: int, other: int) -> None:
        """Merge two clusters unless a valley parts them."""
        union = np.concatenate([self.members[cluster], self.members[other]])
        points = self.data.take(thinned(union, self.rng), axis=0) - self.centres[cluster]
        direction = self._directions(cluster, np.array([other]))
        if deepest_valley(_dithered(points, direction, self.background.step, self.rng)[0])[0]:
            self.gaps[cluster, other] = self.gaps[other, cluster] = np.inf
            return
        self.members[cluster], self.alive[other] = union, False
        self.members[other] = union[:0].copy()
        self.gaps[other] = self.gaps[:, other] = np.inf
        self.samples[cluster] = thinned(union, self.rng, _ROWS_FOR_QUARTILES)
        self.centres[cluster], self.variances[cluster] = self._locate(self.samples[cluster])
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
