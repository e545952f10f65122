"""Ours: turn wide data into the few columns that SCAMP can work on.

The constants were chosen on the wide sets of bench/scamp.py, so its figures are optimistic.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix, as_matrix
from hdclust_gpu.backend.linalg import left_singular_vectors
from hdclust_gpu.backend.matrix import Standardized
from hdclust_gpu.clustering.scamp.estimator import ScampOptions
from hdclust_gpu.screening.dip import DipResult, feature_dips
from hdclust_gpu.screening.ks import score_ks
from hdclust_gpu.screening.selection import benjamini_hochberg

_MOST_FEATURES = 50  # With more, nearly every group splits by chance at the default alpha.
_POOL = 500  # Features that principal components are made of.
_MOST_COMPONENTS = 15  # Well below that, since each component can split a group once.
_FLOOR_SHARE = 0.1  # With so many samples at its least value, a feature has a mode there.


@dataclass(frozen=True, eq=False)
class Narrowed:
    """What to give `fit_scamp` in place of a wide matrix.

    Attributes
    ----------
    matrix : Matrix
        Some of the features, or principal components.
    names : list of str
        Of the columns of `matrix`. A component is named after the features that rise with it.
    options : ScampOptions
        The defaults that suit it.
    support : ndarray of bool, shape (n_features,)
        The features that went into `matrix`.
    dips : DipResult
        Of every feature, with ties spread.
    step : str
        A sentence that says what was done.
    """

    matrix: Matrix
    names: list[str]
    options: ScampOptions
    support: np.ndarray
    dips: DipResult
    step: str


def is_wide(n_samples: int, n_features: int) -> bool:
    """Tell whether, at the default alpha, groups would split by chance until they are too small."""
    return bool(n_features > np.clip(n_samples / 20, 20, _MOST_FEATURES))


def _spread_and_floor(backend: Backend, block: FeatureBlock) -> tuple[Array, Array]:
    """Each feature's variance, and the share of the samples that hold its least value."""
    xp, values, n_zeros = backend.xp, block.values, block.n_zeros
    n = values.shape[1] + n_zeros
    least = xp.minimum(values.min(axis=1), 0.0) if n_zeros else values.min(axis=1)
    at_least = (values == least[:, None]).sum(axis=1) + n_zeros * (least == 0)
    means = values.sum(axis=1) / n
    values -= means[:, None]
    return ((values * values).sum(axis=1) + n_zeros * means**2) / n, at_least / n


def _loadings(backend: Backend, block: FeatureBlock, vectors: np.ndarray) -> Array:
    return block.values @ backend.asarray(vectors)


def _top(scores: np.ndarray, eligible: np.ndarray, count: int) -> np.ndarray:
    order = np.argsort(-scores, kind="stable")
    return np.sort(order[eligible[order]][:count])


def _components(pool: Matrix, names: list[str], engine: Engine) -> tuple[np.ndarray, list[str]]:
    """The principal components that stand out from noise, and their names."""
    standardized = Standardized(pool)
    values, vectors = left_singular_vectors(standardized, _MOST_COMPONENTS, engine)
    # The largest singular value of noise is about sqrt(n) + sqrt(p).
    count = max(1, int(np.sum(values > 1.03 * np.sqrt(pool.shape).sum())))
    loadings = engine.map_features(_loadings, standardized, vectors[:, :count])
    signs = np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(count)])
    leaders = np.argsort(-loadings * signs, axis=0, kind="stable")[:2].T
    titles = [f"PC{i} ({'/'.join(names[j] for j in pair)})" for i, pair in enumerate(leaders, 1)]
    return vectors[:, :count] * values[:count] * signs, titles


def narrow(matrix: Matrix, engine: Engine, feature_names: Sequence[str], seed: int) -> Narrowed:
    """Keep the multimodal features of a wide matrix; failing those, take principal components.

    In logged counts, the gap between 0 and 1 makes thousands of genes bimodal within every
    cell type. So features that pile up at their least value are not kept for their dip, and
    data made mostly of them goes straight to components of the most variable ones.
    """
    n, p = matrix.shape
    size = int(np.clip(n // 10, 10, ScampOptions.min_cluster_size))
    dips = feature_dips(matrix, engine, "spread", seed)
    variances, floor_shares = engine.map_features(_spread_and_floor, matrix, packed=True)
    varying = floor_shares < 1
    smooth = floor_shares <= max(_FLOOR_SHARE, 1 / n)
    inflated = 2 * smooth.sum() < varying.sum()
    multimodal = benjamini_hochberg(dips.pvalue, smooth & (not inflated), 0.05)

    if multimodal.any() or not varying.any():
        kept = _top(dips.statistic, multimodal, _MOST_FEATURES) if varying.any() else np.arange(1)
        narrowed, names = matrix.subset(features=kept), [feature_names[j] for j in kept.tolist()]
        alpha = min(ScampOptions.alpha, 0.5 / len(kept))
        step = (
            f"Kept {len(kept)} of the {p:,} features for SCAMP: {multimodal.sum():,} are "
            "multimodal by the dip test at a false discovery rate of 5%."
        )
    else:
        kept = _top(variances if inflated else score_ks(matrix, engine), varying, _POOL)
        pool = matrix.subset(features=kept)
        scores, names = _components(pool, [feature_names[j] for j in kept.tolist()], engine)
        narrowed, alpha = as_matrix(scores), ScampOptions.alpha
        step = (
            f"Gave SCAMP {len(names)} principal component{'s' * (len(names) > 1)} of the "
            f"{len(kept):,} {'most variable' if inflated else 'least normal'} features, because "
            + (
                "most features pile up at their least value."
                if inflated
                else "none is multimodal alone."
            )
        )
    options = ScampOptions(alpha=alpha, min_cluster_size=size)
    return Narrowed(narrowed, names, options, np.isin(np.arange(p), kept), dips, step)
