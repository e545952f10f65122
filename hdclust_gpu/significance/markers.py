"""Ours: a test of each feature between groups that were drawn on the same data.

Labels made from the data follow its noise wherever groups touch, so an ordinary test finds
"markers" in any feature that shares that noise. Let y be linear coordinates of a sample, and
w(y) its smooth membership of a group. If a feature x has the same mean in all true groups, and
noise that is jointly Gaussian with y's, Stein's lemma gives

    Cov(x, w(y)) = Cov(x, y) . E[gradient of w].

So x is uncorrelated with the contrast a = w(y) - y . E[gradient of w], whatever w is, and whether
or not x helped to make it. We test that correlation. Where groups are well apart the gradient is
0, and this is the usual test of means. Where a Gaussian was cut in two, no feature correlates
with a. In between, the test keeps its level and loses power.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import softmax

from hdclust_gpu.backend import Engine, Matrix, stream
from hdclust_gpu.backend.linalg import feature_moments, group_moments, times, transposed_times
from hdclust_gpu.backend.matrix import rescaled
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.labels import draw_from_groups

# The coordinates decide power alone, since the lemma holds for any. These bound their cost.
_POOL = 2000
_FITTED_SAMPLES = 3000
_MOST_DIMENSIONS = 64
_USUAL_DIMENSIONS = 30
_SAMPLES_PER_DIMENSION = 5
_MARKERS_VARIANCE = 0.25  # Against the pool's, in which a few markers would drown.
_MOST_AMBIGUOUS = 20_000  # Samples from which the variance of the gradient is estimated.
# A clusterer also chooses among boundaries, and prefers those that chance has thinned. That adds
# to the gradient's variance; with this factor, k-means on one Gaussian keeps the level, which
# 2 does not on counts. A boundary that passed a test is no such choice.
_CHOICE = 3.0
_MOST_CELLS = 128  # Of groups crossed with batches, for one pass to serve both.
_CHUNK = 2**15
_LEAST_GROUP = 3  # A smaller one cannot be placed with one of its samples left out.
_LEAST_REFERENCE = 100  # Features, for their majority to stand for "no change".
_LABEL = "Markers"


@dataclass(frozen=True, eq=False)
class Differences:
    """Each of some sets of groups against the other samples; features are in their deviations.

    Attributes
    ----------
    means, deviations, scores : ndarray of shape (n_features,)
        A score is the share of the variance within batches that lies between the groups.
    offsets : ndarray of shape (n_groups, n_features)
        Each group's mean less that of all samples, whatever the batches.
    effects, detected, detected_rest, z : ndarray of shape (n_sets, n_features)
        The difference of means within batches, the shares of non-zeros, and the test's signed
        normal deviate.
    """

    means: np.ndarray
    deviations: np.ndarray
    scores: np.ndarray
    offsets: np.ndarray
    effects: np.ndarray
    detected: np.ndarray
    detected_rest: np.ndarray
    z: np.ndarray


@dataclass(frozen=True, eq=False)
class _Summary:
    """A matrix that float32 can hold, its deviations, and the moments of the original.

    `offsets`, `sums` and `detected` are by group, and `squares` and `thirds` by batch. All are in
    deviations, and `sums`, `squares` and `thirds` are about the batches' means.
    """

    values: Matrix
    spreads: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    offsets: np.ndarray
    sums: np.ndarray
    detected: np.ndarray
    squares: np.ndarray
    thirds: np.ndarray


class _Design:
    """Groups crossed with batches."""

    def __init__(self, groups: np.ndarray, batches: np.ndarray | None) -> None:
        self.groups = groups
        self.batches = np.zeros_like(groups) if batches is None else batches
        self.in_group, self.in_batch = (
            sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
            for codes in (groups, self.batches)
        )
        self.table = (self.in_batch @ self.in_group.T).toarray()
        self.sizes, self.batch_sizes = self.table.sum(axis=0), self.table.sum(axis=1)[:, None]
        self.shares = self.table / self.batch_sizes
        #: The products of the groups' indicators, once those are centred in each batch.
        self.gram = np.diag(self.sizes) - self.table.T @ self.shares
        self.inverse = _inverse(self.gram, 1e-6)

    def centred(self, columns: np.ndarray) -> np.ndarray:
        return columns - (self.in_batch @ columns / self.batch_sizes)[self.batches]

    def without_batches(self, points: np.ndarray) -> np.ndarray:
        """Take out each batch's shift, as fitted beside the groups' means."""
        points = self.centred(points)
        shifts = self.shares @ (self.inverse @ (self.in_group @ points))
        return points + shifts[self.batches]


def _inverse(gram: np.ndarray, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    real = values > least
    return vectors[:, real] / values[real] @ vectors[:, real].T


def _coordinates(summary: _Summary, design: _Design, engine: Engine) -> np.ndarray:
    """Project on leading components of the most variable features and of the plain markers.

    Labels only weigh features here. Weights fitted to them would separate any labels at all.
    """
    matrix, n_groups = summary.values, len(design.sizes)
    n_samples, n_features = matrix.shape
    within = np.sqrt(np.maximum(summary.squares.sum(axis=0) / n_samples, 1e-12))
    spreads = within * summary.deviations / summary.deviations.max()
    naive = (
        np.abs(summary.sums) / within / np.sqrt(np.maximum(design.gram.diagonal(), 1e-6))[:, None]
    )
    weights = np.zeros(n_features, np.float32)
    weights[np.argsort(-spreads.round(9), kind="stable")[:_POOL]] = 1
    best = np.argsort(-naive, axis=1, kind="stable")[:, : max(1, _POOL // (2 * n_groups))]
    plain = np.take_along_axis(naive, best, axis=1) > np.sqrt(2 * np.log(naive.size))
    if len(marked := np.unique(best[plain])):
        weights[marked] = np.sqrt(max(1, _MARKERS_VARIANCE * weights.sum() / len(marked)))
    used = np.flatnonzero(weights)
    weights /= summary.spreads
    count = max(n_groups, min(n_samples // _SAMPLES_PER_DIMENSION, _USUAL_DIMENSIONS))
    count = min(count, _MOST_DIMENSIONS, len(used), (n_samples - n_groups) // 2)

    rows = draw_from_groups(design.groups, _FITTED_SAMPLES, _FITTED_SAMPLES // (2 * n_groups), 0)
    batches = np.unique(design.batches[rows], return_inverse=True)[1]
    shares = np.equal.outer(np.arange(batches.max() + 1), batches) / np.bincount(batches)[:, None]

    def project(engine: Engine) -> np.ndarray:
        backend, xp = engine.backend, engine.backend.xp
        factors = backend.asarray(weights[used], np.float32)
        values = engine.rows(matrix.subset(rows, used)) * factors
        values -= (backend.asarray(shares, np.float32) @ values)[batches]
        # Any basis of nearly the leading space serves, so a few rounds of powers do.
        shape = len(used), min(count + 5, len(used))
        axes = xp.asarray(stream(0).standard_normal(shape, np.float32))
        for _ in range(3):
            axes = xp.linalg.qr(values.T @ (values @ axes))[0]
        scores = (values @ axes).astype(np.float64)
        turn = backend.eigh(scores.T @ scores)[1][:, ::-1][:, :count]
        loadings = xp.zeros((n_features, turn.shape[1]), np.float32)
        loadings[used] = (axes @ turn).astype(np.float32) * factors[:, None]
        return backend.to_host(times(matrix, loadings, engine, _LABEL))

    return engine.wherever_it_fits(project, "the markers").astype(np.float64)


def _memberships(points: np.ndarray, design: _Design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each sample's memberships, its discriminant coordinates, and the groups' centres.

    This is linear discriminant analysis with each sample left out of its own fit, which would
    otherwise open a gap between any two groups.
    """
    groups, sizes, points = design.groups, design.sizes, design.without_batches(points)
    centres, degrees = design.in_group @ points / sizes[:, None], len(groups) - len(sizes)
    scatter = points.T @ points - centres.T * sizes @ centres
    values, vectors = np.linalg.eigh(scatter / degrees)
    whiten = vectors / np.sqrt(np.maximum(values, 1e-8 * points.var(axis=0).max() + 1e-30))
    points, centres = points @ whiten, centres @ whiten
    span = np.linalg.svd(centres, full_matrices=False)[2].T
    priors = np.log(design.shares + 1e-3 / design.batch_sizes)

    memberships = np.empty((len(groups), len(sizes)))
    for start in range(0, len(groups), _CHUNK):
        part = slice(start, start + _CHUNK)
        own, y = groups[part], points[part]
        residuals, gain = y - centres[own], (sizes / np.maximum(sizes - 1, 0.5))[own]
        squares = (residuals**2).sum(axis=1)
        # Sherman and Morrison's formula takes the sample out of the scatter.
        leverage = gain / np.maximum(degrees - gain * squares, 1e-9)
        along = (residuals * y).sum(axis=1)[:, None] - residuals @ centres.T
        distances = (y**2).sum(axis=1)[:, None] - 2 * y @ centres.T + (centres**2).sum(axis=1)
        distances += leverage[:, None] * along**2
        distances[np.arange(len(own)), own] = gain**2 * squares * (1 + leverage * squares)
        logits = priors[design.batches[part]] - distances / 2
        logits -= logits.max(axis=1, keepdims=True)
        memberships[part] = softmax(np.maximum(logits, -40), axis=1)  # No subnormal numbers.
    return memberships, points @ span, centres @ span


