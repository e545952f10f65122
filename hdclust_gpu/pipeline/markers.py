"""The features that set each cluster and subcluster apart, with their error rates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Engine
from hdclust_gpu.findings import Comparisons, Split, qvalues
from hdclust_gpu.pipeline.data import Data, MethodResult
from hdclust_gpu.screening.selection import Selection
from hdclust_gpu.significance.markers import Differences, compare_groups

#: The false discovery rate at which a feature is `selected`.
FDR = 0.05
_N_MARKERS = 10
_PROVEN = ("significant", "confounded")
_STRUCTURED = (*_PROVEN, "overlapping", "gradient")


@dataclass(frozen=True, eq=False)
class Markers:
    """What the groups say of the features of `Data.matrix`, and the splits with their drivers."""

    selection: Selection
    qvalues: np.ndarray
    comparisons: Comparisons
    splits: tuple[Split, ...]

    def leading(self, level: str) -> pd.DataFrame:
        """Return the best few markers of each cluster or subcluster, with features by position."""
        effects = self.comparisons.values["effect"]
        # Raised features make the better markers, so a lowered one must be twice as strong.
        table = self.comparisons.table(np.maximum(effects, -effects / 2), _N_MARKERS)
        table = table[table["level"] == level].astype({level: np.int64}).reset_index(drop=True)
        return table[[level, "feature", "effect", "detected", "detected_rest", "qvalue"]]


def strongest(strength: np.ndarray, count: int) -> np.ndarray:
    # Rounded, so that features of equal strength keep their order on every backend.
    return np.argsort(-strength.round(9), kind="stable")[:count]


def _fold_changes(found: Differences, offsets: np.ndarray, kind: str) -> np.ndarray | None:
    """Return base-2 log fold changes, as scanpy has them, if the values are logarithms."""
    differences = found.effects * found.deviations
    if kind == "log":
        return differences
    in_range = found.means.min() >= 0 and found.means.max() < 30
    logged_counts = kind == "none" and in_range and np.median(found.detected) < 0.5
    if kind != "log-counts" and not logged_counts:
        return None
    means = found.means + offsets * found.deviations
    inside, outside = (np.expm1(np.clip(m, 0, 700)) + 1e-9 for m in (means, means - differences))
    return np.log2(inside) - np.log2(outside)


def _with_drivers(split: Split, offsets: np.ndarray, sizes: np.ndarray) -> Split:
    """Give a split that names no features those whose means differ most between its sides."""
    if split.features or not split.right_subclusters:
        return split
    left, right = (
        np.average(offsets[side], axis=0, weights=sizes[side])
        for side in (list(split.left_subclusters), list(split.right_subclusters))
    )
    return replace(split, features=tuple(strongest(np.abs(left - right), _N_MARKERS).tolist()))


def _combined(pvalues: np.ndarray) -> np.ndarray:
    """Simes' p-value that a feature differs in any of the comparisons."""
    ranks = np.arange(1, len(pvalues) + 1)[:, None]
    return (np.sort(pvalues, axis=0) * len(pvalues) / ranks).min(axis=0, initial=1.0)


def _is_one_population(found: MethodResult) -> bool:
    """Tell whether a search of all features tested its groups, and saw no structure at all.

    Made to cut anyway, it cuts off a few samples in the tail of some skewed features, where the
    marker test's Gaussian noise does not hold.
    """
    verdicts = {split.verdict for split in found.splits if found.selection is None}
    return "not significant" in verdicts and verdicts.isdisjoint(_STRUCTURED)


def find_markers(data: Data, found: MethodResult, engine: Engine) -> Markers:
    """Compare each cluster, and each subcluster if there are more, with all other samples."""
    n_features, n_found = data.matrix.shape[1], found.groups.max() + 1
    groups = np.where(found.groups < 0, n_found, found.groups)  # Noise is one more group.
    sizes, splits = np.bincount(groups), tuple(s.with_subclusters() for s in found.splits)
    if len(sizes) == 1 or not n_found:
        ones = np.ones(n_features)
        nothing = Selection(0 * ones, ones, ones < 1, np.inf, "fdr")
        return Markers(nothing, ones, Comparisons.empty(), splits)

    clusters = np.empty(len(sizes), np.int64)
    clusters[groups] = found.labels
    pairs = [(cluster, -1) for cluster in range(clusters.max() + 1)]
    if n_found > len(pairs):
        pairs += [(clusters[group], group) for group in range(n_found)]
    sets = np.array([np.arange(len(sizes)) == s if s >= 0 else clusters == c for c, s in pairs])
    partial = ~sets.all(axis=1)  # A lone cluster has no rest.
    sets, compared = sets[partial], np.array(pairs)[partial]
    verdicts = [split.verdict in _PROVEN for split in splits if split.right]
    whole = (sets @ sizes) == np.bincount(found.labels + 1)[compared[:, 0] + 1]
    proven = whole & (bool(verdicts) and all(verdicts))
    counts = data.counts is not None
    differences = compare_groups(
        data.matrix, groups, sets, engine, batches=data.batches, counts=counts, proven=proven
    )
    values = {
        "effect": differences.effects,
        "log2_fold_change": _fold_changes(
            differences,
            sets * sizes @ differences.offsets / (sets @ sizes)[:, None],
            data.transform["kind"],
        ),
        "detected": differences.detected,
        "detected_rest": differences.detected_rest,
        "z": np.zeros_like(differences.z) if _is_one_population(found) else differences.z,
    }
    comparisons = Comparisons(
        compared,
        np.arange(n_features),
        {name: array.astype(np.float32) for name, array in values.items() if array is not None},
    )
    pvalues = _combined(comparisons.pvalues[np.unique(sets, axis=0, return_index=True)[1]])
    rates = qvalues(pvalues)
    return Markers(
        Selection(differences.scores, pvalues, rates <= FDR, np.inf, "fdr"),
        rates,
        comparisons,
        tuple(_with_drivers(split, differences.offsets, sizes) for split in splits),
    )
