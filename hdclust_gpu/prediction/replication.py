"""Testing each stored boundary in new samples, along an axis that the stored samples alone fix.

Nothing is searched, so the valley's p-value needs no allowance, and its cutoff is `alpha` itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hdclust_gpu.backend import stream
from hdclust_gpu.clustering.hierarchy.assign import means_of
from hdclust_gpu.clustering.hierarchy.batches import pvalue_within
from hdclust_gpu.clustering.hierarchy.boundaries import describe
from hdclust_gpu.clustering.hierarchy.trial import BLUR, Cut
from hdclust_gpu.clustering.hierarchy.valley import valley_evidence, valley_pvalue
from hdclust_gpu.findings import FAILS, MIN_SIZE, REPLICATES, UNDECIDED, Split
from hdclust_gpu.labels import members_of
from hdclust_gpu.prediction.groups import Groups

_TEST = "valley test along the stored axis"
_ENOUGH = 2000  # Samples on the smaller side. Beyond that, both sides are thinned alike.
_MOST_STRAYS = 0.25  # Of a side, beyond the valley. With more, it is another boundary's valley.
_FAR = 1000.0  # Scores have the sides at about -1 and 1, and are kept as float16.
#: A failure counts only if the stored valley, at this number of samples, would have passed with
#: this many times the evidence needed. The stored axis flatters the stored samples.
_POWER = 2.0


@dataclass(eq=False)
class _Axis:
    """A direction between two sets of subclusters, and the scores of new samples along it.

    `sides` has 0, 1 or -1 (neither) for each subcluster. `stored` are the stored samples' scores
    on each side, and `step` is the most that one step of a tied feature moves a score.
    """

    sides: np.ndarray
    direction: np.ndarray
    middle: float
    step: float
    stored: list[np.ndarray]
    scores: list[np.ndarray] = field(default_factory=list)

    @property
    def stored_evidence(self) -> float:
        scores = np.sort(np.concatenate(self.stored))
        if min(map(len, self.stored)) < MIN_SIZE:
            return 0.0
        return valley_evidence(scores, len(self.stored[0]))[0]


def _evidence(scores: np.ndarray, side: np.ndarray, known: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the evidence of a valley between the sides, and the side of each sample.

    Samples that are not `known` stay in, since without them a continuum would have a gap. But they
    may form a peak between the two, so a valley on either side of them counts, at its price.
    """
    left, right = scores[known & ~side], scores[known & side]
    ordered, sides = np.sort(scores), [side]
    between = ~known & (scores > np.median(left)) & (scores < np.median(right))
    if between.sum() >= MIN_SIZE:
        sides += [side | between, side & ~between]
    found = []
    for each in sides:
        evidence, bottom = valley_evidence(ordered, int((~each).sum()))
        strays = max((left > bottom).mean(), (right <= bottom).mean())
        found.append(max(0.0, evidence - np.log(len(sides))) if strays < _MOST_STRAYS else 0.0)
    return max(found), sides[int(np.argmax(found))]


