"""Testing and describing the boundary between any two sets of samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hdclust_gpu.backend import Engine, stream
from hdclust_gpu.clustering.hierarchy.batches import are_confounded
from hdclust_gpu.clustering.hierarchy.group import N_LOADED, Samples, map_excerpts
from hdclust_gpu.clustering.hierarchy.space import Space, fit_for_tests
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


def _in_order(sides: Sides) -> Sides:
    return sides if sides[0][0] < sides[1][0] else (sides[1], sides[0])


def _key(sides: Sides) -> tuple[bytes, bytes]:
    return sides[0].tobytes(), sides[1].tobytes()


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Tests of boundaries, each on all samples of its two sides and at their share of `alpha`."""

    data: Samples
    space: Space
    engine: Engine
    alpha: float
    seed: int
    _known: dict[tuple[bytes, bytes], Cut] = field(default_factory=dict)

    def cutoff(self, n_samples: int) -> float:
        return self.alpha * n_samples / self.data.matrix.shape[0]

    def _cut(self, space: Space, rows: np.ndarray, samples: np.ndarray, side: np.ndarray) -> Cut:
        rng, batches = stream(self.seed, len(samples)), self.data.batches[samples]
        return given_cut(space.views(rows), side, space.steps, batches, rng)

    def prepare(self, pairs: Sequence[Sides], closely: bool = True) -> None:
        """Test in the views of all samples, and `closely` in the sides' own unless that is plain.

        Those are fitted on equal draws from the two sides, so that a rare one shapes them too.
        """
        unsure = []
        for sides in map(_in_order, pairs):
            if _key(sides) not in self._known:
                samples, side = united(sides)
                self._known[_key(sides)] = cut = self._cut(self.space, samples, samples, side)
                plain = cut.pvalue <= LEAST_PVALUE * self.cutoff(len(samples))
                if closely and not plain and can_be_tested(*map(len, sides)):
                    unsure.append(sides)
        drawn = list(map(self._draw, unsure))
        found = map_excerpts(fit_for_tests, drawn, self.data, self.engine, self.seed)
        for place, excerpt, fitted in found:
            key, (samples, side) = _key(unsure[place]), united(unsure[place])
            space = Space.read(fitted, excerpt, self.data, samples, self.engine)
            cut = self._cut(space, np.arange(len(samples)), samples, side)
            # The batches were just lined up, so a gap between them is no evidence.
            if cut.pvalue <= self._known[key].pvalue and not cut.apart:
                self._known[key] = cut

    def _draw(self, sides: Sides) -> np.ndarray:
        rng, most = stream(self.seed), max(N_LOADED // 2, N_LOADED - min(map(len, sides)))
        return np.sort(np.concatenate([rng.permutation(own)[:most] for own in sides]))

    def cut(self, sides: Sides) -> Cut:
        self.prepare([sides])
        cut = self._known[_key(ordered := _in_order(sides))]
        return cut if ordered is sides else replace(cut, scores=-cut.scores, side=~cut.side)

    def holds(self, sides: Sides) -> bool:
        return self.cut(sides).pvalue <= self.cutoff(sum(map(len, sides)))

    def record(self, sides: Sides) -> Split:
        left, right = (self.data.batches[own] for own in sides)
        batches = np.append(left, right)
        split = describe(self.cut(sides), self.cutoff(len(batches)), batches)
        if not can_be_tested(*split.sizes):
            return replace(split, verdict="too small", test="none", pvalue=np.nan, cutoff=np.nan)
        if split.verdict == "significant" and are_confounded(left, right):
            return replace(split, verdict="confounded")
        return split
