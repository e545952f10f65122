"""Directions through the whole matrix, for samples that the search did not load."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix
from hdclust_gpu.clustering.divisive.candidates import Candidate
from hdclust_gpu.clustering.divisive.group import Group


@dataclass(frozen=True, eq=False)
class Axis:
    """A direction: a sample's score is `weights` @ (its `features` - `means`)."""

    features: np.ndarray
    means: np.ndarray
    weights: np.ndarray


def axis_of(candidate: Candidate, group: Group) -> Axis:
    """Return the direction of `candidate` in the units of the matrix."""
    used = candidate.weights != 0
    rows = candidate.rows[used]
    weights = candidate.weights[used] / group.scales[rows]
    return Axis(group.features[rows], group.means[rows], weights)


def _project_block(
    backend: Backend, block: FeatureBlock, means: np.ndarray, weights: np.ndarray
) -> Array:
    values = block.values
    values -= backend.asarray(means[block.features, None])
    return backend.asarray(weights[:, block.features]) @ values


def project(matrix: Matrix, axes: list[Axis], engine: Engine) -> np.ndarray:
    """Return axes x samples in one pass. Axes of different groups are shifted by a constant."""
    features = np.unique(np.concatenate([axis.features for axis in axes]))
    means, weights = np.zeros(len(features)), np.zeros((len(axes), len(features)))
    for row, axis in zip(weights, axes, strict=True):
        places = np.searchsorted(features, axis.features)
        row[places], means[places] = axis.weights, axis.means
    part = matrix.subset(features=features)
    return engine.sum_features(
        _project_block, part, means, weights, min_features=len(axes), label="Projecting"
    )
