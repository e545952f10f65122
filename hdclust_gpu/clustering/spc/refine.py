"""Ours: what `refine=True` adds to ISSPC.

After each round the clusters are grown, split, merged and vetted. Last, full covariances may
recover the tails of correlated clusters. The constants were chosen on the designs and data of
bench/spc.py, so its figures are optimistic.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from hdclust_gpu.backend import Array, Backend, stream
from hdclust_gpu.backend.kernels.assignment import weighted_distances
from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.clustering.spc.choice import ContrastTest, clusters_beyond_chance
from hdclust_gpu.clustering.spc.gaussians import (
    Assigner,
    Background,
    DiagonalRule,
    Moments,
    chunks,
    count_members,
    cut,
    group,
    host_moments,
    relabel,
)
from hdclust_gpu.clustering.spc.isspc import (
    MAX_ROUNDS,
    ISSPCOptions,
    Rounds,
    path_limit,
    unclustered,
)
from hdclust_gpu.clustering.spc.valleys import (
    IQR_OF_NORMAL,
    merge_clusters,
    quartiles,
    split_cluster,
    thinned,
)

_OUTSIDE_SHARE = 1e-3  # Of a Gaussian, beyond its `Body`.
_MAX_PASSES, _SETTLED_SHARE = 10, 0.01  # Growth ends when so few members come or go.
_MIN_NOISE_SHARE = 0.01  # Keeps the odds finite where no noise is left.
_DOMINANT_SHARE = 0.5  # A group of most rows shapes the background itself.
_PASSES = 3  # With full covariances, each of which costs features^2 per row.
_ROWS_PER_FEATURE = 10  # The usual least for estimating a covariance matrix.
_PATIENCE = 3  # One subsample easily misses a rare cluster.
_MIN_POOL = 8  # Two clusters of the least size.
_MIN_SUBSAMPLE = 200  # Ten rows of a cluster of 5%.
_MOSTLY_NOISE = 0.6  # Then subsamples hold too few rows of any cluster, and are doubled,
_MAX_DOUBLED_SUBSAMPLE = 1000  # up to where a path takes a tenth of a second.


class Body:
    """The ellipsoid that would hold 99.9% of some rows if they were Gaussian, fitted robustly."""

    def __init__(
        self, data: np.ndarray, rows: np.ndarray, background: Background, rng: np.random.Generator
    ) -> None:
        self.data = data
        sample = thinned(rows, rng)
        values = data.take(sample, axis=0)
        low, median, high = quartiles(values.T)
        # A feature with one common value has no interquartile range to go by.
        variances = np.where(high > low, ((high - low) / IQR_OF_NORMAL) ** 2, background.variance)
        self.ellipsoid = median[None], background.precisions(variances[None])
        freedom = background.varying.sum()
        typical = np.median(weighted_distances(data, sample, *self.ellipsoid))
        self.radius = typical * chdtri(freedom, _OUTSIDE_SHARE) / chdtri(freedom, 0.5)

    def excludes(self, rows: np.ndarray) -> np.ndarray:
        return weighted_distances(self.data, rows, *self.ellipsoid)[0] > self.radius

    def stands_apart(self, clusters: list[np.ndarray], rng: np.random.Generator) -> bool:
        """Tell whether most rows of `clusters` lie outside. Noise would surround them."""
        return bool(clusters) and self.excludes(thinned(np.concatenate(clusters), rng)).mean() > 0.5


def odds_against_noise(sizes: np.ndarray, n_rows: int) -> np.ndarray:
    """Return each cluster's size over that of the noise, which never counts as under 1%."""
    return sizes / max(n_rows - sizes.sum(), _MIN_NOISE_SHARE * n_rows)


def frozen_rule(
    moments: Moments, n_rows: int, background: Background, threshold: float
) -> DiagonalRule:
    """Return the rule that weighs all clusters against the noise that they leave."""
    shares = odds_against_noise(moments.sizes, n_rows)
    return DiagonalRule.likelihood_ratio(
        background, moments.means, moments.variances, shares, threshold
    )


