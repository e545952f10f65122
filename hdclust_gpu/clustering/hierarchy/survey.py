"""A survey of all samples: their coordinates, and the communities of their neighbour graphs.

Straight cuts slice a continuum in other places at each run. The communities on which many
partitions of several graphs agree come back, so they set the boundaries wherever they can.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hdclust_gpu.backend import Engine, stream
from hdclust_gpu.clustering.hierarchy.assign import fit_mixture, means_of
from hdclust_gpu.clustering.hierarchy.graph import neighbour_graph, partitions
from hdclust_gpu.clustering.hierarchy.group import SUBSTANTIAL, Samples, map_excerpts
from hdclust_gpu.clustering.hierarchy.space import Space, fit_for_graphs
from hdclust_gpu.clustering.hierarchy.views import FEW_FEATURES
from hdclust_gpu.findings import MIN_SIZE
from hdclust_gpu.labels import codes_of, members_of

#: Samples in the graphs. With 4,000, the subclusters of larger data agree less between reruns.
N_DRAWN = 12_000
#: Groups are one community if more than this share of the partitions keep them together. At a
#: half, reruns disagree more, since a continuum is cut at some resolutions and not at others.
TOGETHER = 1 / 3
_LINKED = 1000  # Samples that are joined into pieces; the others go where they fit.


def unit_rows(points: np.ndarray) -> np.ndarray:
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-30)


@dataclass(frozen=True, eq=False)
class Survey:
    """All samples' coordinates in `space`. The graphs of those `drawn` are made when first used."""

    data: Samples
    space: Space
    drawn: np.ndarray
    engine: Engine
    seed: int

    def map_excerpts(self, task: Callable, groups: list, extras: Sequence[tuple] = ()) -> Iterator:
        return map_excerpts(task, groups, self.data, self.engine, self.seed, extras)

    @cached_property
    def _graphs(self) -> list:
        """Graphs in three metrics of each view: plain, on the leading components, and evened."""
        metrics = []
        for points in (view[self.drawn] for view in self.space.points):
            leading = points[:, : max(MIN_SIZE, points.shape[1] // 3)]  # The broad classes.
            evened = points / np.sqrt(np.maximum(points.std(axis=0), 1e-30))
            # Among many features, a sample's distance from the mean is mostly its depth or purity.
            metrics += [points, *map(unit_rows if self._wide else np.array, (leading, evened))]
        return list(self.engine.map(neighbour_graph, metrics, label="Neighbour graphs"))

    @property
    def _wide(self) -> bool:
        return self.data.matrix.shape[1] > FEW_FEATURES

    @cached_property
    def edges(self) -> sparse.csr_array:
        """The sum of the graphs."""
        shape = (len(self.drawn),) * 2
        return sum(sparse.csr_array(tuple(graph)[::-1], shape) for graph in self._graphs)

    @cached_property
    def votes(self) -> np.ndarray:
        """A row per drawn sample. The product of two is the share of partitions that join them."""
        # Each move depends on the one before, so this is the host's work, on all its threads.
        items, host = list(enumerate(self._graphs)), self.engine.on_host()
        found = host.map(partitions, items, self._wide, self.seed, label="Communities")
        labels = np.concatenate(list(found))
        ends = np.cumsum(labels.max(axis=1) + 1)
        rows = np.zeros((len(self.drawn), ends[-1]), np.float32)
        np.put_along_axis(rows, ends - 1 - labels.T, len(labels) ** -0.5, axis=1)
        return rows

    def votes_of(self, labels: np.ndarray) -> np.ndarray:
        """Return the sum of each group's votes; 0 if none of it was drawn."""
        own, count = labels[self.drawn], labels.max() + 1
        sizes = np.bincount(own, minlength=count)[:, None]
        return means_of(self.votes, own, count).astype(float) * sizes

    def together(self, *sides: np.ndarray) -> float:
        """Return the pairs that are kept together across two sides, as a share of those within."""
        inside = (np.isin(self.drawn, own, kind="table") for own in sides)
        left, right = unit_rows(np.array([self.votes[own].sum(axis=0) for own in inside]))
        return float(left @ right)

    @cached_property
    def pieces(self) -> np.ndarray:
        """Each sample's piece: a set that is parted as seldom as two communities are joined."""
        from scipy.cluster.hierarchy import fcluster, linkage
        from scipy.spatial.distance import squareform

        points = np.hstack(self.space.points)
        if len(points) < 2 * MIN_SIZE:
            return np.zeros(len(points), np.int64)
        some = self.votes[stream(self.seed).permutation(len(self.drawn))[:_LINKED]]
        distances = squareform(np.maximum(1 - some @ some.T, 0), checks=False)
        labels = fcluster(linkage(distances, "average"), TOGETHER + 1e-4, "distance")
        sizes = np.bincount(labels)
        large = means_of(some, labels)[sizes >= min(MIN_SIZE, sizes.max())]
        found = voted = codes_of((self.votes @ large.T).argmax(axis=1))
        if len(voted) < len(points):
            axes, mixture = fit_mixture(points[self.drawn], voted)
            found = mixture.assign(points @ axes.astype(np.float32))
            found[self.drawn] = voted
        return found

    def merged(self, labels: np.ndarray, homes: np.ndarray | None = None) -> np.ndarray:
        """Return each group's community. Only groups that share one of the `homes` are joined."""
        sums = self.votes_of(labels)
        products, found = sums @ sums.T, np.arange(len(sums))
        allowed = ~np.eye(len(sums), dtype=bool)
        if homes is not None:
            allowed &= homes[:, None] == homes
        while True:
            lengths = np.sqrt(products.diagonal()) + 1e-30
            together = np.where(allowed, products / np.outer(lengths, lengths), 0.0)
            first, second = divmod(int(together.argmax()), len(sums))
            if together[first, second] <= TOGETHER:
                return codes_of(found)
            products[first] += products[second]
            products[:, first] += products[:, second]
            allowed[second] = allowed[:, second] = False
            found[found == second] = first

    @cached_property
    def communities(self) -> np.ndarray:
        """Each sample's community: that with which it votes, or else that of its piece."""
        found = self.merged(self.pieces)[self.pieces]
        found[self.drawn] = (self.votes @ unit_rows(self.votes_of(found)).T).argmax(axis=1)
        return codes_of(found)

    def by_community(self, samples: np.ndarray) -> list[np.ndarray]:
        """Divide `samples` among their communities. Those of a sliver go to the nearest other."""
        labels, everyone = self.communities[samples], np.bincount(self.communities)
        sizes = np.bincount(labels, minlength=len(everyone))
        least = np.maximum(MIN_SIZE, SUBSTANTIAL * np.minimum(everyone, len(samples)))
        if len(held := np.flatnonzero(sizes >= least)) < 2:
            return [samples]
        if not (inside := np.isin(labels, held)).all():
            points = np.hstack([view[samples] for view in self.space.points])
            axes, mixture = fit_mixture(points[inside], codes_of(labels[inside]))
            labels[~inside] = held[mixture.assign(points[~inside] @ axes)]
        return [samples[own] for own in members_of(codes_of(labels))]

    def sees(self, samples: np.ndarray, side: np.ndarray) -> bool:
        """Tell whether under half as many edges cross a cut of drawn `samples` as by chance."""
        rows = np.searchsorted(self.drawn, samples)
        edges = self.edges[rows][:, rows]
        degrees = edges.sum(axis=1)
        chance = degrees[side].sum() * degrees[~side].sum() / max(degrees.sum(), 1e-30)
        return bool(side @ (edges @ ~side) < chance / 2)


def survey(data: Samples, engine: Engine, seed: int) -> Survey:
    everyone = np.arange(data.matrix.shape[0])
    space = Space(["none"], [np.zeros((len(everyone), 1), np.float32)], [np.empty((1, 0))])
    for _, excerpt, fitted in map_excerpts(fit_for_graphs, [everyone], data, engine, seed):
        space = Space.read(fitted, excerpt, data, everyone, engine)
    drawn = np.sort(stream(seed).permutation(everyone)[:N_DRAWN])
    return Survey(data, space, drawn, engine, seed)
