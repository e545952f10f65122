"""The dip test of unimodality (Hartigan and Hartigan 1985), and our screen by it.

The kernel is backend/kernels/dip.py, and tests/naive/dip.py has the definition. The tables also
serve SCAMP's 2-dip and 3-dip.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdclust_gpu.backend import Engine, Matrix, Seed, as_matrix, open_engine
from hdclust_gpu.backend.matrix.inputs import is_instance
from hdclust_gpu.errors import check_choice, check_number, warn
from hdclust_gpu.screening.selection import Selection, benjamini_hochberg, keep_all, least_selected
from hdclust_gpu.screening.ties import TIES, dips_with_ties_kept, score_spread, spreading_seed
from hdclust_gpu.tables import read_table

#: Beyond a table, log p falls by this much per unit of the squared statistic. For the dip the
#: rate tends to 16, the least energy of a Brownian bridge with two modes; less is cautious.
_TAIL_RATE = 15.0
_ROUNDING = 1e-12  # Far above the error of a dip, and far below the gaps between quantiles.
_CUSTOMARY_LEVEL = 0.05  # Decides on a warning only.
_MIN_DIP_SAMPLES = 4  # Any three values have the least dip.


@dataclass(frozen=True, eq=False)
class DipTable:
    """Quantiles of sqrt(n) times a statistic of n uniform values.

    Rows are interpolated in 1 / sqrt(n), and log p is linear between quantiles.

    Attributes
    ----------
    sizes : ndarray
        The n of each row, rising. The last may be infinite.
    log_levels : ndarray
        The log p-value of each column, falling from 0.
    quantiles : ndarray of shape (len(sizes), len(log_levels))
    """

    sizes: np.ndarray
    log_levels: np.ndarray
    quantiles: np.ndarray

    def pvalue(self, scaled: ArrayLike, n: ArrayLike) -> np.ndarray:
        """Return the chance of a value of at least `scaled`. It is never 0."""
        place = np.interp(-(np.asarray(n, float) ** -0.5), self._axis, np.arange(len(self.sizes)))
        row = np.minimum(place.astype(int), len(self.sizes) - 2)
        weight = (place - row)[..., None]
        quantiles = (1 - weight) * self.quantiles[row] + weight * self.quantiles[row + 1]
        # At small n the least value is an atom, which rounding must not step over.
        scaled = np.asarray(scaled, float)[..., None] - _ROUNDING
        passed = np.count_nonzero(quantiles < scaled, axis=-1, keepdims=True)
        quantiles = np.broadcast_to(quantiles, (*passed.shape[:-1], len(self.log_levels)))
        right = np.clip(passed, 1, len(self.log_levels) - 1)
        low, high = (np.take_along_axis(quantiles, side, -1) for side in (right - 1, right))
        share = np.clip((scaled - low) / np.maximum(high - low, _ROUNDING), 0, 1)
        log_p = (1 - share) * self.log_levels[right - 1] + share * self.log_levels[right]
        log_p -= _TAIL_RATE * (np.maximum(scaled, high) ** 2 - high**2)
        return np.maximum(np.exp(log_p[..., 0]), np.finfo(float).tiny)

    def critical(self, level: float, n: np.ndarray) -> np.ndarray:
        """Return, for each n, the value above which `pvalue` is below `level`."""
        depth = -np.log(level)
        by_row = [np.interp(depth, -self.log_levels, row) for row in self.quantiles]
        inside = np.interp(-(n**-0.5), self._axis, by_row)
        return np.sqrt(inside**2 + max(0.0, depth + self.log_levels[-1]) / _TAIL_RATE) + _ROUNDING

    @property
    def _axis(self) -> np.ndarray:
        return -(self.sizes**-0.5)


@functools.cache
def null_table(name: str) -> DipTable:
    """Load "dip", "dip2" or "dip3", which tools/make_dip_table.py simulates."""
    return DipTable(**read_table(name))


@dataclass(frozen=True, eq=False)
class DipResult:
    """Outcome of `dip_test`: one value per feature, or scalars for a vector.

    Attributes
    ----------
    statistic : ndarray of shape (n_features,) or float
        The largest gap between the empirical distribution function and the nearest unimodal
        one: from ``1 / (2 * n_samples)`` to 1/4, and 0 for a constant feature.
    pvalue : ndarray of shape (n_features,) or float
        The chance of so large a dip in a uniform sample. It is never 0.
    """

    statistic: Any
    pvalue: Any


def dip_pvalue(statistic: ArrayLike, n: ArrayLike) -> np.ndarray:
    """Return the p-values of dips of `n` values. The arguments broadcast."""
    n = np.asarray(n)
    return np.where(n < _MIN_DIP_SAMPLES, 1.0, null_table("dip").pvalue(np.sqrt(n) * statistic, n))


def _warn_if_ties_decide(
    matrix: Matrix, engine: Engine, pvalues: np.ndarray, tied: np.ndarray
) -> None:
    """Test the significant features that have ties again, with those spread."""
    significant = pvalues <= _CUSTOMARY_LEVEL
    if not len(rejected := np.flatnonzero(significant & tied)):
        return
    dips = score_spread(matrix.subset(features=rejected), engine, "dip", 0).scores
    # A few chance ties may take a p-value across the level, but they do not double it.
    lost = dip_pvalue(dips, matrix.shape[0]) > np.maximum(_CUSTOMARY_LEVEL, 2 * pvalues[rejected])
    if lost.any():
        warn(
            f"{lost.sum():,} of the {significant.sum():,} feature(s) with p <= {_CUSTOMARY_LEVEL} "
            "owe that to tied values, each of which passes for a mode. On counts or rounded data, "
            'use ties="spread".'
        )


def feature_dips(
    matrix: Matrix, engine: Engine, ties: str = "keep", random_state: Seed = None
) -> DipResult:
    """Test every feature of `matrix`."""
    if (seed := spreading_seed(ties, random_state)) is not None:
        dips = score_spread(matrix, engine, "dip", seed).scores
        return DipResult(dips, dip_pvalue(dips, matrix.shape[0]))
    dips, tied = dips_with_ties_kept(matrix, engine)
    pvalues = dip_pvalue(dips, matrix.shape[0])
    _warn_if_ties_decide(matrix, engine, pvalues, tied)
    return DipResult(dips, pvalues)


def as_column(x: Any) -> Any:
    """Return a vector as a matrix of one feature, and None for anything else."""
    if is_instance(x, "pandas", "Series"):
        return x.to_frame()
    if isinstance(x, list | tuple | range):
        return None if len(x) and np.ndim(x[0]) else np.reshape(x, (-1, 1))
    return x.reshape(-1, 1) if getattr(x, "ndim", None) == 1 else None


def dip_test(
    X: Any,
    ties: str = "keep",
    *,
    backend: str = "auto",
    n_jobs: int | None = -1,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> DipResult:
    """Test each feature for more than one mode (Hartigan and Hartigan, 1985).

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features) or (n_samples,)
        Dense or sparse data, or one vector.
    ties : {"keep", "spread"}, default="keep"
        With "keep" a repeated value is an atom, so counts and rounded data are rejected far too
        often; a warning says when that has happened. "spread" first turns each repeated value into
        uniform draws between the midpoints to its neighbours.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where to compute. "auto" takes a GPU for data that is on one, or for work that gains.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, Generator or None, default=None
        Seeds the spreading. None is a fixed seed, so that the result repeats.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

    Returns
    -------
    DipResult
        ``statistic`` and ``pvalue``. P-values come from a table of simulated uniform samples;
        below 0.0005 they are extrapolated, and good for ranking and for their order of size.

    See Also
    --------
    DipScreen : Selects features with more than one mode.
    cut_points : Where SCAMP would cut one vector.
    cosci_scores : The largest merge of convex clustering, per feature.

    References
    ----------
    .. [1] J. A. Hartigan and P. M. Hartigan (1985). The dip test of unimodality. Annals of
       Statistics 13, 70-84.

    Examples
    --------
    >>> import numpy as np
    >>> import hdclust_gpu as hd
    >>> x = np.random.default_rng(0).normal(np.repeat([0, 5], 100))
    >>> hd.dip_test(x).pvalue < 0.001
    True
    """
    column = as_column(X)
    matrix = as_matrix(X if column is None else column)
    engine = open_engine(backend, n_jobs, progress)
    result = feature_dips(matrix, engine, ties, random_state)
    if column is None:
        return result
    return DipResult(float(result.statistic[0]), float(result.pvalue[0]))


@dataclass(frozen=True)
class DipOptions:
    """The options of `DipScreen`, checked."""

    fdr: float = 0.05
    ties: str = "spread"

    def __post_init__(self) -> None:
        check_number("fdr", self.fdr, 0, 1)
        check_choice("ties", self.ties, TIES)


def screen_dip(matrix: Matrix, engine: Engine, options: DipOptions, seed: Seed = None) -> Selection:
    """Select the features whose dip test is a discovery by Benjamini and Hochberg's rule."""
    seed, n_samples = spreading_seed(options.ties, seed), matrix.shape[0]
    if seed is None:
        dips = feature_dips(matrix, engine).statistic
    else:
        dips = score_spread(matrix, engine, "dip", seed).warn_if_flattened(matrix).scores
    pvalues = dip_pvalue(dips, n_samples)
    if n_samples < _MIN_DIP_SAMPLES:
        warn(
            f"The dip test needs at least {_MIN_DIP_SAMPLES} samples, but X has {n_samples}, "
            "so all features are kept."
        )
        return keep_all(dips, pvalues)
    support = benjamini_hochberg(pvalues, dips > 0, options.fdr)
    selection = Selection(dips, pvalues, support, least_selected(dips, support), "fdr")
    return selection.warn_if_empty("The dip screen", "Raise fdr, or try COSCI or the KS screen.")
