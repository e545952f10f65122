"""The screen of IF-PCA: KS scores, their p-values, and Higher Criticism.

Section 1 of Jin and Wang (2016), in the order of steps 1 to 3 of its Table 3. The kernel is
backend/kernels/ks.py, and tests/naive/screening.py has the plain formula.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from hdclust_gpu.backend import (
    Array,
    Backend,
    Engine,
    FeatureBlock,
    Matrix,
    Seed,
    as_matrix,
    open_engine,
)
from hdclust_gpu.backend.kernels.ks import ks_scan
from hdclust_gpu.errors import InputError, check_choice, check_flag, check_number, warn
from hdclust_gpu.screening.selection import SECONDS_PER_VALUE, Selection, keep_all
from hdclust_gpu.tables import read_table

_TAIL = 1.0  # The last stretch of normal scores, whose slope continues beyond the table.
#: Evenly spaced quantiles stand in for a sample of the null when scores are matched to it.
_NULL_LEVELS = (np.arange(20_000) + 0.5) / 20_000


@dataclass(frozen=True)
class KSOptions:
    """The options of `KSScreen`, checked."""

    threshold: str | float = "hc"
    normalize: str | None = "mean"
    published: bool = False

    def __post_init__(self) -> None:
        check_choice("normalize", self.normalize, ("mean", "median", "lower-half", None))
        if isinstance(self.threshold, str):
            check_choice("threshold, unless it is a number,", self.threshold, ("hc",))
        else:
            check_number("threshold", self.threshold, 0, np.inf, closed=True)
        check_flag("published", self.published)


def _ks_block(backend: Backend, block: FeatureBlock) -> Array:
    return ks_scan(block.values, block.n_zeros)


def score_ks(matrix: Matrix, engine: Engine) -> np.ndarray:
    """Return equation 1.6. The paper prints the divisor n - 1, but n reproduces its tables."""
    engine = engine.for_job(matrix, SECONDS_PER_VALUE["KS"] * matrix.n_stored)
    return engine.map_features(_ks_block, matrix, packed=True, label="KS scores")


def ks_scores(
    X: Any, *, backend: str = "auto", n_jobs: int | None = -1, progress: bool | str = "auto"
) -> np.ndarray:
    """Score how far each feature is from a normal distribution (Jin and Wang 2016).

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        Dense or sparse data, a DataFrame, an AnnData, or a CuPy or Dask array.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where to compute. "auto" takes a GPU for data that is on one, or for work that gains.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

    Returns
    -------
    ndarray of shape (n_features,)
        sqrt(n) times the largest gap between the feature's empirical distribution and the
        normal with its mean and standard deviation (divisor n). Constant features score 0.

    See Also
    --------
    KSScreen : Selects the features that look least normal.
    cosci_scores : The largest merge of convex clustering, per feature.
    dip_test : A test for more than one mode, per feature.

    References
    ----------
    .. [1] J. Jin and W. Wang (2016). Influential features PCA for high dimensional clustering.
       Annals of Statistics 44, 2323-2359.

    Examples
    --------
    >>> import numpy as np
    >>> import hdclust_gpu as hd
    >>> X = np.random.default_rng(0).normal(size=(1000, 50))
    >>> X[:300, 7] += 6
    >>> int(hd.ks_scores(X).argmax())
    7
    """
    matrix = as_matrix(X)
    return score_ks(matrix, open_engine(backend, n_jobs, progress))


@dataclass(frozen=True, eq=False)
class KSTable:
    """Quantiles of the score, interpolated in 1 / sqrt(n) and in normal scores.

    Attributes
    ----------
    sizes : ndarray
        Rising numbers of samples. The first and last serve beyond them; the last may be inf.
    normal_scores : ndarray
        The levels, as rising quantiles of the standard normal.
    quantiles : ndarray of shape (len(sizes), len(normal_scores))
    """

    sizes: np.ndarray
    normal_scores: np.ndarray
    quantiles: np.ndarray

    def _row(self, n_samples: int) -> np.ndarray:
        rows = np.arange(len(self.sizes))
        place = np.interp(-(n_samples**-0.5), -(self.sizes**-0.5), rows)
        return np.maximum(1 - np.abs(rows - place), 0) @ self.quantiles

    def quantile(self, levels: np.ndarray, n_samples: int) -> np.ndarray:
        """Return the statistic's quantiles at `levels` between 0 and 1."""
        return np.interp(ndtri(levels), self.normal_scores, self._row(n_samples))

    def pvalue(self, statistic: np.ndarray, n_samples: int) -> np.ndarray:
        """Return the upper tail, never 0. Beyond the table it falls off like a normal's."""
        row, scores = self._row(n_samples), self.normal_scores
        slope = _TAIL / (row[-1] - np.interp(scores[-1] - _TAIL, scores, row))
        z = np.interp(statistic, row, scores) + slope * np.maximum(statistic - row[-1], 0)
        return np.maximum(ndtr(-z), np.finfo(float).tiny)


