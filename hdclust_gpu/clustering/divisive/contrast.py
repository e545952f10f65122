"""How much of a group a split explains, and what that does to the cutoff of the next."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Backend
from hdclust_gpu.clustering.divisive.group import Group, squared_lengths

_LEAST_SHARE = 0.05
_LEAST_TIED = 50  # Features with many ties, below which their count says little of depth.


@dataclass(frozen=True, eq=False)
class Contrast:
    """The difference between the sides of one split.

    Attributes
    ----------
    features, scales : ndarray
        The group's features and their standard deviations.
    distance : float
        The squared distance between the means in those units, less what noise adds to it.
    carriers : ndarray of int
        The features that differ clearly, strongest first.
    """

    features: np.ndarray
    scales: np.ndarray
    distance: float
    carriers: np.ndarray


def _explained(backend: Backend, group: Group, sides: np.ndarray) -> np.ndarray:
    """Return the share of each feature's variance that each row of `sides` explains."""
    centred = sides - sides.mean(axis=1, keepdims=True)
    sums = backend.to_host(backend.asarray(centred) @ group.values.T)
    return sums**2 / np.maximum((centred**2).sum(axis=1, keepdims=True) * sides.shape[1], 1.0)


def _squared_gaps(explained: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return unbiased squared differences of means, in the group's standard deviations."""
    n_samples, share = sides.shape[1], sides.mean(axis=1, keepdims=True)
    beyond_noise = explained - (1.0 - explained) / (n_samples - 2)
    return beyond_noise / np.maximum(share * (1.0 - share), 1.0 / n_samples**2)


def contrast_of(backend: Backend, group: Group, side: np.ndarray) -> Contrast:
    """Describe the split of `group` into `side` and the rest."""
    explained = _explained(backend, group, side[None])
    distance = float(_squared_gaps(explained, side[None]).sum())
    shares = explained[0]
    # The most that one of so many unrelated features would explain, and a little.
    chance = (2.0 * np.log(len(shares)) + 4.0) / len(side)
    falling = np.argsort(-shares, kind="stable")
    clear = shares[falling] >= min(chance, 0.7 * shares.max())
    return Contrast(group.features, group.scales, distance, group.features[falling[clear]])


def _depth(backend: Backend, group: Group) -> np.ndarray:
    """Return a column per trend that sequencing depth causes: none unless many values tie."""
    n_samples = group.values.shape[1]
    if group.tied.sum() < max(_LEAST_TIED, 0.1 * len(group.tied)):
        return np.empty((n_samples, 0))
    above = group.values > group.values.min(axis=1, keepdims=True)
    detected = backend.to_host(above.sum(axis=0)) / len(group.tied)
    return np.linalg.qr(np.vander(detected - detected.mean(), 3, increasing=True))[0]


def shared(backend: Backend, group: Group, scores: np.ndarray) -> np.ndarray:
    """Tell for each row of `scores` whether the features follow it more than independent ones can.

    Skewed features alone, or counts of uneven depth, are not Gaussian either, yet no gradient.
    """
    n_features, n_samples = group.values.shape
    depth = _depth(backend, group)
    scores = scores - scores.mean(axis=1, keepdims=True)
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), np.finfo(float).tiny)
    scores -= scores @ depth @ depth.T
    squares = backend.to_host(((backend.asarray(scores) @ group.values.T) ** 2).sum(axis=1))
    # A sample's product with itself says nothing of dependence.
    variances = (squares - scores**2 @ squared_lengths(group, backend)) / n_samples
    # Independent features reach 1 + 2 sqrt(d / n), by the Marchenko-Pastur law.
    return variances > 1.1 + 3.0 * np.sqrt(n_features / n_samples)


@dataclass(frozen=True, eq=False)
class Allowance:
    """A group's share of alpha, and the split that made the group."""

    alpha: float
    parent: Contrast | None = None

    def cutoffs(self, backend: Backend, group: Group, sides: np.ndarray) -> np.ndarray:
        """Return the cutoff for each row of `sides`: at most `alpha`.

        No real cluster is quite uniform. So a split that is slight beside the one that made
        the group needs stronger evidence, by the square of the ratio of their distances.
        """
        parent = self.parent
        if parent is None or parent.distance <= 0:
            return np.full(len(sides), self.alpha)
        _, own, theirs = np.intersect1d(group.features, parent.features, return_indices=True)
        gaps = _squared_gaps(_explained(backend, group, sides), sides)[:, own]
        distances = gaps @ (group.scales[own] / parent.scales[theirs]) ** 2
        ratios = np.clip(distances / parent.distance, 0.0, 1.0)
        return self.alpha * np.maximum(ratios**2, _LEAST_SHARE)
