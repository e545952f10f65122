"""Warn when clusters follow something technical: a real split can still be an artefact."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from hdclust_gpu.errors import warn
from hdclust_gpu.findings import Split
from hdclust_gpu.report.text import cluster_set

_LEAST_AUC = 0.9
_LEAST_CRAMERS_V = 0.7
_LEVEL = 0.01  # Shared among the contrasts.


def _contrasts(labels: np.ndarray, splits: Sequence[Split]) -> Iterator[tuple[str, tuple, tuple]]:
    """Yield the two sides of each split, or else each cluster and the rest."""
    clusters = range(labels.max() + 1)
    made = [(split.left, split.right) for split in splits if split.right]
    for left, right in made:
        yield f"The split of cluster {cluster_set(left)} from {cluster_set(right)}", left, right
    for cluster in () if made or len(clusters) < 2 else clusters:
        yield f"Cluster {cluster}", (cluster,), tuple(c for c in clusters if c != cluster)


def _follows_number(values: np.ndarray, first: np.ndarray, level: float) -> str | None:
    n_first, n_second = int(first.sum()), int((~first).sum())
    ranks = pd.Series(values).rank().to_numpy()
    auc = (ranks[first].mean() - (n_first + 1) / 2) / n_second
    auc = max(auc, 1 - auc)
    z = (auc - 0.5) / np.sqrt((len(values) + 1) / (12 * n_first * n_second))
    if auc >= _LEAST_AUC and 2 * ndtr(-z) <= level:
        return f"it tells the sides apart in {auc:.0%} of pairs of samples"
    return None


def _follows_groups(codes: np.ndarray, first: np.ndarray, level: float) -> str | None:
    codes, first = pd.factorize(codes[codes >= 0])[0], first[codes >= 0]
    if first.all() or not first.any() or not (degrees := codes.max()):
        return None
    sizes, share = np.bincount(codes), first.mean()
    chi_squared = ((np.bincount(codes, first) - share * sizes) ** 2 / sizes).sum()
    chi_squared /= share * (1 - share)
    # Less what chance alone gives, so that many small batches do not explain everything.
    v = np.sqrt(max(0.0, chi_squared - degrees) / max(1, len(codes) - degrees))
    if v >= _LEAST_CRAMERS_V and chdtrc(degrees, chi_squared) <= level:
        return f"Cramer's V is {v:.2f}"
    return None


def warn_of_artefacts(
    labels: np.ndarray,
    splits: Sequence[Split],
    nuisances: dict[str, np.ndarray],
    batch: np.ndarray | None,
) -> None:
    """Warn, once for each nuisance and for the batch, of the first contrast that follows it."""
    checks: list[tuple[str, np.ndarray, Callable]] = [
        (name, values, _follows_number) for name, values in nuisances.items()
    ]
    if batch is not None:
        checks.append(("the batch", pd.factorize(batch)[0], _follows_groups))
    contrasts = list(_contrasts(labels, splits))
    for name, values, follows in checks:
        for subject, left, right in contrasts:
            inside = np.isin(labels, left + right)
            level = _LEVEL / len(contrasts)
            if evidence := follows(values[inside], np.isin(labels[inside], left), level):
                warn(
                    f"{subject} follows {name} ({evidence}). It may be a technical artefact, "
                    "however small its p-value: check it before you interpret it."
                )
                break
