"""The features that set each cluster apart."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hdclust_gpu.findings import Split
from hdclust_gpu.significance.profiles import Profiles

_N_MARKERS = 10


def strongest(strength: np.ndarray, count: int) -> np.ndarray:
    # Rounded, so that features of equal strength keep their order on every backend.
    return np.argsort(-strength.round(9), kind="stable")[:count]


def find_markers(profiles: Profiles) -> pd.DataFrame:
    """Return the cluster, the position of the feature, and its effect, strongest first."""
    rows = []
    for cluster in np.flatnonzero(profiles.sizes < profiles.n_samples).tolist():
        effect = profiles.effect(cluster)
        # Raised features make the better markers, so a lowered one must be twice as strong.
        best = strongest(np.maximum(effect, -effect / 2), _N_MARKERS)
        rows += [(cluster, feature, effect[feature]) for feature in best]
    table = pd.DataFrame(rows, columns=["cluster", "feature", "effect"])
    return table.astype({"cluster": np.int64, "feature": np.int64, "effect": float})


def with_drivers(split: Split, profiles: Profiles) -> Split:
    """Give a split that names no features those whose means differ most between its sides."""
    if split.features or not split.right:
        return split
    contrast = np.abs(profiles.contrast(list(split.left), list(split.right)))
    return replace(split, features=tuple(strongest(contrast, _N_MARKERS).tolist()))
