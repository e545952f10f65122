"""Testing and describing the boundary between any two sets of samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hdclust_gpu.backend import stream
from hdclust_gpu.clustering.hierarchy.assign import means_of
from hdclust_gpu.clustering.hierarchy.batches import are_confounded
from hdclust_gpu.clustering.hierarchy.group import N_LOADED
from hdclust_gpu.clustering.hierarchy.space import Space, fit_for_tests
from hdclust_gpu.clustering.hierarchy.survey import TOGETHER, Survey
from hdclust_gpu.clustering.hierarchy.tree import squared_distances
from hdclust_gpu.clustering.hierarchy.trial import (
    LEAST_PVALUE,
    Cut,
    can_be_tested,
    given_cut,
    separation,
)
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE
from hdclust_gpu.findings import Split

_HISTOGRAM_BINS = 12, 60
#: Groups that are closer than this share of the usual distance to other clusters may be states of
#: one kind, such as phases of the cell cycle.
_NEAR = 0.5
DEEPER = 0.25  # As `DEEP`, from about 5 standard deviations apart.

#: The rising samples on the left and on the right of a boundary.
Sides = tuple[np.ndarray, np.ndarray]


def untested(n_samples: int, reason: str = "the samples hardly differ") -> Split:
    if n_samples < 2 * MIN_SIZE:
        return Split(-1, (), (), (n_samples, 0), "too small", "none")
    return Split(-1, (), (), (n_samples, 0), "not tested", "none", details={"reason": reason})


def describe(cut: Cut, cutoff: float, batches: np.ndarray) -> Split:
    """Return the record of a cut, with the side that scores high on its right.

    A p-value that is smaller than simulations can vouch for is raised to just below that bound.
    """
    side, within = cut.side, batches.min() < batches.max() and not cut.apart
    split = Split(
        parent=-1,
        left=(),
        right=(),
        sizes=(int((~side).sum()), int(side.sum())),
        verdict="significant" if cut.pvalue <= cutoff else "not significant",
        test="valley test within batches" if within else "valley test",
        statistic=-cut.evidence,
        pvalue=max(cut.pvalue, min(LEAST_PVALUE, cutoff) * (1 - 1e-6)),
        cutoff=cutoff,
        n_tested=len(side),
        details={"view": cut.view, "components": cut.rank, "least_pvalue": LEAST_PVALUE},
    )
    if not all(split.sizes):
        return split
    scores = (cut.scores - np.median(cut.scores)) / max(cut.scores.std(), 1e-300)
    # A few far samples would squeeze all others into one bin; they count in the outermost.
    ends = [np.quantile(scores[each], [0.005, 0.995], method="nearest") for each in (side, ~side)]
    scores = np.clip(scores, np.min(ends), np.max(ends))
    edges = np.histogram_bin_edges(scores, int(np.clip(2 * len(side) ** 0.5, *_HISTOGRAM_BINS)))
    rows = [np.histogram(scores[each], edges)[0] for each in (~side, side)]
    histogram = np.array([(edges[1:] + edges[:-1]) / 2, *rows])
    return replace(split, separation=separation(scores, side), histogram=histogram)


def united(sides: Sides) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples of both sides, rising, and which of them lie on the right."""
    order = np.argsort(both := np.concatenate(sides), kind="stable")
    return both[order], order >= len(sides[0])


def _key(sides: Sides) -> tuple[bytes, ...]:
    return tuple(own.tobytes() for own in sorted(sides, key=lambda own: own[0]))


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Tests of boundaries, each on all samples of its two sides and at their share of `alpha`."""

    seen: Survey
    alpha: float
    _cuts: dict[tuple, Cut] = field(default_factory=dict)
    _seen_closely: set[tuple] = field(default_factory=set)

    def cutoff(self, sides: Sides) -> float:
        return self.alpha * sum(map(len, sides)) / len(self.seen.data.batches)

    def _cut(self, space: Space, rows: np.ndarray, samples: np.ndarray, side: np.ndarray) -> Cut:
        rng, batches = stream(self.seen.seed, len(samples)), self.seen.data.batches[samples]
        return given_cut(space.views(rows), side != side[0], space.steps, batches, rng)

    def cut(self, sides: Sides) -> Cut:
        """Return the best test so far: in the views of all samples, or after `look_closely`."""
        if (key := _key(sides)) not in self._cuts:
            samples, side = united(sides)
            self._cuts[key] = self._cut(self.seen.space, samples, samples, side)
        cut = self._cuts[key]
        return (
            cut if sides[0][0] < sides[1][0] else replace(cut, scores=-cut.scores, side=~cut.side)
        )

    def look_closely(self, pairs: Sequence[Sides]) -> None:
        """Test in the sides' own views too, unless their valley is plain already.

        Those are fitted on equal draws from the two sides, so that a rare one shapes them too.
        """
        seen, unsure, drawn = self.seen, [], []
        for sides in pairs:
            plain = self.cut(sides).pvalue <= LEAST_PVALUE * self.cutoff(sides)
            if not (plain or _key(sides) in self._seen_closely) and can_be_tested(*map(len, sides)):
                most = max(N_LOADED // 2, N_LOADED - min(map(len, sides)))
                some = [stream(seen.seed).permutation(own)[:most] for own in sides]
                self._seen_closely.add(_key(sides))
                unsure.append(sides)
                drawn.append(np.sort(np.concatenate(some)))
        for place, excerpt, fitted in seen.map_excerpts(fit_for_tests, drawn):
            key, (samples, side) = _key(unsure[place]), united(unsure[place])
            space = Space.read(fitted, excerpt, seen.data, samples, seen.engine)
            cut = self._cut(space, np.arange(len(samples)), samples, side)
            # The batches were just lined up, so a gap between them is no evidence.
            if cut.pvalue <= self._cuts[key].pvalue and not cut.apart:
                self._cuts[key] = cut

    def holds(self, sides: Sides) -> bool:
        return self.cut(sides).pvalue <= self.cutoff(sides)

    def are_near(self, sides: Sides, clusters: np.ndarray) -> bool:
        """Tell whether the sides lie close beside the distances from their `clusters` to others."""
        points, homes = self.seen.space.points[0], np.unique(clusters[np.concatenate(sides)])
        gap = points[sides[0]].mean(axis=0) - points[sides[1]].mean(axis=0)
        others = squared_distances(means_of(points, clusters))[homes]
        return bool(clusters.any() and gap @ gap < _NEAR**2 * np.nanmedian(others))

    def parts(self, sides: Sides, clusters: np.ndarray, deeply: bool = True) -> bool:
        """Tell whether a valley parts two sides; `deeply` enough for clusters, or else subclusters.

        Where they are near and the graphs keep them together, a weak or shallow valley comes and
        goes between reruns, and is seldom that between two types.
        """
        cut = self.cut(sides)
        strong = cut.pvalue <= LEAST_PVALUE and (cut.is_deep(DEEPER) or not deeply)
        return self.holds(sides) and (
            strong or self.seen.together(*sides) <= TOGETHER or not self.are_near(sides, clusters)
        )

    def record(self, sides: Sides) -> Split:
        left, right = (self.seen.data.batches[own] for own in sides)
        split = describe(self.cut(sides), self.cutoff(sides), np.append(left, right))
        if not can_be_tested(*split.sizes):
            return replace(split, verdict="too small", test="none", pvalue=np.nan, cutoff=np.nan)
        if split.verdict == "significant" and are_confounded(left, right):
            return replace(split, verdict="confounded")
        return split
