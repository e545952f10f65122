"""Warn when clusters follow something technical: a real split can still be an artefact."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from hdclust_gpu.errors import warn
from hdclust_gpu.findings import MIN_SIZE, Split
from hdclust_gpu.labels import draw_from_groups
from hdclust_gpu.wording import series, sides

_LEAST_AUC = 0.9
_LEAST_CRAMERS_V = 0.7
_LEVEL = 0.01  # Shared among the contrasts.
_MOST_SAMPLES = 50_000  # Associations as strong as those are plain in far fewer.
_LEAST_PER_GROUP = 50
_NEARLY_ALL = 0.95
_MERGED = (
    "If types coincide with batches, the two cannot be told apart, and adjusting merges such "
    "types. Run without adjusting to see how the batches differ."
)


def _contrasts(groups: np.ndarray, splits: Sequence[Split]) -> Iterator[tuple[str, tuple, tuple]]:
    """Yield the subclusters on the two sides of each split, or else each cluster and the rest."""
    clusters = range(groups.max() + 1)
    made = [split for split in map(Split.with_subclusters, splits) if split.right_subclusters]
    for split in sorted(made, key=lambda split: not split.right):
        yield f"The split {sides(split)}", split.left_subclusters, split.right_subclusters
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
    groups: np.ndarray,
    splits: Sequence[Split],
    nuisances: Mapping[str, np.ndarray],
    batches: Mapping[str, np.ndarray],
) -> None:
    """Warn, once for each nuisance and kind of batch, of the first contrast that follows it."""
    some = draw_from_groups(groups, _MOST_SAMPLES, _LEAST_PER_GROUP, 0)
    checks: list[tuple[str, np.ndarray, Callable, str]] = [
        (name, values[some], _follows_number, "") for name, values in nuisances.items()
    ]
    for name, values in batches.items():
        cure = f" --adjust-for (adjust_for=) finds clusters that do not follow the {name}."
        checks.append((f"the {name}", pd.factorize(values[some])[0], _follows_groups, cure))
    groups, contrasts = groups[some], list(_contrasts(groups, splits))
    for name, values, follows, cure in checks:
        for subject, left, right in contrasts:
            inside = np.isin(groups, left + right)
            level = _LEVEL / len(contrasts)
            if evidence := follows(values[inside], np.isin(groups[inside], left), level):
                warn(
                    f"{subject} follows {name} ({evidence}). It may be a technical artefact, "
                    f"however small its p-value: check it before you interpret it.{cure}"
                )
                break


def warn_of_confounding(groups: np.ndarray, splits: Sequence[Split], batches: np.ndarray) -> None:
    """Say which differences no adjustment can judge, whether they were kept or taken out."""
    if kept := [sides(split) for split in splits if split.verdict == "confounded"]:
        warn(
            f"The batches are confounded with the split {series(kept, 3)}: a side lies in one "
            "batch only, or the sides share none, so a real type and a batch effect cannot be told "
            "apart. The split is kept; only batches that share both sides can confirm it."
        )
    if groups.max() > 0:
        _warn_of_uniform_batches(groups, batches)
    elif any(split.n_tested for split in splits):
        warn(f"No groups were found within the batches. {_MERGED}")


def _warn_of_uniform_batches(groups: np.ndarray, batches: np.ndarray) -> None:
    table, inside = np.zeros((batches.max() + 1, groups.max() + 1)), groups >= 0
    np.add.at(table, (batches[inside], groups[inside]), 1)
    sizes, homes = table.sum(axis=1), table.argmax(axis=1)
    # A small batch, such as a patient's pair, often lies in one group by chance.
    uniform = (table.max(axis=1) > _NEARLY_ALL * sizes) & (sizes >= 2 * MIN_SIZE)
    if n_merged := np.count_nonzero(uniform & (np.count_nonzero(table, axis=0)[homes] > 1)):
        warn(
            f"In {n_merged:,} of the {len(table):,} batches, all or nearly all samples fall in one "
            f"group. {_MERGED}"
        )
