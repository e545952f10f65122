"""Warnings and refusals for the data on which SPC and ISSPC are known to mislead."""

import math

import numpy as np

from hdclust_gpu.backend import stream
from hdclust_gpu.clustering.spc.background import Background
from hdclust_gpu.clustering.spc.settings import Settings
from hdclust_gpu.errors import warn

_FEW_FEATURES = 10
_SPREAD_RATIO = 10
_COARSE_STEP = 0.5
_PATH_BUDGET = 2 * 10**10


def path_limit(n_features: int) -> int:
    """Return the most samples for one path, whose time grows as samples^2 x features."""
    return math.isqrt(_PATH_BUDGET // max(n_features, 20))


def _repeated_share(data: np.ndarray, background: Background) -> float:
    """Return the share of rows that repeat another, by a random projection of each."""
    unit = np.sqrt(background.precisions(background.variance))
    keys = np.einsum("ij,j->i", data, stream(0).normal(size=len(unit)) * unit)
    keys.sort()
    return float(np.count_nonzero(keys[1:] == keys[:-1]) / len(keys))


def check_data(
    data: np.ndarray, n_rows: int, background: Background, settings: Settings, min_features: int
) -> bool:
    """Warn of what may spoil the result, and tell whether there is enough to cluster."""
    if n_extreme := len(data) - n_rows:
        warn(
            f"{n_extreme:,} sample(s) lie further from a feature's 1%-99% range than ten times "
            "its width. They are called noise and left out of all estimates. If they are not "
            "errors, transform the data, for example by a logarithm."
        )
    spreads = np.sqrt(background.variance[background.varying])
    if n_rows <= settings.noise_size or len(spreads) < min_features:
        warn(
            f"All samples are called noise: a cluster needs more than {settings.noise_size} "
            f"samples and {min_features} varying feature(s), but the data has {n_rows} and "
            f"{len(spreads)}."
        )
        return False
    settings.tight_features_needed(len(spreads))
    if len(spreads) < _FEW_FEATURES:
        warn(
            f"Only {len(spreads)} feature(s) vary. Below {_FEW_FEATURES}, noise overlaps the "
            "clusters, so expect some of it inside them and some clusters to be missed."
        )
    if not settings.standardize and spreads.max() > _SPREAD_RATIO * spreads.min():
        warn(
            f"The spreads of the features differ {spreads.max() / spreads.min():,.0f}-fold, so "
            "the widest decide the clusters. Unless that is meant, use standardize=True."
        )
    if np.median(background.step[background.varying] / spreads) > _COARSE_STEP and n_rows >= 20:
        warn(
            "Most features take only a few distinct values. Ties look like tight clusters, so "
            "groups may be split; use the values before rounding if you have them."
        )
    elif (share := _repeated_share(data, background)) > 0.5:
        warn(
            f"{share:.0%} of the samples repeat another. Repeats look like tight clusters, so "
            "groups may be split; cluster the distinct samples instead."
        )
    return True


def check_outcome(n_clusters: int, background: Background, settings: Settings, cure: str) -> None:
    """Warn of the two results that are easily over-read."""
    if n_clusters == 0:
        needed = settings.tight_features_needed(int(background.varying.sum()))
        warn(
            f"No cluster was found, so all samples are noise. A cluster must be tight in {needed} "
            f"feature(s): if many are irrelevant, select features or lower min_tight_features. "
            f"{cure}Groups that differ in one feature only are a task for COSCI or SCAMP."
        )
    elif n_clusters == 1:
        warn(
            "Only one cluster was found. That is no evidence of groups: a single population "
            "with dependent features gives the same result."
        )
