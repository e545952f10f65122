"""What every screen returns, and the false discovery rule that two of them share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdclust_gpu.errors import warn
from hdclust_gpu.findings import qvalues

#: Roughly what one core takes to score a value, by which "auto" decides on a GPU.
SECONDS_PER_VALUE = {"KS": 1e-8, "COSCI": 2e-8, "dip": 3e-8}


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of features, each with its best direction.

    Attributes
    ----------
    features : ndarray of int, shape (n_pairs, 2)
    loadings : ndarray of shape (n_pairs, 2)
        The unit direction, on the standardised features.
    scores : ndarray of shape (n_pairs,)
    """

    features: np.ndarray
    loadings: np.ndarray
    scores: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "Pairs":
        return Pairs(self.features[index], self.loadings[index], self.scores[index])

    def table(self) -> Any:
        """Return a DataFrame with a row for each pair."""
        import pandas as pd

        columns = *self.features.T, self.scores, *self.loadings.T
        names = "first", "second", "score", "first_loading", "second_loading"
        return pd.DataFrame(dict(zip(names, columns, strict=True)))


NO_PAIRS = Pairs(np.empty((0, 2), np.int64), np.empty((0, 2)), np.empty(0))


@dataclass(frozen=True, eq=False)
class Selection:
    """The outcome of a screen.

    Attributes
    ----------
    scores, pvalues : ndarray of shape (n_features,)
        A constant feature has the score 0 and the p-value 1.
    support : ndarray of bool, shape (n_features,)
    threshold : float
        No selected feature scores less. Infinite if a rule that reads the data selects nothing.
    rule : str
        The rule that was applied, which on small data may not be the one asked for: "fixed",
        "simulated", "empirical", "fdr", "hc", or "all" where no rule could select.
    pairs : Pairs
        The pairs that COSCI selected for both their features, best first.
    """

    scores: np.ndarray
    pvalues: np.ndarray
    support: np.ndarray
    threshold: float
    rule: str
    pairs: Pairs = NO_PAIRS

    def warn_if_empty(self, screen: str, cure: str) -> "Selection":
        if not self.support.any():
            warn(
                f"{screen} selected none of the {len(self.scores):,} feature(s); the highest "
                f"score is {self.scores.max():.3g}. {cure}"
            )
        return self


def keep_all(scores: np.ndarray, pvalues: np.ndarray) -> Selection:
    """The answer on too few samples: every feature that varies, or every one if none does."""
    return Selection(scores, pvalues, (scores > 0) | ~scores.any(), 0.0, "all")


def least_selected(scores: np.ndarray, support: np.ndarray) -> float:
    return float(scores[support].min(initial=np.inf))


def benjamini_hochberg(pvalues: np.ndarray, tested: np.ndarray, fdr: float) -> np.ndarray:
    """Return the mask of discoveries among the p-values that the mask `tested` picks."""
    discoveries = np.zeros(len(pvalues), dtype=bool)
    discoveries[tested] = qvalues(pvalues[tested]) <= fdr
    return discoveries
