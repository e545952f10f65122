"""One look at the raw values: what is missing, what is constant, and what kind they are."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix, stream
from hdclust_gpu.backend.views import Standardized

_MANY_FEATURES = 200
_QUANTILE_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Survey:
    """Per feature. Missing values take no part in the other fields."""

    n_samples: int
    n_missing: np.ndarray
    n_nonzero: np.ndarray
    n_negative: np.ndarray
    least: np.ndarray
    greatest: np.ndarray
    whole: np.ndarray

    def take(self, features: np.ndarray) -> "Survey":
        per_feature = list(vars(self).values())[1:]
        return Survey(self.n_samples, *(values[features] for values in per_feature))

    @property
    def may_be_counts(self) -> bool:
        """Many features of non-negative integers."""
        many = len(self.whole) >= _MANY_FEATURES
        return bool(many and self.whole.all() and not self.n_negative.any())

    @property
    def are_counts(self) -> bool:
        """As `may_be_counts`, with 5% or more of the values zero and some above 10."""
        n_present = (self.n_samples - self.n_missing).sum()
        return bool(
            self.may_be_counts
            and self.n_nonzero.sum() <= 0.95 * n_present
            and self.greatest.max() > 10
        )

    @property
    def look_logged(self) -> bool:
        return bool(not self.whole.all() and self.greatest.max() < 30)


def _survey_block(backend: Backend, block: FeatureBlock) -> tuple[Array, ...]:
    xp, values = backend.xp, block.values
    missing = ~xp.isfinite(values)
    n_missing = xp.zeros(len(values), dtype=np.int64)
    if missing.any():
        n_missing = missing.sum(axis=1)
        least = xp.where(missing, np.inf, values).min(axis=1)
        greatest = xp.where(missing, -np.inf, values).max(axis=1)
        values = xp.where(missing, 0.0, values)
    else:
        least, greatest = values.min(axis=1), values.max(axis=1)
    if block.n_zeros:
        least, greatest = xp.minimum(least, 0.0), xp.maximum(greatest, 0.0)
    n_nonzero, n_negative = (
        (test).sum(axis=1, dtype=np.int32) for test in (values != 0, values < 0)
    )
    return (
        n_missing,
        n_nonzero,
        n_negative,
        least,
        greatest,
        (xp.rint(values) == values).all(axis=1),
    )


def survey_values(matrix: Matrix, engine: Engine, *, allow_missing: bool) -> Survey:
    found = engine.map_features(
        _survey_block, matrix, packed=True, finite=not allow_missing, label="Looking at the values"
    )
    return Survey(matrix.shape[0], *found)


def _thinned(backend: Backend, block: FeatureBlock, stride: int) -> Array:
    return block.values[:, ::stride]


def are_unlogged(matrix: Matrix, survey: Survey, engine: Engine) -> bool:
    """Many features, and a 99th percentile over 100 and over five times the median.

    Values that reach half as far below 0 are signed, and no intensities. In a large matrix,
    evenly spaced features and samples give the quantiles.
    """
    n_samples, n_features = matrix.shape
    if n_features < _MANY_FEATURES or survey.greatest.max() <= 100:
        return False
    count = min(n_features, max(10 * _MANY_FEATURES, _QUANTILE_VALUES // n_samples))
    features = np.linspace(0, n_features - 1, count).astype(np.int64)
    stride = max(1, n_samples * count // _QUANTILE_VALUES)
    values = engine.map_features(_thinned, matrix.subset(features=features), stride, finite=False)
    values = values[np.isfinite(values)]
    bottom, median, top = np.quantile(values, [0.01, 0.5, 0.99]) if len(values) else (0, 0, 0)
    return bool(top > 100 and top > 5 * median and bottom > -top / 2)


def _fingerprints(backend: Backend, block: FeatureBlock, weights: np.ndarray) -> Array:
    # Not a matrix product, whose rounding differs from one sample to the next.
    return (block.values * backend.asarray(weights[block.features, None])).sum(axis=0)


def count_copies(matrix: Matrix, engine: Engine) -> int:
    """Count the samples that equal an earlier one."""
    n_features = matrix.shape[1]
    weights = stream(0).uniform(1, 2, n_features)
    # A few features nearly always show that there is none, and spare a whole pass.
    for step in dict.fromkeys((max(1, n_features // _MANY_FEATURES), 1)):
        some = matrix.subset(features=np.arange(0, n_features, step))
        prints = engine.sum_features(_fingerprints, Standardized(some), weights)
        n_copies = len(prints) - len(np.unique(prints))
        if not n_copies:
            break
    return n_copies