class Refiner:
    """The refinements for one fit. Clusters come and go as lists of arrays of rows."""

    def __init__(
        self,
        assigner: Assigner,
        rows: np.ndarray,
        background: Background,
        options: ISSPCOptions,
        seed: int,
    ) -> None:
        self.assigner, self.data, self.rows = assigner, assigner.data, rows
        self.background, self.options = background, options
        self.rng = stream(seed)
        self._contrast: ContrastTest | None = None

    def _seed(self) -> int:
        return int(self.rng.integers(2**63))

    def _large(self, clusters: list[np.ndarray]) -> list[np.ndarray]:
        return [rows for rows in clusters if len(rows) > self.options.noise_size]

    def _passes(self, clusters: list[np.ndarray]) -> np.ndarray:
        self._contrast = self._contrast or ContrastTest(
            self.data, self.rows, self.background, self.assigner.engine, self._seed()
        )
        return self._contrast.passes(clusters)

    def grow(self, clusters: list[np.ndarray]) -> list[np.ndarray]:
        """Re-estimate the clusters and relabel every row, until each cluster settles."""
        labels = np.full(len(self.data), -1, dtype=np.int32)
        for cluster, rows in enumerate(clusters):
            labels[rows] = cluster
        labels, moments = labels[self.rows], host_moments(self.data, clusters)
        for _ in range(_MAX_PASSES):
            if not len(moments):
                return []
            rule = frozen_rule(moments, len(self.rows), self.background, self.options.threshold)
            after, moments = self.assigner.assign(self.rows, rule, Moments.empty(moments.means))
            moved = after != labels
            traffic = count_members(np.append(labels[moved], after[moved]), len(moments))
            settled = (traffic <= _SETTLED_SHARE * moments.sizes).all()
            kept = moments.sizes > self.options.noise_size
            labels, moments = after if kept.all() else relabel(after, kept), moments[kept]
            if settled:
                break
        return group(self.rows, labels, len(moments))

    def split(self, clusters: list[np.ndarray]) -> list[np.ndarray]:
        """Cut each cluster at its valleys."""
        results = self.assigner.engine.on_host().map(
            split_cluster, list(enumerate(clusters)), self.data, self.background, self._seed()
        )
        parts = []
        for rows, labels in zip(clusters, results, strict=True):
            parts += group(rows, labels, labels.max() + 1) if labels.any() else [rows]
        return self._large(parts)

    def vet(self, clusters: list[np.ndarray]) -> list[np.ndarray]:
        """Keep the clusters that pass the contrast test, and a dominant one that stands apart.

        A group that holds most rows sets the features' own distributions, so it shows no
        contrast. It is kept on the evidence of the others; without them, nothing is.
        """
        passed = self._passes(clusters)
        kept = [rows for rows, passes in zip(clusters, passed, strict=True) if passes]
        for rows, passes in zip(clusters, passed, strict=True):
            if kept and not passes and len(rows) >= _DOMINANT_SHARE * len(self.rows):
                body = Body(self.data, rows, self.background, self.rng)
                if body.stands_apart(kept, self.rng):
                    return [*kept, rows]
        return kept

    def refine(self, clusters: list[np.ndarray]) -> list[np.ndarray]:
        parts = self.split(self.grow(clusters))
        return self.vet(merge_clusters(self.data, parts, self.background, self._seed()))

    def recover_dominant(self, clusters: list[np.ndarray]) -> list[np.ndarray]:
        """Return `clusters`, and more if most rows are noise that is really one group.

        Such a group is no tighter than the background, and the groups beside it may not be
        either. So they are sought by valleys, in the noise and on its outskirts.
        """
        noise = unclustered(self.rows, clusters)
        if len(noise) < _DOMINANT_SHARE * len(self.rows) or not (parts := self.split([noise])):
            return clusters
        *others, largest = sorted(parts, key=len)
        body = Body(self.data, largest, self.background, self.rng)
        outside = body.excludes(largest)
        others += self.split([largest[outside]])
        found = [rows for rows, passes in zip(others, self._passes(others), strict=True) if passes]
        if not body.stands_apart(clusters + found, self.rng):
            return clusters
        return self.refine([*clusters, *found, largest[~outside]])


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
    options: ISSPCOptions,
) -> list[np.ndarray]:
    """Re-estimate the clusters with full covariances and relabel `rows`, a few times."""
    for _ in range(_PASSES):
        if clusters:
            rule = FullRule.estimate(assigner, clusters, len(rows), background, options.threshold)
            clusters = group(rows, rule.label(assigner, rows), len(clusters))
            clusters = [members for members in clusters if len(members) > options.noise_size]
    return clusters


class RefinedRounds(Rounds):
    """Rounds that refine all clusters so far, and do not end at the first that finds nothing."""

    least_size = _MIN_SUBSAMPLE

    @property
    def largest_size(self) -> int:
        """The size up to which the subsample may double."""
        if self.options.subsample_size is not None:
            return self.size
        return max(
            self.size, min(_MAX_DOUBLED_SUBSAMPLE, path_limit(self.assigner.data.shape[1]) // 4)
        )

    def _patiently(self, clusters: list[np.ndarray], refiner: Refiner) -> list[np.ndarray]:
        """Run refined rounds until several in a row bring no more clusters than before."""
        failures = 0
        while failures < _PATIENCE and self.n_rounds < MAX_ROUNDS:
            pool, before = unclustered(self.rows, clusters), len(clusters)
            if len(pool) < _MIN_POOL:
                break
            if found := self.round(pool):
                clusters = refiner.refine(clusters + found)
            if len(clusters) > before:
                failures = 0
                continue
            failures += 1
            if len(pool) <= self.size:
                break  # Another round would see the same rows.
            if len(pool) > _MOSTLY_NOISE * len(self.rows):
                self.size = min(2 * self.size, self.largest_size)
        return clusters

    def run(self) -> list[np.ndarray]:
        """Run refined rounds, look again if most rows are left as noise, and grow once more."""
        arguments = self.rows, self.background, self.options
        refiner = Refiner(self.assigner, *arguments, int(self.rng.integers(2**63)))
        few, clusters = len(self.rows) < _MIN_SUBSAMPLE, []
        if not few:
            clusters = self._patiently([], refiner)
            recovered = refiner.recover_dominant(clusters)
            if len(recovered) > len(clusters):
                clusters = self._patiently(recovered, refiner)
        if few or (not clusters and len(self.rows) <= self.largest_size):
            # Clusters may be too small for the contrast test, and a permutation test is cheap.
            engine, seed = self.assigner.engine, int(self.rng.integers(2**63))
            clusters = clusters_beyond_chance(self.assigner.data, *arguments, engine, seed)
        clusters = refiner.grow(clusters)
        if self.options.covariance == "full":
            return grow_fully(self.assigner, self.rows, clusters, self.background, self.options)
        return clusters
