"""Clusters with full covariance matrices, which recover the tails of correlated clusters."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend
from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.clustering.spc.background import Background, chunks
from hdclust_gpu.clustering.spc.mixture import Assigner, cut, group, host_moments
from hdclust_gpu.clustering.spc.refinement import odds_against_noise
from hdclust_gpu.clustering.spc.settings import Settings

_PASSES = 3
_ROWS_PER_FEATURE = 10


def _whitening(
    backend: Backend, item: tuple[np.ndarray, np.ndarray], data: np.ndarray, background: Background
) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix that makes a cluster's deviations standard normal, and its log peak."""
    rows, mean = item
    varying = background.varying
    unit = np.sqrt(background.variance[varying])
    covariance = np.zeros((len(unit), len(unit)))
    for chunk in chunks(len(rows)):
        deviations = (data[rows[chunk]] - mean)[:, varying] / unit
        covariance += deviations.T @ deviations / (len(rows) - 1)
    if len(rows) < _ROWS_PER_FEATURE * len(unit):
        covariance = np.diag(covariance.diagonal())
    factor = np.linalg.cholesky(covariance + np.diag(background.floor[varying] / unit**2))
    whitening = np.zeros((len(mean), len(unit)))
    whitening[varying] = np.linalg.inv(factor).T / unit[:, None]
    return whitening, np.array([-np.log(factor.diagonal()).sum()])


def _label_piece(
    backend: Backend, rows: np.ndarray, data: Array, whole: bool, *model: np.ndarray
) -> Array:
    xp = backend.xp
    points = data[backend.asarray(rows, np.int64)] if whole else backend.asarray(data[rows])
    scores = xp.empty((len(model[0]), len(rows)))
    for cluster, (mean, whitening, offset) in enumerate(zip(*model, strict=True)):
        white = (points - backend.asarray(mean)) @ backend.asarray(whitening)
        scores[cluster] = float(offset) - 0.5 * (white * white).sum(axis=1)
    # A ratio of e is as good as any larger one, and cannot overflow.
    ratio = xp.exp(xp.minimum(scores[:-1] - scores[-1], 1.0)).sum(axis=0)
    return xp.where(ratio >= 1, scores[:-1].argmax(axis=0), -1).astype(np.int32)


@dataclass(frozen=True, eq=False)
class FullRule:
    """The likelihood-ratio rule with full covariances. The last entries are the background's."""

    means: np.ndarray
    whitenings: np.ndarray
    offsets: np.ndarray

    @classmethod
    def estimate(
        cls,
        assigner: Assigner,
        clusters: list[np.ndarray],
        n_rows: int,
        background: Background,
        threshold: float,
    ) -> "FullRule":
        require_memory(
            24 * (len(clusters) + 1) * len(background.mean) ** 2,
            f"Full covariance for {len(clusters)} clusters",
            "Use covariance='diagonal'.",
        )
        moments = host_moments(assigner.data, clusters)
        items = list(zip(clusters, moments.means, strict=True))
        results = assigner.engine.on_host().map(_whitening, items, assigner.data, background)
        whitenings, peaks = zip(*results, strict=True)
        noise = np.diag(np.sqrt(background.precisions(background.variance)))[:, background.varying]
        offsets = np.concatenate(peaks) + np.log(odds_against_noise(moments.sizes, n_rows))
        means = np.vstack([moments.means, background.mean])
        return cls(means, np.stack([*whitenings, noise]), np.append(offsets, np.log(threshold)))

    def label(self, assigner: Assigner, rows: np.ndarray) -> np.ndarray:
        """Return the labels of `rows`."""
        pieces = cut(rows, assigner.engine.backend.batch_values() // sum(self.means.shape))
        arguments = assigner.source, assigner.whole, self.means, self.whitenings, self.offsets
        results = assigner.engine.map(_label_piece, pieces, *arguments, label="Assigning samples")
        return np.concatenate([np.empty(0, dtype=np.int32), *results])


def grow_fully(
    assigner: Assigner,
    rows: np.ndarray,
    clusters: list[np.ndarray],
    background: Background,
    settings: Settings,
) -> list[np.ndarray]:
    """Re-estimate the clusters with full covariances and relabel `rows`, a few times."""
    for _ in range(_PASSES):
        if clusters:
            rule = FullRule.estimate(assigner, clusters, len(rows), background, settings.threshold)
            clusters = group(rows, rule.label(assigner, rows), len(clusters))
            clusters = [members for members in clusters if len(members) > settings.noise_size]
    return clusters
