"""Weights of the samples that compare groups, less the difference that drawing them makes.

Labels made from the data follow its noise wherever groups touch, so an ordinary test finds
"markers" in any feature that shares that noise. Let y be linear coordinates of a sample, and
w(y) its smooth membership of a group. If a feature x has the same mean in all true groups, and
noise that is jointly Gaussian with y's, Stein's lemma gives

    Cov(x, w(y)) = Cov(x, y) . E[gradient of w].

So x is uncorrelated with the contrast a = w(y) - y . E[gradient of w], whatever w is, and whether
or not x helped to make it. Where groups are well apart the gradient is 0, and the contrast is the
usual difference of means. Where a Gaussian was cut in two, no feature correlates with it. In
between, a test of it keeps its level and loses power.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hdclust_gpu.backend import Engine, stream
from hdclust_gpu.backend.linalg import times, transposed_times
from hdclust_gpu.labels import draw_from_groups
from hdclust_gpu.significance.markers.moments import LABEL, NEGLIGIBLE, Design, Moments, inverse

# These bound the cost: the features and samples on which the coordinates are fitted, their
# number, and the samples from which the variance of the gradient is estimated.
_POOL = 2000
_FITTED_SAMPLES = 3000
_MOST_DIMENSIONS = 64
_MOST_AMBIGUOUS = 20_000
_CHUNK = 2**15
# With fewer coordinates, cuts of skewed counts get false markers. With more, a small study has
# too few samples to place its groups.
_USUAL_DIMENSIONS = 30
_SAMPLES_PER_DIMENSION = 5
_MARKERS_VARIANCE = 0.25  # Against the pool's, in which a few markers would drown.
# A clusterer also chooses among boundaries, and prefers those that chance has thinned. That adds
# to the gradient's variance. The factor is a calibration, not a bound: the least whole one at which
# k-means on one population keeps the level. A boundary that passed a test is no such choice.
_CHOICE = 3.0


class Contrast(NamedTuple):
    """One set of groups against the rest."""

    #: Per sample. They sum to 0 in each batch.
    weights: np.ndarray
    #: Per feature: the weighted sum, and what estimating the gradient adds to its variance.
    sums: np.ndarray
    added_variance: np.ndarray


def _coordinates(moments: Moments, design: Design, engine: Engine) -> np.ndarray:
    """Project on leading components of the most variable features and of the plain markers.

    Labels only weigh features here. Weights fitted to them would separate any labels at all.
    """
    matrix, n_groups = moments.values, len(design.sizes)
    n_samples, n_features = matrix.shape
    within = np.sqrt(np.maximum((moments.between + moments.within) / n_samples, 1e-12))
    spreads = within * moments.deviations / moments.deviations.max()
    room = np.maximum(design.gram.diagonal(), NEGLIGIBLE)[:, None]
    naive = np.abs(moments.sums) / within / np.sqrt(room)
    weights = np.zeros(n_features, np.float32)
    weights[np.argsort(-spreads.round(9), kind="stable")[:_POOL]] = 1
    best = np.argsort(-naive, axis=1, kind="stable")[:, : max(1, _POOL // (2 * n_groups))]
    plain = np.take_along_axis(naive, best, axis=1) > np.sqrt(2 * np.log(naive.size))
    if len(marked := np.unique(best[plain])):
        weights[marked] = np.sqrt(max(1, _MARKERS_VARIANCE * weights.sum() / len(marked)))
    used = np.flatnonzero(weights)
    weights /= moments.spreads
    pool = matrix if len(used) == n_features else matrix.subset(features=used)
    count = max(n_groups, min(n_samples // _SAMPLES_PER_DIMENSION, _USUAL_DIMENSIONS))
    count = min(count, _MOST_DIMENSIONS, len(used), (n_samples - n_groups) // 2)

    rows = draw_from_groups(design.groups, _FITTED_SAMPLES, _FITTED_SAMPLES // (2 * n_groups), 0)
    batches = np.unique(design.batches[rows], return_inverse=True)[1]
    shares = np.equal.outer(np.arange(batches.max() + 1), batches) / np.bincount(batches)[:, None]

    def project(engine: Engine) -> np.ndarray:
        backend, xp = engine.backend, engine.backend.xp
        factors = backend.asarray(weights[used], np.float32)
        values = engine.rows(pool.subset(rows)) * factors
        values -= (backend.asarray(shares, np.float32) @ values)[batches]
        # Any basis of nearly the leading space serves, so a few rounds of powers do.
        shape = len(used), min(count + 5, len(used))
        axes = xp.asarray(stream(0).standard_normal(shape, np.float32))
        for _ in range(3):
            axes = xp.linalg.qr(values.T @ (values @ axes))[0]
        scores = (values @ axes).astype(np.float64)
        turn = backend.eigh(scores.T @ scores)[1][:, ::-1][:, :count]
        loadings = (axes @ turn).astype(np.float32) * factors[:, None]
        return backend.to_host(times(pool, loadings, engine, LABEL))

    return engine.wherever_it_fits(project, "the markers").astype(np.float64)


def _memberships(points: np.ndarray, design: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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


def contrasts(
    moments: Moments, design: Design, sets: np.ndarray, proven: np.ndarray, engine: Engine
) -> Iterator[Contrast]:
    """Yield the contrast of each row of `sets`, after two passes over the values."""
    w, y, centres = _memberships(_coordinates(moments, design, engine), design)
    n_samples, n_groups = w.shape
    gradients = (np.diag(w.sum(axis=0)) - w.T @ w) @ centres / n_samples
    basis, y = design.centred(w - y @ gradients.T), design.centred(y)
    # Every mixture of these contrasts is valid. Take the nearest to each set's indicator.
    mixtures = sets @ (design.in_group @ basis) @ inverse(basis.T @ basis, 1e-3)
    columns = np.hstack([basis, y], dtype=np.float32)
    products = engine.backend.to_host(transposed_times(moments.values, columns, engine, LABEL))
    products = products.T / moments.spreads
    sums, covariances = products[:n_groups], products[n_groups:] / n_samples

    ambiguous = np.flatnonzero(w.max(axis=1) < 1 - 1e-9)
    some = w[ambiguous[:: 1 + len(ambiguous) // _MOST_AMBIGUOUS]]
    share = max(1, len(some)) / max(1, len(ambiguous))
    for mixture, factor in zip(mixtures, np.where(proven, 1.0, _CHOICE), strict=True):
        each = some * (mixture - (some @ mixture)[:, None]) @ centres
        total = each.sum(axis=0) / share
        scatter = each.T @ each / share - np.outer(total, total) / n_samples
        variances, axes = np.linalg.eigh(factor * scatter)
        touching = variances > NEGLIGIBLE  # Few directions, as a set touches few groups.
        added = variances[touching] @ (axes[:, touching].T @ covariances) ** 2
        yield Contrast(basis @ mixture, mixture @ sums, added)