@functools.cache
def ks_table() -> KSTable:
    return KSTable(**read_table("ks"))


def _centre_and_spread(scores: np.ndarray, normalize: str) -> tuple[float, float]:
    if normalize == "median":
        centre = np.median(scores)
        return centre, np.median(np.abs(scores - centre))
    if normalize == "lower-half":
        scores = np.sort(scores)[: (len(scores) + 1) // 2]
    return scores.mean(), scores.std(ddof=min(1, len(scores) - 1))


def ks_pvalues(scores: np.ndarray, n_samples: int, normalize: str | None) -> np.ndarray:
    """Return the null's upper tail at each score, after matching the scores to the null.

    The matching is equation 1.7, or a variant of section 1.5.
    Scores with no spread cannot be matched, and are taken as they are.
    """
    table = ks_table()
    if normalize is not None:
        centre, spread = _centre_and_spread(scores, normalize)
        if spread > 1e-12 * centre:
            null = table.quantile(_NULL_LEVELS, n_samples)
            null_centre, null_spread = _centre_and_spread(null, normalize)
            scores = null_centre + (scores - centre) * (null_spread / spread)
    return table.pvalue(scores, n_samples)


def higher_criticism_count(pvalues: np.ndarray, n_samples: int) -> int:
    """Return how many features Higher Criticism keeps (equation 1.11); 0 if no count qualifies."""
    n_features = len(pvalues)
    least = np.sort(pvalues)[: n_features // 2]
    share = np.arange(1, len(least) + 1) / n_features
    excess = share - least
    criticism = excess / np.sqrt(np.maximum(np.sqrt(n_samples) * excess, 0) + share)
    eligible = least > np.log(n_features) / n_features
    return int(np.where(eligible, criticism, -np.inf).argmax()) + 1 if eligible.any() else 0


def select_by_ks(scores: np.ndarray, n_samples: int, options: KSOptions) -> Selection:
    """Apply Higher Criticism, or a fixed threshold on the raw scores. Constants take no part."""
    varying, threshold = np.flatnonzero(scores > 0), options.threshold
    pvalues, support = np.ones(len(scores)), np.zeros(len(scores), dtype=bool)
    if len(varying) and n_samples > 2:
        pvalues[varying] = ks_pvalues(scores[varying], n_samples, options.normalize)
    if not isinstance(threshold, str):
        support[varying] = scores[varying] >= threshold
        return Selection(scores, pvalues, support, float(threshold), "fixed")
    if not len(varying):
        return Selection(scores, pvalues, support, np.inf, "hc")

    count = higher_criticism_count(pvalues[varying], n_samples) if n_samples > 2 else 0
    if count == 0:
        finding = (
            f"Higher Criticism finds no threshold among {len(varying):,} feature(s) of "
            f"{n_samples:,} sample(s)"
        )
        if options.published:
            raise InputError(f"{finding}. Pass a number as the threshold, or drop published.")
        warn(f"{finding}, so all are kept. It needs many features, most of them noise.")
    kept = varying[np.argsort(-scores[varying], kind="stable")[: count or None]]
    support[kept] = True
    return Selection(scores, pvalues, support, float(scores[kept[-1]]), "hc" if count else "all")


def screen_ks(matrix: Matrix, engine: Engine, options: KSOptions, seed: Seed = None) -> Selection:
    """Select the features that look least normal, as IF-PCA does. Nothing is random."""
    selection = select_by_ks(score_ks(matrix, engine), matrix.shape[0], options)
    if matrix.shape[0] == 1:
        warn("One sample cannot be screened, so all features are kept.")
        return keep_all(selection.scores, selection.pvalues)
    return selection.warn_if_empty("The KS screen", "It needs a lower threshold, or varying data.")
