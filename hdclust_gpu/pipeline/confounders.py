"""Whether groups follow a quantity or a batch, and what adjusting for batches cannot judge."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from hdclust_gpu.errors import warn
from hdclust_gpu.findings import MIN_SIZE, Split
from hdclust_gpu.wording import series, sides

_LEAST_AUC = 0.9
_LEAST_CRAMERS_V = 0.7
_N_RANKS = 1024
_NEARLY_ALL = 0.95
_MERGED = (
    "If types coincide with batches, the two cannot be told apart, and adjusting merges such "
    "types. Run without adjusting to see how the batches differ."
)


@dataclass(frozen=True, eq=False)
class Tally:
    """Samples by group and category. The categories of an `ordered` quantity are its quantiles."""

    table: np.ndarray
    ordered: bool

    @classmethod
    def of(cls, groups: np.ndarray, values: np.ndarray, n_groups: int, ordered: bool) -> "Tally":
        """Count the samples that have both a group and a value."""
        inside = (groups >= 0) & ~pd.isna(values)
        groups, values = groups[inside], values[inside]
        if ordered:
            codes = np.searchsorted(np.sort(values), values) * _N_RANKS // max(1, len(values))
        else:
            codes = pd.factorize(values)[0]
        if (width := int(codes.max(initial=0)) + 1) > len(codes) / 2 and not ordered:
            return cls(np.zeros((n_groups, 1)), False)  # Names of the samples explain nothing.
        cells = np.bincount(groups * width + codes, minlength=n_groups * width)
        return cls(cells.reshape(n_groups, width).astype(float), ordered)

    def _sides(self, *sides: Sequence[int]) -> list[np.ndarray]:
        return [self.table[list(side)].sum(axis=0) for side in sides]

    def auc(self, left: Sequence[int], right: Sequence[int]) -> float:
        """Return the share of pairs in which the sample of the left groups has the larger value."""
        first, second = self._sides(left, right)
        return float(first @ (second.cumsum() - second / 2) / (first.sum() * second.sum()))

    def follows(self, left: Sequence[int], right: Sequence[int], level: float) -> str | None:
        """Return the evidence that two sides differ strongly, and beyond chance at `level`."""
        first, second = self._sides(left, right)
        sizes, total = first + second, first.sum() + second.sum()
        if not (first.any() and second.any() and (degrees := np.count_nonzero(sizes) - 1)):
            return None
        if self.ordered:
            auc = 0.5 + abs(self.auc(left, right) - 0.5)
            z = (auc - 0.5) / np.sqrt((total + 1) / (12 * first.sum() * second.sum()))
            clear = auc >= _LEAST_AUC and 2 * ndtr(-z) <= level
            return f"it tells the sides apart in {auc:.0%} of pairs" if clear else None
        share = first.sum() / total
        chi_squared = ((first - share * sizes) ** 2 / np.maximum(sizes, 1)).sum()
        chi_squared /= share * (1 - share)
        # Less what chance alone gives, so that many small batches do not explain everything.
        v = np.sqrt(max(0.0, chi_squared - degrees) / max(1, total - degrees))
        clear = v >= _LEAST_CRAMERS_V and chdtrc(degrees, chi_squared) <= level
        return f"Cramer's V is {v:.2f}" if clear else None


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
