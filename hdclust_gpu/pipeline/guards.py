"""What a part of the raw values shows: counts, depth, clocks, and samples that are none."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.errors import warn
from hdclust_gpu.io import guards
from hdclust_gpu.io.formats import usual_type
from hdclust_gpu.io.names import listing

_MOST_SAMPLES, _MOST_FEATURES = 2000, 500
# Cytometers have up to about 50 channels, and a total over fewer features says little of depth.
_LEAST_PANEL = 50


def warn_of_feature_types(X: Any) -> None:
    """Warn of an AnnData in memory that holds more than genes. A file's reader selects them."""
    table = getattr(X, "var", None)
    if "feature_types" in getattr(table, "columns", ()):
        types = sorted(set(map(str, X.var["feature_types"])))
        if len(types) > 1 and (genes := usual_type(types)):
            warn(
                f"The features are of the types {listing(types)}, which are on different scales. "
                f"To cluster the genes alone, pass X[:, X.var['feature_types'] == {genes!r}]."
            )


def spaced(count: int, most: int) -> np.ndarray:
    """Return evenly spaced positions, and both ends, where programs put their extra columns."""
    if count <= most:
        return np.arange(count)
    ends = np.arange(20)
    return np.unique(
        [*ends, *np.linspace(0, count - 1, most - 40).astype(int), *(count - 1 - ends)]
    )


@dataclass(frozen=True, eq=False)
class Glimpse:
    """At most a million values, samples x features, so that no guard's cost grows with the data."""

    values: np.ndarray
    features: np.ndarray

    @classmethod
    def of(cls, matrix: Matrix, engine: Engine) -> "Glimpse":
        n_samples, n_features = matrix.shape
        samples, features = spaced(n_samples, _MOST_SAMPLES), spaced(n_features, _MOST_FEATURES)
        part = matrix.subset(
            samples if len(samples) < n_samples else None,
            features if len(features) < n_features else None,
        )
        values = engine.backend.to_host(engine.beside(matrix).rows(part, np.float64, finite=False))
        return cls(np.where(np.isfinite(values), values, np.nan), features)

    @cached_property
    def filled(self) -> np.ndarray:
        """The features that vary, with their means for missing values."""
        values = self.values[:, np.fmax.reduce(self.values) > np.fmin.reduce(self.values)]
        return np.where(np.isnan(values), np.nanmean(values, axis=0), values)

    def are_counts(self) -> bool:
        """Whether non-negative values are counts, though fractional, filtered or of a small panel.

        Estimated counts are whole wherever no read is shared, while rounding intensities to one
        decimal leaves a tenth whole. Pixels and clipped intensities pile up at one ceiling. Genes
        differ in abundance many times over, and a count's variance is at least its mean and grows
        at least as fast.
        """
        values = self.filled
        if values.shape[1] < _LEAST_PANEL or not 10 < (top := values.max()) < 2**53:
            return False
        seen = self.values[self.values > 0]
        at_ceiling = np.count_nonzero(values.max(axis=0) == top)
        if np.mean(seen == np.round(seen)) < 1 / 3 or at_ceiling > max(2, values.shape[1] / 50):
            return False
        means, variances = np.log(values.mean(axis=0)), np.log(values.var(axis=0, ddof=1))
        return bool(
            means.std() > np.log(2)
            and np.polyfit(means, variances, 1)[0] > 0.9
            and np.corrcoef(means, variances)[0, 1] > 0.8
            and np.median(variances - means) > np.log(0.75)
        )

    def share_a_size(self) -> bool:
        """Whether nearly all abundant features rise and fall with the total of the others.

        Where they do not, a cluster's total differs because of its own features, which is no fault.
        """
        values = self.filled
        if values.shape[1] < 10 or len(values) < 4:
            return False
        values = values / values.max()
        means = values.mean(axis=0)
        own = (values - means)[:, means >= np.median(means)]
        rest = (values - means).sum(axis=1, keepdims=True) - own
        norms = np.linalg.norm(own, axis=0) * np.linalg.norm(rest, axis=0)
        return bool(np.mean((own * rest).sum(axis=0) > 0.2 * norms) >= 0.8)

    def warn_of_strays(self, sample_names: np.ndarray, feature_names: np.ndarray) -> None:
        """Warn of features and samples that are about to be clustered, and may be neither."""
        names = feature_names[self.features]
        if clocks := list(guards.find_clocks(self.values, names)):
            warn(
                f"{listing(names[clocks])} only rise(s) from one sample to the next, as a clock or "
                "a counter does, and a pause in one looks like two clusters. Unless it is a "
                "measurement by which the samples were sorted, leave it out (--exclude)."
            )
        # Columns that describe the features come with tables of few samples.
        if len(sample_names) > _MOST_SAMPLES or len(names) < guards.LEAST_FEATURES:
            return
        cure = (
            "If they are no samples, but positions, p-values or the like, they will split off as "
            "a significant cluster: leave them out (--exclude, --columns)."
        )
        scaled = np.flatnonzero(guards.scale_ratios(self.values) != 1)
        if len(scaled):
            warn(
                f"On another scale than the other samples: {listing(sample_names[scaled], 10)}. "
                + cure
            )
        if len(alone := np.setdiff1d(guards.unrelated(self.values), scaled)):
            warn(
                "Unrelated to the other samples, which resemble each other: "
                f"{listing(sample_names[alone], 10)}. {cure}"
            )
