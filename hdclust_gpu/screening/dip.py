"""Hartigan's dip test of unimodality, for each feature of a matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdclust_gpu.backend import Engine, Matrix, Seed, as_matrix, open_engine
from hdclust_gpu.backend.kernels.dip import dip_scan
from hdclust_gpu.backend.matrix.inputs import is_instance
from hdclust_gpu.screening.dip_table import null_table
from hdclust_gpu.screening.ties import score_sorted, spreading_seed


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
    return np.where(n < 4, 1.0, null_table("dip").pvalue(np.sqrt(n) * statistic, n))


def feature_dips(
    matrix: Matrix, engine: Engine, ties: str = "keep", random_state: Seed = None
) -> DipResult:
    """Test every feature of `matrix`."""
    seed = spreading_seed(ties, random_state)
    dips = engine.map_features(score_sorted, matrix, dip_scan, seed, packed=True, label="Dip tests")
    return DipResult(dips, dip_pvalue(dips, matrix.shape[0]))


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
        With "keep" a repeated value is an atom, so counts and rounded data are rejected far
        too often. "spread" first turns each repeated value into uniform draws between the
        midpoints to its neighbours.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where to compute.
    n_jobs : int, default=-1
        Threads; -1 is every core.
    random_state : int, Generator or None, default=None
        Seeds the spreading. None is a fixed seed, so that the result repeats.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar.

    Returns
    -------
    DipResult
        ``statistic`` and ``pvalue``. P-values come from a table of simulated uniform samples;
        below 0.0005 they are extrapolated, and good for ranking and for their order of size.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(np.repeat([0, 5], 100))
    >>> dip_test(x).pvalue < 0.001
    True
    """
    column = as_column(X)
    matrix = as_matrix(X if column is None else column)
    engine = open_engine(backend, n_jobs, progress)
    result = feature_dips(matrix, engine, ties, random_state)
    if column is None:
        return result
    return DipResult(float(result.statistic[0]), float(result.pvalue[0]))
