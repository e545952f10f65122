"""Groups crossed with batches, and each feature's means and noise in that design."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.backend.linalg import feature_moments, group_moments
from hdclust_gpu.backend.matrix import rescaled

LABEL = "Markers"
#: Smaller sums of squares, in deviations, are rounding error.
NEGLIGIBLE = 1e-6
_MOST_SUMS = 2**22  # Cells x features that are held at once. It changes no result.

#: Some cells, and their sums of values, squares, non-zeros and cubes, each cells x features.
CellSums = Iterable[tuple[slice, tuple[np.ndarray, ...]]]


def _indicators(codes: np.ndarray) -> sparse.csc_array:
    return sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def inverse(gram: np.ndarray, least: float) -> np.ndarray:
    """Invert a symmetric matrix along its eigenvalues above `least`."""
    values, vectors = np.linalg.eigh(gram)
    real = values > least
    return vectors[:, real] / values[real] @ vectors[:, real].T


class Design:
    """Groups crossed with batches. A cell is the samples of one group in one batch."""

    def __init__(self, groups: np.ndarray, batches: np.ndarray | None) -> None:
        self.groups = groups
        self.batches = np.zeros_like(groups) if batches is None else batches
        self.in_group, self.in_batch = _indicators(groups), _indicators(self.batches)
        self.table = (self.in_batch @ self.in_group.T).toarray()
        self.sizes, self.batch_sizes = self.table.sum(axis=0), self.table.sum(axis=1)[:, None]
        self.shares = self.table / self.batch_sizes
        #: The products of the groups' indicators, once those are centred in each batch.
        self.gram = np.diag(self.sizes) - self.table.T @ self.shares
        self.inverse = inverse(self.gram, NEGLIGIBLE)

        self.cell_batches, self.cell_groups = np.nonzero(self.table)
        numbers = np.cumsum(self.table > 0).reshape(self.table.shape) - 1
        self.cells = numbers[self.batches, groups]
        mixed = self.shares @ self.inverse
        leverages = self.inverse.diagonal() - 2 * mixed
        leverages += 1 / self.batch_sizes + (mixed * self.shares).sum(axis=1, keepdims=True)
        #: Batches x groups: the degrees of freedom that fitting their means leaves each cell.
        self.degrees = self.table * np.maximum(1 - leverages, 0)

    def centred(self, columns: np.ndarray) -> np.ndarray:
        return columns - (self.in_batch @ columns / self.batch_sizes)[self.batches]

    def without_batches(self, points: np.ndarray) -> np.ndarray:
        """Take out each batch's shift, as fitted beside the groups' means."""
        points = self.centred(points)
        shifts = self.shares @ (self.inverse @ (self.in_group @ points))
        return points + shifts[self.batches]

    def by_group(self, cells: slice, values: np.ndarray) -> np.ndarray:
        """Add up the rows of some cells."""
        return _indicators(self.cell_groups)[:, cells] @ values

    def by_batch(self, cells: slice, values: np.ndarray) -> np.ndarray:
        return _indicators(self.cell_batches)[:, cells] @ values


@dataclass(frozen=True, eq=False)
class Moments:
    """Each feature's moments. From `offsets` on, they are in the feature's deviations.

    Noise is what the groups' and the batches' means, added together, leave unexplained.
    """

    #: The matrix in a form that float32 can hold, and its features' deviations in that form.
    values: Matrix
    spreads: np.ndarray
    #: Of the original features.
    means: np.ndarray
    deviations: np.ndarray
    #: By group: the count of non-zeros, the mean less that of all samples, and the sum about
    #: the batches' means.
    detected: np.ndarray
    offsets: np.ndarray
    sums: np.ndarray
    #: The sums of squares between the groups, within batches, and of the noise.
    between: np.ndarray
    within: np.ndarray
    #: By batch: the noise's variance and third moment.
    variances: np.ndarray
    thirds: np.ndarray
    #: By group: the noise's variance over what is usual in the group's batches.
    ratios: np.ndarray


def _cell_sums(
    matrix: Matrix, design: Design, engine: Engine, origin: np.ndarray | None = None
) -> Callable[[], CellSums]:
    """Return a reader of the cells' sums. If they are few, it passes over the matrix only once."""
    step = max(len(design.sizes), _MOST_SUMS // matrix.shape[1])

    def sums(part: Matrix, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        return group_moments(part, cells, engine, origin=origin, cubes=True, label=LABEL)

    def in_parts() -> Iterator[tuple[slice, tuple[np.ndarray, ...]]]:
        for start in range(0, len(design.cell_groups), step):
            rows = np.flatnonzero(design.cells // step == start // step)
            yield slice(start, start + step), sums(matrix.subset(rows), design.cells[rows] - start)

    if len(design.cell_groups) > step:
        return in_parts
    whole = [(slice(None), sums(matrix, design.cells))]
    return lambda: whole


def _totals(parts: CellSums, design: Design, n_features: int) -> tuple[np.ndarray, ...]:
    """Return the sums by group and by batch, the non-zeros by group, and the sum of squares."""
    by_group, detected = np.zeros((2, len(design.sizes), n_features))
    by_batch, all_squares = np.zeros((len(design.table), n_features)), np.zeros(n_features)
    for cells, (sums, squares, counts, _) in parts:
        by_group += design.by_group(cells, sums)
        by_batch += design.by_batch(cells, sums)
        detected += design.by_group(cells, counts)
        all_squares += squares.sum(axis=0)
    return by_group, by_batch, detected, all_squares


def _noise(
    parts: CellSums, design: Design, group_means: np.ndarray, batch_means: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the noise's sums of squares by group and by batch, and of cubes by batch."""
    by_group, (by_batch, all_cubes) = np.zeros_like(group_means), np.zeros((2, *batch_means.shape))
    for cells, (sums, squares, _, cubes) in parts:
        batches, groups = design.cell_batches[cells], design.cell_groups[cells]
        fitted = group_means[groups] + batch_means[batches]
        expected = design.table[batches, groups, None] * fitted
        cubes = cubes - fitted * (3 * squares - fitted * (3 * sums - expected))
        squares = np.maximum(squares - fitted * (2 * sums - expected), 0)
        by_group += design.by_group(cells, squares)
        by_batch += design.by_batch(cells, squares)
        all_cubes += design.by_batch(cells, cubes)
    return by_group, by_batch, all_cubes


def measure(matrix: Matrix, design: Design, engine: Engine) -> Moments:
    """Sum the values as they are, unless their offset or scale would cost digits."""
    (n_samples, n_features), values = matrix.shape, matrix
    centres, units = np.zeros(n_features), np.ones(n_features)
    with np.errstate(all="ignore"):
        read = _cell_sums(matrix, design, engine)
        by_group, by_batch, detected, squares = _totals(read(), design, n_features)
        means = by_group.sum(axis=0) / n_samples
        spreads = np.sqrt(squares / n_samples - means**2)
        tame = ((spreads > 1e-9) & (spreads < 1e9) & (np.abs(means) < 100 * spreads)).all()
    if not tame:
        centres, units = feature_moments(matrix, engine)
        units = np.where(units > 0, units, 1.0)
        values, means, spreads = rescaled(matrix, centres, units), 0 * units, np.ones(n_features)
        read = _cell_sums(rescaled(matrix, None, units), design, engine, centres / units)
        by_group, by_batch, detected, _ = _totals(read(), design, n_features)

    batch_means = by_batch / design.batch_sizes
    sums = by_group - design.table.T @ batch_means
    effects = design.inverse @ sums
    of_groups, of_batches, cubes = _noise(
        read(), design, effects, batch_means - design.shares @ effects
    )
    # A batch or a group with no degrees of freedom has no noise to show, and gets the usual.
    degrees = design.degrees + NEGLIGIBLE
    within = of_groups.sum(axis=0) / spreads**2
    of_batches = of_batches / spreads**2 + NEGLIGIBLE * len(design.sizes) * within / degrees.sum()
    variances = of_batches / degrees.sum(axis=1, keepdims=True) + NEGLIGIBLE
    lent = NEGLIGIBLE * (variances.sum(axis=0) + design.degrees.sum(axis=0)[:, None])
    return Moments(
        values=values,
        spreads=spreads,
        means=centres + units * means,
        deviations=units * spreads,
        detected=detected,
        offsets=(by_group / design.sizes[:, None] - means) / spreads,
        sums=sums / spreads,
        between=(effects * sums).sum(axis=0) / spreads**2,
        within=within,
        variances=variances,
        thirds=cubes / spreads**3 / design.batch_sizes,
        ratios=(of_groups / spreads**2 + lent) / (degrees.T @ variances),
    )
