"""A preparation as plain data, so that new samples can be prepared exactly as the old ones were."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, Matrix, SampleBlock
from hdclust_gpu.backend.kernels.summaries import summarize_rows
from hdclust_gpu.backend.matrix.transformed import Transform, transformed
from hdclust_gpu.backend.parallel.tasks import concatenate


class Summary(NamedTuple):
    """Per sample. Samples that are equal in every feature have the same hash."""

    totals: np.ndarray
    n_missing: np.ndarray
    hashes: np.ndarray


def _summarize_span(backend: Backend, blocks: Iterable[SampleBlock]) -> tuple[Array, ...]:
    return concatenate(summarize_rows(block.values) for block in blocks)


def summarize(matrix: Matrix, engine: Engine) -> Summary:
    return Summary(*engine.map_samples(_summarize_span, matrix, label="Sample totals"))


@dataclass(frozen=True, eq=False)
class Recipe:
    """Texts, numbers, and float64 arrays with an entry for each feature that was kept.

    ``Recipe(**vars(recipe))`` is a copy, so `vars` is all that need be stored.

    Attributes
    ----------
    kind : str
        The transform.
    fills : ndarray
        What stands in for a missing value.
    shares : ndarray or None
        Where samples are scaled by their totals, each feature's share of the grand total.
    target_total : float
        The total to which they are scaled.
    units : ndarray or None
        What each feature is divided by: the cofactor of "arcsinh", or the mean for "tf-idf".
    knots : ndarray or None
        For "ranks", a row of quantiles for each feature.
    zeros_missing : bool
        Whether 0 means that nothing was measured.
    min_total : float
        Samples with a smaller total were left out, as empty droplets are.
    """

    kind: str
    fills: np.ndarray
    shares: np.ndarray | None = None
    target_total: float = 0.0
    units: np.ndarray | None = None
    knots: np.ndarray | None = None
    zeros_missing: bool = False
    min_total: float = 0.0

    def take(self, features: np.ndarray) -> "Recipe":
        """Return the recipe for some features. Totals over them stand for totals over all."""
        arrays: dict[str, Any] = {
            name: values[features]
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray)
        }
        some = replace(self, **arrays)
        if self.shares is None or some.shares is None:
            return some
        return replace(some, target_total=self.target_total * some.shares.sum() / self.shares.sum())

    def apply(self, matrix: Matrix, engine: Engine, summary: Summary | None = None) -> Matrix:
        """Return the finite, transformed values of raw ones, which have the recipe's features.

        No sample's values depend on another's. `summary` saves a pass, if it is at hand.
        """
        matrix = transformed(matrix, Transform(zeros_missing=self.zeros_missing))
        summary = summary or summarize(matrix, engine)
        transform = Transform(self.kind, self.fills if summary.n_missing.any() else None)
        if self.target_total:
            if transform.fills is not None:
                summary = summarize(transformed(matrix, replace(transform, kind="none")), engine)
            totals = np.where(summary.totals > 0, summary.totals, self.target_total)
            transform = replace(transform, scales=self.target_total / totals)
        return transformed(matrix, replace(transform, units=self.units, knots=self.knots))
