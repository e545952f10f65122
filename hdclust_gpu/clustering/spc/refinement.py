"""What `refine=True` does to the clusters after each round: grow, split, merge and vet them."""

import numpy as np

from hdclust_gpu.backend import stream
from hdclust_gpu.clustering.spc.background import Background
from hdclust_gpu.clustering.spc.contrast import Body, Contrast
from hdclust_gpu.clustering.spc.mixture import (
    Assigner,
    Moments,
    Rule,
    count_members,
    group,
    host_moments,
    relabel,
)
from hdclust_gpu.clustering.spc.settings import Settings
from hdclust_gpu.clustering.spc.valleys import merge_clusters, split_cluster

_MAX_PASSES = 10
_SETTLED_SHARE = 0.01
_MIN_NOISE_SHARE = 0.01
_DOMINANT_SHARE = 0.5


def odds_against_noise(sizes: np.ndarray, n_rows: int) -> np.ndarray:
    """Return each cluster's size over that of the noise, which never counts as under 1%."""
    return sizes / max(n_rows - sizes.sum(), _MIN_NOISE_SHARE * n_rows)


def frozen_rule(moments: Moments, n_rows: int, background: Background, threshold: float) -> Rule:
    """Return the rule that weighs all clusters against the noise that they leave."""
    shares = odds_against_noise(moments.sizes, n_rows)
    return Rule.likelihood_ratio(background, moments.means, moments.variances, shares, threshold)


def unclustered(rows: np.ndarray, clusters: list[np.ndarray]) -> np.ndarray:
    """Return those of the rising `rows` that are in no cluster."""
    free = np.ones(rows[-1] + 1, dtype=np.bool_)
    for members in clusters:
        free[members] = False
    return rows[free[rows]]


class Refiner:
    """The refinements for one fit. Clusters come and go as lists of arrays of rows."""

    def __init__(
        self,
        assigner: Assigner,
        rows: np.ndarray,
        background: Background,
        settings: Settings,
        seed: int,
    ) -> None:
        self.assigner, self.data, self.rows = assigner, assigner.data, rows
        self.background, self.settings = background, settings
        self.rng = stream(seed)
        self._contrast: Contrast | None = None

    def _seed(self) -> int:
        return int(self.rng.integers(2**63))

    def _large(self, clusters: list[np.ndarray]) -> list[np.ndarray]:
        return [rows for rows in clusters if len(rows) > self.settings.noise_size]

    def _passes(self, clusters: list[np.ndarray]) -> np.ndarray:
        self._contrast = self._contrast or Contrast(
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
            rule = frozen_rule(moments, len(self.rows), self.background, self.settings.threshold)
            after, moments = self.assigner.assign(self.rows, rule, Moments.empty(moments.means))
            moved = after != labels
            traffic = count_members(np.append(labels[moved], after[moved]), len(moments))
            settled = (traffic <= _SETTLED_SHARE * moments.sizes).all()
            kept = moments.sizes > self.settings.noise_size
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
