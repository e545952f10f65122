"""What the values and the names say of the assay. Each clue is worked out when first asked for."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.backend.linalg import group_moments
from hdclust_gpu.io import channels
from hdclust_gpu.pipeline.data import Data
from hdclust_gpu.pipeline.guards import Glimpse, spaced
from hdclust_gpu.pipeline.recipe import summarize
from hdclust_gpu.pipeline.survey import Survey, are_unlogged
from hdclust_gpu.wording import plain

_MOST_NAMES, _MOST_COLUMNS, _MOST_SAMPLES = 200, 30, 2000


def feature_means(matrix: Matrix, engine: Engine) -> np.ndarray:
    """Return the means of a finite matrix, in evenly spaced samples if it has many."""
    some = matrix.subset(np.arange(0, matrix.shape[0], 1 + matrix.shape[0] // _MOST_SAMPLES))
    return group_moments(some, None, engine)[0][0] / some.shape[0]


@dataclass(frozen=True, eq=False)
class Clues:
    """`matrix`, `survey` and `glimpse` are of the raw values of the features `kept`."""

    data: Data
    kept: np.ndarray
    matrix: Matrix
    survey: Survey
    glimpse: Glimpse
    engine: Engine

    @property
    def n_features(self) -> int:
        return self.matrix.shape[1]

    def columns(self, features: np.ndarray) -> list[np.ndarray]:
        """Return the names of some features, and each text that their annotations hold."""
        columns = [self.data.feature_names[features]]
        if (table := self.data.feature_annotations) is not None:
            texts = [column for _, column in table.items() if column.dtype.kind in "OU"]
            columns += [column.iloc[features] for column in texts[:_MOST_COLUMNS]]
        return [np.array([str(name)[:200] for name in column], object) for column in columns]

    @cached_property
    def _some_columns(self) -> list[np.ndarray]:
        return self.columns(self.kept[spaced(self.n_features, _MOST_NAMES)])

    def named(self, pattern: str, share: float = 0.5, samples: bool = False) -> str:
        """Quote a name, if `pattern` starts more than `share` of the names or of an annotation."""
        rule = re.compile(pattern)
        for names in [self.data.sample_names[:_MOST_NAMES]] if samples else self._some_columns:
            if len(found := list(filter(rule.match, map(str, names)))) > share * len(names):
                return f"{'samples' if samples else 'features'} named like {plain(found[0], 30)!r}"
        return ""

    @cached_property
    def detectors(self) -> tuple[np.ndarray, bool] | None:
        """The kept features' channels, and whether they are metals; None if none are named."""
        return (
            channels.find_detectors(self._some_columns) if self.n_features <= _MOST_NAMES else None
        )

    @cached_property
    def values(self) -> np.ndarray:
        """The glimpse's values that are not missing."""
        return self.glimpse.values[~np.isnan(self.glimpse.values)]

    @cached_property
    def positive(self) -> np.ndarray:
        return self.values[self.values > 0]

    def quantile(self, level: float) -> float:
        """Return a quantile of the positive values; 0 if there are none."""
        return float(np.quantile(self.positive, level)) if len(self.positive) else 0.0

    @property
    def top(self) -> float:
        return float(self.survey.greatest.max())

    @property
    def signed(self) -> bool:
        return bool(self.survey.n_negative.any())

    @property
    def whole(self) -> bool:
        """Whether all values are whole and none is negative."""
        return bool(self.survey.whole.all()) and not self.signed

    @property
    def missing_share(self) -> float:
        return float(self.survey.n_missing.mean() / self.survey.n_samples)

    @property
    def zero_share(self) -> float:
        return float(
            1 - (self.survey.n_nonzero + self.survey.n_missing).mean() / self.survey.n_samples
        )

    @cached_property
    def totals(self) -> np.ndarray:
        return summarize(self.matrix, self.engine).totals

    @cached_property
    def are_counts(self) -> bool:
        return self.survey.are_counts or (not self.signed and self.glimpse.are_counts())

    @cached_property
    def are_unlogged(self) -> bool:
        return are_unlogged(self.matrix, self.survey, self.engine)

    @cached_property
    def standardised(self) -> np.ndarray:
        """The glimpse's features that vary, with mean 0 and deviation 1."""
        values = self.glimpse.filled / np.abs(self.glimpse.filled).max(axis=0, initial=0)
        return (values - values.mean(axis=0)) / values.std(axis=0)

    @cached_property
    def skewness(self) -> float:
        """That of the median feature."""
        values = self.standardised
        return float(np.median((values * values * values).mean(axis=0))) if values.size else 0.0

    @cached_property
    def leading_share(self) -> float:
        """The share of the grand total that the most abundant hundredth of the features has."""
        means = np.sort(feature_means(self.matrix, self.engine))
        return float(means[-1 - len(means) // 100 :].sum() / max(means.sum(), 1e-300))

    @cached_property
    def neighbours_agree(self) -> bool:
        """Whether features go with the next one far more than with others, as along a spectrum."""
        values = self.standardised
        if self.n_features > len(self.glimpse.features):  # The glimpse skips features.
            middle = self.n_features // 2 + np.arange(-100, 100)
            stretch = Glimpse.of(self.matrix.subset(features=middle), self.engine).filled
            values = (stretch - stretch.mean(axis=0)) / np.maximum(stretch.std(axis=0), 1e-300)
        if values.shape[1] < 50:
            return False
        near, far = (np.median((values[:, k:] * values[:, :-k]).mean(axis=0)) for k in (1, 25))
        return bool(near > 0.5 and near > far + 0.2)

    @cached_property
    def zeros_are_gaps(self) -> bool:
        """Whether 0 stands for "not measured": the other values start far above it.

        Counts start at 1, and scaled counts repeat their least value many times in each sample.
        """
        mostly_seen = np.mean(self.survey.n_nonzero >= 0.8 * self.survey.n_samples)
        if not self.zero_share or self.signed or self.n_features < 20 or mostly_seen < 0.1:
            return False
        # Instruments report hundreds at the least; the logarithm of 10,000 is 4 or more.
        logged = self.top < 64 and not self.whole
        floor = 4 if logged else 100
        if self.quantile(0.01) < floor and not (
            self.are_analytes and not self.whole and not logged
        ):
            return False
        values = np.where(self.glimpse.values > 0, self.glimpse.values, np.inf)
        return bool(np.median((values == values.min(axis=1, keepdims=True)).sum(axis=1)) < 2)

    @cached_property
    def are_analytes(self) -> str:
        """Quote a name that a mass spectrometer's software writes, if there are such."""
        uniprot = r"(sp\||tr\|)?([OPQ]\d[A-Z\d]{3}\d|[A-NR-Z]\d([A-Z][A-Z\d]{2}\d){1,2})([;|-]|$)"
        compound = (
            r"HMDB\d+|M\d+T\d+|\d+\.\d{2,}(m/z|n)?[_/@]\d|(L?P[CEIS]|[TD]A?G|SM|Cer)[ (]\D?\d+:\d"
        )
        quantity = r"(?i).*(LFQ|iBAQ|intensity|peak area|PG\.Quantity)"
        return self.named(f"{uniprot}|{compound}") or self.named(quantity, samples=True)