def _less_scaling(products: np.ndarray, errors: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Take out the change that most features share, since markers shift a sample's total.

    `slopes` is each feature's answer to a change of scale. The weighted median finds the
    features that agree, and least squares on those is then unbiased.
    """
    ratios = products / slopes
    order = np.argsort(ratios, axis=1)
    middle = (slopes[order].cumsum(axis=1) >= slopes.sum() / 2).argmax(axis=1)
    rows = np.arange(len(products))
    shifts = ratios[rows, order[rows, middle]][:, None]
    weights = slopes * (np.abs(products - shifts * slopes) <= 2.5 * errors)
    shifts = (weights * products).sum(axis=1) / np.maximum(weights @ slopes, 1e-300)
    return products - shifts[:, None] * slopes


def _deviates(correlations: np.ndarray, skews: np.ndarray, degrees: int) -> np.ndarray:
    """Turn correlations into normal deviates: Wallace's for Student's t, and in the long tail of
    a skewed statistic, as of a rare feature in a small group, Wilson and Hilferty's."""
    z = np.sqrt(-(degrees - 0.5) * np.log1p(-np.minimum(correlations**2, 1 - 1e-12)))
    skews = np.maximum(skews * np.sign(correlations), 1e-6)
    corrected = 6 / skews * (np.cbrt(1 + skews * z / 2) - 1) + skews / 6
    return np.sign(correlations) * np.minimum(z, corrected)


def _test(
    summary: _Summary,
    design: _Design,
    sets: np.ndarray,
    margins: np.ndarray,
    slopes: np.ndarray | None,
    engine: Engine,
) -> np.ndarray:
    """Return the normal deviate of each set in each feature."""
    w, y, centres = _memberships(_coordinates(summary, design, engine), design)
    n_samples, n_groups = w.shape
    gradients = (np.diag(w.sum(axis=0)) - w.T @ w) @ centres / n_samples
    basis, y = design.centred(w - y @ gradients.T), design.centred(y)
    # Every mixture of these contrasts is valid. Take the nearest to each set's indicator.
    mixtures = _inverse(basis.T @ basis, 1e-3) @ (design.in_group @ basis).T @ sets.T
    columns = np.hstack([basis, y], dtype=np.float32)
    found = engine.backend.to_host(transposed_times(summary.values, columns, engine, _LABEL))
    found = found / summary.spreads[:, None]
    products, covariances = (found[:, :n_groups] @ mixtures).T, found[:, n_groups:] / n_samples

    ambiguous = np.flatnonzero(w.max(axis=1) < 1 - 1e-9)
    some = w[ambiguous[:: 1 + len(ambiguous) // _MOST_AMBIGUOUS]]
    weight = len(ambiguous) / max(1, len(some))
    seconds = summary.squares / np.maximum(design.batch_sizes - 1, 1)
    variances, thirds = np.empty((2, *products.shape))
    for place, mixture in enumerate(mixtures.T):
        contrast = basis @ mixture
        squares = contrast * contrast
        variances[place] = np.bincount(design.batches, squares) @ seconds
        thirds[place] = np.bincount(design.batches, squares * contrast) @ summary.thirds
        # The mean gradient is an estimate too.
        each = some * (mixture - (some @ mixture)[:, None]) @ centres
        mean = weight * each.sum(axis=0) / n_samples
        spread = margins[place] * (weight * each.T @ each - n_samples * np.outer(mean, mean))
        variances[place] += np.maximum((covariances @ spread * covariances).sum(axis=1), 0)
    errors = np.sqrt(np.where(variances > 1e-6, variances, np.inf))
    if slopes is not None:
        products = _less_scaling(products, errors, slopes)
    degrees = n_samples - len(design.table)
    return _deviates(products / errors / np.sqrt(degrees), thirds / errors**3, degrees - 1)


def _sums(
    matrix: Matrix, design: _Design, engine: Engine, origin: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return `group_moments` with cubes, by group and by batch; in one pass if they are few."""
    moments = partial(group_moments, matrix, engine=engine, origin=origin, cubes=True, label=_LABEL)
    cells = np.flatnonzero(design.table)
    if len(cells) > max(_MOST_CELLS, len(design.sizes)):
        return np.array(moments(design.groups)), np.array(moments(design.batches))
    found = np.array(
        moments(np.searchsorted(cells, design.batches * len(design.sizes) + design.groups))
    )
    batches, groups = np.divmod(cells, len(design.sizes))
    by_group, by_batch = (np.equal.outer(np.unique(c), c) @ found for c in (groups, batches))
    return by_group, by_batch


def _summarise(matrix: Matrix, design: _Design, engine: Engine) -> _Summary:
    """Sum the values as they are, unless their offset or scale would cost digits."""
    (n_samples, n_features), values = matrix.shape, matrix
    centres, units = np.zeros(n_features), np.ones(n_features)
    with np.errstate(all="ignore"):
        by_group, by_batch = _sums(matrix, design, engine)
        means, squares = by_group[:2].sum(axis=1) / n_samples
        spreads = np.sqrt(squares - means**2)
        tame = ((spreads > 1e-9) & (spreads < 1e9) & (np.abs(means) < 100 * spreads)).all()
    if not tame:
        centres, units = feature_moments(matrix, engine)
        units = np.where(units > 0, units, 1.0)
        values, means, spreads = rescaled(matrix, centres, units), 0 * units, np.ones(n_features)
        by_group, by_batch = _sums(rescaled(matrix, None, units), design, engine, centres / units)
    first, second, _, third = by_batch / design.batch_sizes
    return _Summary(
        values,
        spreads,
        centres + units * means,
        units * spreads,
        (by_group[0] / design.sizes[:, None] - means) / spreads,
        (by_group[0] - design.table.T @ first) / spreads,
        by_group[2],
        design.batch_sizes * np.maximum(second - first**2, 0) / spreads**2,
        (third - 3 * first * second + 2 * first**3) / spreads**3,
    )


def compare_groups(
    matrix: Matrix,
    groups: np.ndarray,
    sets: np.ndarray,
    engine: Engine,
    *,
    batches: np.ndarray | None = None,
    counts: bool = False,
    proven: np.ndarray | bool = False,
) -> Differences:
    """Compare each row of `sets`, a mask of the `groups` 0..K-1, with the other samples.

    It usually takes three passes over the stored values. `counts` says that those are
    log(1 + x) of counts that were scaled by each sample's total. `proven` marks the sets whose
    boundaries all passed a test.
    """
    with single_threaded_libraries():
        design, sets, n_samples = _Design(groups, batches), sets.astype(float), len(groups)
        summary = _summarise(matrix, design, engine)
        sums, means = summary.sums, summary.means
        total = summary.squares.sum(axis=0)
        scores = (design.inverse @ sums * sums).sum(axis=0) / np.where(total > 1e-6, total, np.inf)
        sizes = (sets @ design.sizes)[:, None]
        room = (sets @ design.gram * sets).sum(axis=1)[:, None]
        # A set that shares no batch with the rest can be described, but not tested.
        apart = room < 1e-6
        offsets = sets * design.sizes @ summary.offsets / sizes
        plain = offsets * n_samples / (n_samples - sizes)
        effects = np.where(apart, plain, sets @ sums / np.where(apart, 1, room))
        seen, seen_in_all = sets @ summary.detected, summary.detected.sum(axis=0)

        z, slopes = np.zeros_like(effects), None
        if counts and len(means) >= _LEAST_REFERENCE:
            share = np.maximum(seen_in_all, 1) / n_samples
            slopes = np.maximum(-share * np.expm1(-means / share) / summary.deviations, 1e-12)
        if n_samples - len(design.sizes) - len(design.table) >= _LEAST_GROUP:
            margins = np.where(proven, 1, np.full(len(sets), _CHOICE))
            z = _test(summary, design, sets, margins, slopes, engine)
    testable = ~apart & (np.minimum(sizes, n_samples - sizes) >= _LEAST_GROUP)
    return Differences(
        means,
        summary.deviations,
        scores.clip(0, 1),
        summary.offsets,
        effects,
        seen / sizes,
        (seen_in_all - seen) / (n_samples - sizes),
        np.where(testable & (z * effects > 0), z, 0.0),
    )
