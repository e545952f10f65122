"""The stored groups as a model: which of them a point fits best, and how strange it is there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdclust_gpu.clustering.hierarchy.assign import fit_mixture, means_of
from hdclust_gpu.clustering.hierarchy.valley import ONE_DEVIATION
from hdclust_gpu.labels import members_of
from hdclust_gpu.prediction.reference import MOST_LEVERAGE, Reference

#: A subcluster's covariance leans on the pooled one by this many samples for each dimension.
_PRIOR_PER_DIMENSION = 2
#: And the median and the spread of its distances on those of all, by so many samples.
_PRIOR_MEDIAN, _PRIOR_SPREAD = 3, 30


class Fit(NamedTuple):
    """Of each point: its likeliest piece, the chance of that piece's cluster, and its `excess`.

    That is the logarithm of its squared distance from the piece, less the subcluster's median.
    """

    pieces: np.ndarray
    support: np.ndarray
    excess: np.ndarray


class Groups:
    """Pieces compete with one shape, and distances from them have their subcluster's own.

    Attributes
    ----------
    whiten : ndarray
        Turns coordinates into those in which the pooled spread within pieces is round.
    means : ndarray
        Of each piece.
    spreads : ndarray
        For each piece, a standard deviation of the excess among the stored samples.
    strangeness : ndarray
        The stored samples' excess in those deviations, in no particular order.
    """

    def __init__(self, reference: Reference) -> None:
        self.reference = reference
        points, pieces = reference.points.astype(float), reference.pieces
        (n_points, width), sizes = points.shape, np.bincount(pieces)
        self._axes, self._mixture = fit_mixture(points, pieces, reference.sizes)
        self.means = means_of(points, pieces)
        # As each sample lies from the mean of the others.
        offsets = (points - self.means[pieces]) * (sizes / np.maximum(sizes - 1, 1))[pieces, None]
        variances, frame = np.linalg.eigh(offsets.T @ offsets / n_points)
        ridge = variances.mean() * min(1.0, width / n_points) / 2 + 1e-6
        self.whiten = frame / np.sqrt(variances.clip(0) + ridge)

        members, prior = members_of(reference.subclusters[pieces]), _PRIOR_PER_DIMENSION * width
        self._shapes, distances = [], []
        for own in (offsets[rows] @ self.whiten for rows in members):
            weight = len(own) + prior
            shape = np.linalg.inv(
                np.linalg.cholesky((own.T @ own + prior * np.eye(width)) / weight)
            )
            squares = ((own @ shape.T) ** 2).sum(axis=1)
            self._shapes.append(self.whiten @ shape.T)
            distances.append(_logged(squares / (1 - np.minimum(squares / weight, MOST_LEVERAGE))))
        self._medians = _shrunk_quantiles(distances, ONE_DEVIATION[1], _PRIOR_MEDIAN)
        excess = [own - median for own, median in zip(distances, self._medians, strict=True)]
        # No group is trusted to be tighter than a Gaussian, of whose log distance this is the SD.
        least = np.sqrt(2 / (width + 2))
        spreads = _shrunk_quantiles(excess, ONE_DEVIATION[2], _PRIOR_SPREAD)
        spreads = np.maximum(spreads, least)
        self.spreads = spreads[reference.subclusters]
        self.strangeness = np.concatenate(
            [own / sd for own, sd in zip(excess, spreads, strict=True)]
        )

    @property
    def clusters(self) -> np.ndarray:
        """Each piece's cluster."""
        return self.reference.clusters[self.reference.subclusters]

    def fit(self, points: np.ndarray) -> Fit:
        """Choose the likeliest cluster, then its likeliest subcluster, and then piece."""
        homes, rows = self.reference.subclusters, np.arange(len(points))
        odds = self._mixture.log_odds(points @ self._axes)
        chances = np.exp(odds - odds.max(axis=1, keepdims=True), dtype=np.float32)
        of_groups = chances @ np.eye(homes.max() + 1, dtype=np.float32)[homes]
        clusters = self.reference.clusters
        of_clusters = of_groups @ np.eye(clusters.max() + 1, dtype=np.float32)[clusters]
        best = of_clusters.argmax(axis=1)
        groups = (of_groups * (clusters == best[:, None])).argmax(axis=1)
        pieces = (chances * (homes == groups[:, None])).argmax(axis=1)
        offsets, squares = points - self.means[pieces], np.empty(len(points))
        for shape, own in zip(self._shapes, members_of(groups), strict=False):
            whitened = offsets[own] @ shape
            squares[own] = np.einsum("ij,ij->i", whitened, whitened)
        support = of_clusters[rows, best] / of_clusters.sum(axis=1)
        return Fit(pieces, support, _logged(squares) - self._medians[groups])


def kept_share(reference: Reference) -> tuple[float, float]:
    """Return the share of stored samples that keep their cluster, and that of the largest cluster.

    Every fourth sample of a piece is labelled by the others.
    """
    held = np.concatenate([own[3::4] for own in members_of(reference.pieces)])
    if not len(held):
        return 1.0, 0.0
    points, pieces = (np.delete(each, held, 0) for each in (reference.points, reference.pieces))
    groups = Groups(replace(reference, points=points, pieces=pieces))
    own = groups.clusters[reference.pieces[held]]
    found = groups.clusters[groups.fit(reference.points[held]).pieces]
    return float(np.mean(found == own)), np.bincount(own).max() / len(own)


def _logged(squares: np.ndarray) -> np.ndarray:
    """Adding 1 keeps a sample that repeats a mean from setting the scale."""
    return np.log1p(squares)


def _shrunk_quantiles(groups: list[np.ndarray], share: float, prior: int) -> np.ndarray:
    sizes = np.array(list(map(len, groups)))
    own = np.array([np.sort(values)[int(share * len(values))] for values in groups])
    return (sizes * own + prior * np.quantile(np.concatenate(groups), share)) / (sizes + prior)
