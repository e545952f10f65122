"""What a run stores to label new samples: a linear map, and where its own samples lie in it.

The features are regressed on the run's coordinates, groups and batches. The map is the span of
the slopes, so it has a direction for even the rarest group, and holds any subset of the features.
"""

from dataclasses import dataclass, replace

import numpy as np

from hdclust_gpu.backend import Engine, Matrix, stream
from hdclust_gpu.backend.base import to_host
from hdclust_gpu.backend.kernels.spread import find_ties
from hdclust_gpu.backend.linalg import group_moments, times, transposed_times
from hdclust_gpu.backend.matrix import rescaled
from hdclust_gpu.clustering.hierarchy.group import loadable_values
from hdclust_gpu.labels import codes_of, draw_from_groups

#: Samples that are stored, and the fewest of each piece among them.
_N_STORED, _LEAST_OF_PIECE = 5000, 30
_FEWEST_STORED = 300  # Under a memory limit, as in the search.
#: The usual number of variable features, or so many for each direction if that is more.
_N_FEATURES, _FEATURES_PER_AXIS = 2000, 25
#: Together with the above, this keeps the stored arrays under 8 MB of text.
_MOST_AXES = 160
_FEW_FEATURES = 64  # The map would have about as many directions, so these serve as they are.
_MOST_BATCHES = 16  # The largest ones show the directions in which batches differ.
#: A feature that is mostly 0 has a small variance and rare large values, so its unit is widened
#: by this many times the median variance. From 1 to 4, the accuracy is the same.
_RARE_FLOOR = 2.0
MOST_LEVERAGE = 0.9
_MOST_ERROR = 0.5  # A correction for more would be noisier than the axis.
_FOR_TIES = 200  # Samples that show the steps of a feature with tied values.
_ROUNDING = 1e-4  # What float32 sums may differ by, in coordinates whose noise is about 1.
_FAR = 1e12
_FAINT = 0.05  # A direction of which less than this length is left is dropped.


