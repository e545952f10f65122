"""One pass over the raw values: what is missing, zero, negative or fractional in each feature."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, Matrix, SampleBlock
from hdclust_gpu.backend.kernels.summaries import add_survey

MANY_FEATURES = 200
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
        many = len(self.whole) >= MANY_FEATURES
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


def _survey_span(backend: Backend, blocks: Iterable[SampleBlock], n_features: int) -> Array:
    found = backend.xp.zeros((6, n_features))
    found[4], found[5] = np.inf, -np.inf
    for block in blocks:
        add_survey(block.values, found)
    return found


def _join_surveys(parts: Iterable[np.ndarray]) -> np.ndarray:
    return functools.reduce(
        lambda a, b: np.vstack([a[:4] + b[:4], np.minimum(a[4], b[4]), np.maximum(a[5], b[5])]),
        parts,
    )


def survey_values(matrix: Matrix, engine: Engine) -> Survey:
    """Look at every stored value once."""
    n_samples, n_features = matrix.shape
    found = engine.map_samples(
        _survey_span,
        matrix,
        n_features,
        join=_join_surveys,
        result_values=6 * n_features,
        label="Looking at the values",
    )
    n_missing, n_nonzero, n_negative, n_fractional = found[:4].astype(np.int64)
    has_zero = n_missing + n_nonzero < n_samples
    least = np.where(has_zero, np.minimum(found[4], 0.0), found[4])
    greatest = np.where(has_zero, np.maximum(found[5], 0.0), found[5])
    return Survey(n_samples, n_missing, n_nonzero, n_negative, least, greatest, n_fractional == 0)


def are_unlogged(matrix: Matrix, survey: Survey, engine: Engine) -> bool:
    """Whether there is a 99th percentile over 100 and over five times the median.

    Values that reach half as far below 0 are signed, and no intensities. In a large matrix,
    evenly spaced features and samples give the quantiles.
    """
    n_samples, n_features = matrix.shape
    if survey.greatest.max() <= 100:
        return False
    count = min(n_features, max(10 * MANY_FEATURES, _QUANTILE_VALUES // n_samples))
    features = np.linspace(0, n_features - 1, count).astype(np.int64)
    stride = max(1, n_samples * count // _QUANTILE_VALUES)
    thinned = matrix.subset(np.arange(0, n_samples, stride), features)
    values = engine.backend.to_host(engine.beside(matrix).rows(thinned, np.float64, finite=False))
    values = values[np.isfinite(values)]
    bottom, median, top = np.quantile(values, [0.01, 0.5, 0.99]) if len(values) else (0, 0, 0)
    return bool(top > 100 and top > 5 * median and bottom > -top / 2)