class Replication:
    """Takes the new samples chunk by chunk, and keeps two bytes for each boundary above each."""

    def __init__(self, groups: Groups, splits: Sequence[Split]) -> None:
        reference = self._reference = groups.reference
        self._whiten, self._splits = groups.whiten, splits
        self._labels = reference.subclusters[reference.pieces]
        self._points = reference.points @ groups.whiten
        self._means = means_of(self._points, self._labels)
        own = (self._points[rows] for rows in members_of(self._labels))
        self._squares = np.array([each.T @ each for each in own])
        self._axes = {
            place: self._axes_of(split)
            for place, split in enumerate(splits)
            if split.right_subclusters
        }

    def _axis(self, left: Sequence[int], right: Sequence[int]) -> _Axis:
        """Return Fisher's discriminant, with each side's covariance leaning on the pooled one."""
        sides, sizes = np.full(len(self._means), -1), np.bincount(self._labels)
        sides[list(left)], sides[list(right)] = 0, 1
        width, means, spread = self._points.shape[1], [], 0.0
        for own in (sides == 0, sides == 1):
            means.append(sizes[own] @ self._means[own] / (size := sizes[own].sum()))
            scatter = self._squares[own].sum(axis=0) - size * np.outer(means[-1], means[-1])
            spread = spread + (scatter + 2 * width * np.eye(width)) / (size + 2 * width)
        direction = np.linalg.solve(spread, gap := means[1] - means[0])
        direction *= 2 / max(direction @ gap, 1e-30)
        middle = float(direction @ (means[0] + means[1]) / 2)
        scores, stored = self._points @ direction - middle, sides[self._labels]
        direction, reference = self._whiten @ direction, self._reference
        step = np.abs(reference.axes @ direction.astype(np.float32) * reference.steps).max()
        return _Axis(sides, direction, middle, float(step), [scores[stored == s] for s in (0, 1)])

    def _axes_of(self, split: Split) -> list[_Axis]:
        """Many clusters on a side may blur the valley, so the nearest two get an axis too."""
        left, right = map(np.array, (split.left_subclusters, split.right_subclusters))
        axes = [self._axis(left.tolist(), right.tolist())]
        if len(split.left + split.right) > 2:
            squares = ((self._means[left, None] - self._means[right]) ** 2).sum(axis=2)
            one, other = divmod(int(squares.argmin()), len(right))
            homes = self._reference.clusters
            facing = (np.flatnonzero(homes == homes[each]) for each in (left[one], right[other]))
            axes.append(self._axis(*(each.tolist() for each in facing)))
        return axes

    def add(self, points: np.ndarray, subclusters: np.ndarray) -> None:
        """Score the next samples, each of which is nearest to one of the `subclusters`."""
        axes = [axis for own in self._axes.values() for axis in own]
        directions = np.reshape([axis.direction for axis in axes], (-1, points.shape[1]))
        scores = directions.astype(np.float32) @ points.T.astype(np.float32)
        for axis, row in zip(axes, scores, strict=True):
            own = row[(axis.sides >= 0)[subclusters]] - axis.middle
            axis.scores.append(own.clip(-_FAR, _FAR).astype(np.float16))

    def tests(
        self, subclusters: np.ndarray, known: np.ndarray, batches: np.ndarray, alpha: float
    ) -> tuple[list[Split], list[str]]:
        """Return the test of each boundary, and the verdict on each cluster.

        The arguments are those of all samples, in the order in which they were added.
        """
        homes = self._reference.clusters
        counts = np.bincount(subclusters[known], minlength=len(homes))
        places, tests = {-1: -1}, list[Split]()
        verdicts, failed = np.full(homes.max() + 1, UNDECIDED, dtype=object), list[int]()
        for place, stored in enumerate(self._splits):
            places[place] = len(tests) if place in self._axes else places[stored.parent]
            if place not in self._axes:
                continue
            sizes = [np.bincount(axis.sides + 1, counts, 3)[1:] for axis in self._axes[place]]
            usable = [
                (axis, min(own) / min(map(len, axis.stored)))
                for axis, own in zip(self._axes[place], sizes, strict=True)
                if min(own) >= MIN_SIZE
            ]
            test, axis = Split(-1, (), (), (0, 0), "too small", "none"), self._axes[place][0]
            if usable:
                # The choice rests on the stored samples and the new counts, and not on the scores.
                expected = [axis.stored_evidence * share for axis, share in usable]
                axis, share = usable[int(np.argmax(expected))]
                test = self._test(axis, subclusters, known, batches, alpha)
                weak = max(expected) < -_POWER * np.log(alpha) and stored.verdict == "significant"
                if test.verdict != "significant" and weak and share < 1:
                    test = replace(test, verdict="too small")
                elif test.verdict != "significant" and not stored.right:
                    test = replace(test, verdict="overlapping")
            if facing := axis is not self._axes[place][0]:
                pair = [int(homes[axis.sides == side][0]) for side in (0, 1)]
                details = test.details | {"left_cluster": pair[0], "right_cluster": pair[1]}
                test = replace(
                    test, test=f"{test.test} of clusters {pair[0]} and {pair[1]}", details=details
                )
            names = "left", "right", "left_subclusters", "right_subclusters"
            test = replace(test, **{name: getattr(stored, name) for name in names})
            tests.append(
                replace(
                    test, parent=places[stored.parent], sizes=(int(sizes[0][0]), int(sizes[0][1]))
                )
            )
            if stored.right and usable:  # Children come later, so the nearest boundary decides.
                outcome = {"significant": REPLICATES, "too small": UNDECIDED}.get(
                    test.verdict, FAILS
                )
                verdicts[list(stored.left + stored.right)] = outcome
                failed += pair if facing and outcome == FAILS else []
        verdicts[failed] = FAILS
        verdicts[np.bincount(homes, counts) < MIN_SIZE] = UNDECIDED
        return tests, verdicts.tolist() if len(verdicts) > 1 else [""]

    def _test(
        self,
        axis: _Axis,
        subclusters: np.ndarray,
        known: np.ndarray,
        batches: np.ndarray,
        alpha: float,
    ) -> Split:
        rows = np.flatnonzero((axis.sides >= 0)[subclusters])
        side, rng = axis.sides[subclusters[rows]] == 1, stream(0)
        fewer = min(np.count_nonzero(known[rows] & each) for each in (side, ~side))
        some = rng.random(len(rows), np.float32) < _ENOUGH / fewer
        rows, side = rows[some], side[some]
        scores = np.concatenate(axis.scores)[some].astype(float)
        blurred = scores + BLUR * axis.step * rng.standard_normal(len(rows))
        evidence, divided = _evidence(blurred, side, known[rows])
        pvalue, batches = float(valley_pvalue(np.array(evidence))), batches[rows]
        if within := batches.min() < batches.max():
            # Each batch was lined up alone, so only a valley within batches is evidence.
            pooled = pvalue_within(blurred, divided, batches)
            pvalue = 1.0 if np.isnan(pooled) else max(pvalue, pooled)
        cut = Cut("stored", len(axis.direction), scores, side, pvalue, evidence, evidence, False)
        return replace(describe(cut, alpha, batches), test=_TEST + " within batches" * bool(within))