@dataclass(frozen=True, eq=False)
class Reference:
    """Plain arrays, so that `vars` is all that need be stored.

    Attributes
    ----------
    features : ndarray of int
        Positions in the prepared matrix. The next five have a row for each.
    centres, units : ndarray
        A sample's coordinates are (x - `centres`) / `units` @ `axes`.
    axes : float32 ndarray
        Orthonormal columns.
    noise, steps : float32 ndarray
        In those units, the variance that the map leaves, and the gap between tied values or 0.
    errors : float32 ndarray
        The share of each axis that is the stored samples' noise.
    points : float32 ndarray
        The coordinates of some of the run's samples, each as if it had been new.
    marks : float32 ndarray
        Three numbers for each, by which it is known again. Empty if samples repeat each other.
    pieces : ndarray of int
        The piece of each. A piece is a compact part of one subcluster.
    sizes, subclusters : ndarray of int
        Each piece's number of samples in the run, and its subcluster.
    clusters : ndarray of int
        Each subcluster's cluster.
    """

    features: np.ndarray
    centres: np.ndarray
    units: np.ndarray
    axes: np.ndarray
    noise: np.ndarray
    steps: np.ndarray
    errors: np.ndarray
    points: np.ndarray
    marks: np.ndarray
    pieces: np.ndarray
    sizes: np.ndarray
    subclusters: np.ndarray
    clusters: np.ndarray

    def is_sound(self, n_features: int) -> bool:
        """Tell whether the arrays fit each other, and a prepared matrix of that width."""
        per_feature = self.features, self.centres, self.units, self.noise, self.steps
        codes = (self.pieces, self.subclusters), (self.subclusters, self.clusters)
        return (
            all(np.isfinite(each).all() for each in vars(self).values())
            and all(each.shape == self.axes.shape[:1] for each in per_feature)
            and self.points.shape == (len(self.pieces), self.axes.shape[1])
            and self.marks.shape in ((0, 3), (len(self.pieces), 3))
            and self.errors.shape == self.axes.shape[1:]
            and self.sizes.shape == self.subclusters.shape
            and all(np.array_equal(np.unique(own), np.arange(len(homes))) for own, homes in codes)
            and 0 <= self.features.min() <= self.features.max() < n_features
        )

    def on(self, rows: np.ndarray, by_totals: bool) -> "Reference":
        """Return the reference for some `rows` of its features, in that order.

        Without the others, the stored samples would lie closer together and scatter more. Their
        coordinates are shrunk, and given that much noise. If samples are scaled `by_totals`, which
        now lack those features, the direction in which all rise together is not comparable.
        """
        names = "features", "centres", "units", "axes", "noise", "steps"
        some = replace(self, **{name: getattr(self, name)[rows] for name in names})
        if len(rows) == len(self.features):
            return some
        axes = some.axes.astype(float)
        if by_totals:
            rise = -np.expm1(-some.centres) / some.units
            axes -= np.outer(rise, rise @ axes / max(rise @ rise, 1e-300))
        axes, lengths, turn = np.linalg.svd(axes, full_matrices=False)
        kept = lengths >= _FAINT * lengths[0]
        axes, shrink = axes[:, kept], turn[kept].T * lengths[kept]
        # What these features hold of an axis may be only its error, which new samples do not show.
        held = np.maximum((shrink**2).sum(axis=1), 1e-30)
        real = held - self.errors * some.noise.sum() / max(self.noise.sum(), 1e-30)
        shrink *= (real.clip(0) / held / (1 - self.errors))[:, None]
        unexplained = -self.axes @ shrink
        unexplained[rows] += axes
        variances, frame = np.linalg.eigh(unexplained.T * self.noise @ unexplained)
        noise = stream(0).standard_normal((len(self.points), len(variances)))
        points = self.points @ shrink + noise * np.sqrt(variances.clip(0)) @ frame.T
        axes, points = axes.astype(np.float32), points.astype(np.float32)
        return replace(some, axes=axes, points=points, marks=self.marks[:0])

    def place(self, matrix: Matrix, engine: Engine) -> np.ndarray:
        """Return the coordinates of prepared samples, whose columns are the `features`."""
        centres = None if matrix.sparse else self.centres
        points = to_host(times(rescaled(matrix, centres, self.units), self.axes, engine))
        # The bound keeps the squares of a wild sample within float32.
        points = np.nan_to_num(points.astype(float), nan=_FAR).clip(-_FAR, _FAR)
        return points - (self.centres / self.units @ self.axes if matrix.sparse else 0.0)

    def as_new(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Put any stored sample where it would lie if it were new, and tell which those are."""
        seen, points = np.zeros(len(points), bool), points.copy()
        if len(self.marks):
            marks, order = _marks(points), np.argsort(self.marks[:, 0])
            places = np.searchsorted(self.marks[order, 0], marks[:, 0])
            # Rounding may change the order of two whose first marks nearly tie.
            for twins in (order.take(places + step, mode="clip") for step in (-2, -1, 0, 1)):
                rows = np.flatnonzero(np.abs(self.marks[twins, 1] - marks[:, 1]) < _ROUNDING)
                rows = rows[np.abs(self.marks[twins[rows]] - marks[rows]).max(axis=1) < _ROUNDING]
                points[rows], seen[rows] = self.points[twins[rows]], True
        return points, seen


def _marks(points: np.ndarray) -> np.ndarray:
    return points @ stream(0).standard_normal((points.shape[1], 3)) / np.sqrt(points.shape[1])


def _design(coordinates: np.ndarray, groups: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """Return centred, orthonormal columns that span the coordinates, groups and batches."""
    largest = np.argsort(-np.bincount(batches), kind="stable")[:_MOST_BATCHES]
    members = [groups[:, None] == np.arange(groups.max() + 1), batches[:, None] == largest]
    columns = np.hstack([coordinates, *members], dtype=float)
    columns -= columns.mean(axis=0)
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    squares, turn = np.linalg.eigh(columns.T @ columns)
    real = squares > 1e-8
    return (columns @ (turn[:, real] / np.sqrt(squares[real]))).astype(np.float32)


def _moments(matrix: Matrix, engine: Engine) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each feature's mean, deviation and share of zeros."""
    first = to_host(engine.rows(matrix.subset(np.arange(1)), np.float64))[0]
    found = group_moments(matrix, None, engine, origin=first)
    shift, squares, nonzero = (each[0] / matrix.shape[0] for each in found)
    return first + shift, np.sqrt(np.maximum(squares - shift**2, 0)), 1 - nonzero


def _as_if_new(values: np.ndarray, slopes: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return each sample's products with the `slopes` that the other samples alone would give.

    A sample's own noise is in the slopes, and among many features would carry it further towards
    its group than any new sample gets.
    """
    products = values @ slopes
    own = np.einsum("ij,ij->i", values, values) - np.einsum("ij,ij->i", products, design)
    leverages = np.minimum(np.einsum("ij,ij->i", design, design), MOST_LEVERAGE)
    return products - design * (own / (1 - leverages))[:, None]


def _steps(values: np.ndarray) -> np.ndarray:
    some = values[:: 1 + len(values) // _FOR_TIES]
    return find_ties(np.sort(np.ascontiguousarray(some.T), axis=1))[:, 1]


def fit_reference(
    matrix: Matrix,
    pieces: np.ndarray,
    levels: tuple[np.ndarray, np.ndarray],
    coordinates: np.ndarray,
    engine: Engine,
    *,
    batches: np.ndarray | None = None,
    counts: bool = False,
) -> Reference:
    """Describe the samples of the prepared `matrix`. Those whose piece is -1 take no part.

    `levels` are their clusters and subclusters, in which the pieces are nested. `counts` says that
    the values are the logarithms of scaled counts.
    """
    inside = np.flatnonzero(pieces >= 0)
    pieces = codes_of(pieces[inside])
    room = loadable_values() // min(matrix.shape[1], _N_FEATURES)
    count = max(int(np.clip(room, _FEWEST_STORED, _N_STORED)), 2 * int(pieces.max() + 1))
    drawn = draw_from_groups(pieces, count, _LEAST_OF_PIECE, 0)
    rows, n_rows = inside[drawn], len(drawn)
    matrix = matrix if n_rows == matrix.shape[0] else matrix.subset(rows)
    groups = levels[1][rows]
    design = _design(coordinates[rows], groups, 0 * rows if batches is None else batches[rows])

    centres, deviations, zeros = _moments(matrix, engine)
    units = np.where(deviations > 0, deviations, 1.0)
    features, noise = np.arange(min(len(units), _FEW_FEATURES)), 1.0 * (deviations > 0)
    if wide := len(units) > _FEW_FEATURES and design.size > 0:
        standard = rescaled(matrix, None if matrix.sparse else centres, units)
        slopes = to_host(transposed_times(standard, design, engine, "A rule for new samples"))
        explained, rank = np.einsum("ij,ij->i", slopes, slopes, dtype=float), design.shape[1]
        noise = np.maximum(n_rows * noise - explained, 0) / max(n_rows - rank - 1, 1)
        floors = _RARE_FLOOR * zeros * (np.median(deviations) / units) ** 2
        widths = np.sqrt(noise + floors + 1 / n_rows)  # No feature is known to be free of noise.
        n_kept = max(_N_FEATURES, _FEATURES_PER_AXIS * min(rank, _MOST_AXES))
        gains = (explained - rank * noise) / widths**2
        features = np.sort(np.argsort(-gains, kind="stable")[:n_kept])
        units, noise, slopes = units * widths, noise / widths**2, slopes / widths[:, None]
    centres, units = centres[features], units[features]
    values = to_host(engine.rows(rescaled(matrix.subset(features=features), centres, units)))

    axes, points, steps = np.eye(len(features)), values, _steps(values)
    errors = np.zeros(len(features))
    if wide:
        slopes = slopes[features]
        squares, turn = np.linalg.eigh(slopes.T @ slopes)
        n_real = max(1, int(np.count_nonzero(squares > 1e-8 * squares[-1])))
        turn = (turn / np.sqrt(squares.clip(1e-30)))[:, -min(n_real, _MOST_AXES) :]
        axes, points = slopes @ turn, _as_if_new(values, slopes.astype(np.float32), design) @ turn
        errors = np.minimum(noise[features].sum() * (turn**2).sum(axis=0), _MOST_ERROR)
    if counts:  # Scaling by unequal depths breaks the ties, but leaves the gaps.
        lowest = np.maximum(centres - deviations[features], 0)
        steps = np.maximum(steps, np.log1p(np.exp(-lowest)) / units)
    subclusters, clusters = np.zeros(pieces.max() + 1, int), np.zeros(groups.max() + 1, int)
    subclusters[pieces[drawn]], clusters[groups] = groups, levels[0][rows]
    marks = _marks(values @ axes.astype(np.float32))
    # Where values repeat, or are few, a new sample can equal a stored one by chance.
    telling = axes.shape[1] >= 3 and len(np.unique(marks.round(3), axis=0)) == n_rows
    arrays = axes, noise[features], steps, errors, points, marks[: n_rows * telling]
    singles = (each.astype(np.float32) for each in arrays)
    groups_of_pieces = [pieces[drawn], np.bincount(pieces), subclusters, clusters]
    return Reference(features, centres, units, *singles, *groups_of_pieces)
