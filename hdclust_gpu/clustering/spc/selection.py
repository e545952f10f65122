"""Choose clusters from the solutions of a path."""

import math

import numpy as np

from hdclust_gpu.clustering.spc.background import Background
from hdclust_gpu.clustering.spc.mixture import Moments, group, host_moments, relabel
from hdclust_gpu.clustering.spc.settings import Settings


def tight_clusters(
    data: np.ndarray,
    rows: np.ndarray,
    labels: np.ndarray,
    background: Background,
    settings: Settings,
) -> tuple[list[np.ndarray], Moments]:
    """Return the rows and moments of the clusters that are large and pass the variance test."""
    large = np.bincount(labels) > settings.noise_size
    clusters = group(rows, relabel(labels, large), int(large.sum()))
    moments = host_moments(data, clusters)
    tight = background.tight_features(moments.sizes, moments.variances, settings.fdr)
    kept = np.flatnonzero(tight >= settings.tight_features_needed(int(background.varying.sum())))
    return [clusters[cluster] for cluster in kept], moments[kept]


def score_gain(moments: Moments, n_rows: int, background: Background) -> float:
    """Return the penalised classification likelihood of the clusters, less that of all noise.

    A cluster's likelihood under itself and under the background follows from its moments.
    """
    sizes, precisions = moments.sizes, background.precisions(moments.variances)
    about_background = moments.squares + sizes[:, None] * (moments.means - background.mean) ** 2
    gain = sizes @ (np.log(sizes / n_rows) + background.log_peaks(precisions))
    gain += 0.5 * (about_background * background.precisions(background.variance)).sum()
    gain -= 0.5 * (moments.squares * precisions).sum()
    if n_noise := n_rows - sizes.sum():
        gain += n_noise * math.log(n_noise / n_rows)
    return float(gain - len(sizes) * (background.varying.sum() + 0.5) * math.log(n_rows))
