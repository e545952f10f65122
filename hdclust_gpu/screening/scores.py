"""The COSCI and KS score of every feature."""

from typing import Any

import numpy as np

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
from hdclust_gpu.backend.kernels.cosci import cosci_merge
from hdclust_gpu.backend.kernels.ks import ks_scan
from hdclust_gpu.backend.kernels.sort import sort_rows
from hdclust_gpu.screening.ties import score_sorted, spreading_seed


def _ks_block(backend: Backend, block: FeatureBlock) -> Array:
    return ks_scan(block.values, block.n_zeros)


def _cosci_block(backend: Backend, block: FeatureBlock) -> Array:
    sort_rows(block.values)
    return cosci_merge(block.values, block.n_zeros)


def score_ks(matrix: Matrix, engine: Engine) -> np.ndarray:
    return engine.map_features(_ks_block, matrix, packed=True, label="KS scores")


def score_cosci(
    matrix: Matrix, engine: Engine, ties: str = "keep", random_state: Seed = None
) -> np.ndarray:
    seed, label = spreading_seed(ties, random_state), "COSCI scores"
    if seed is None:
        return engine.map_features(_cosci_block, matrix, packed=True, label=label)
    return engine.map_features(score_sorted, matrix, cosci_merge, seed, packed=True, label=label)


def ks_scores(
    X: Any, *, backend: str = "auto", n_jobs: int | None = -1, progress: bool | str = "auto"
) -> np.ndarray:
    """Score how far each feature is from a normal distribution (Jin and Wang 2016).

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    backend : {"auto", "cpu", "gpu"}
    n_jobs : int
        Threads; -1 is every core.
    progress : "auto" or bool

    Returns
    -------
    ndarray of shape (n_features,)
        sqrt(n) times the largest gap between the feature's empirical distribution and the
        normal with its mean and standard deviation (divisor n). Constant features score 0.
    """
    matrix = as_matrix(X)
    return score_ks(matrix, open_engine(backend, n_jobs, progress))


def cosci_scores(
    X: Any,
    ties: str = "keep",
    *,
    backend: str = "auto",
    n_jobs: int | None = -1,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> np.ndarray:
    """Score each feature by its largest merge under convex clustering (Banerjee et al. 2017).

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    ties : {"keep", "spread"}
        Equal values start as one cluster, so that on counts a frequent value passes for a
        cluster; or they are spread at random between the midpoints to their neighbours.
    backend : {"auto", "cpu", "gpu"}
    n_jobs : int
        Threads; -1 is every core.
    random_state : int, generator or None
        Seeds the spreading. None is a fixed seed.
    progress : "auto" or bool

    Returns
    -------
    ndarray of shape (n_features,)
        The smaller side's share of the samples, from 0 to 0.5, in the most even merge whose
        result holds at least half of them. Constant features score 0.
    """
    matrix = as_matrix(X)
    return score_cosci(matrix, open_engine(backend, n_jobs, progress), ties, random_state)
