"""New samples of one batch: their shift from the stored groups, and which are unlike them all."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdclust_gpu.backend.base import CpuBackend
from hdclust_gpu.backend.kernels.neighbours import nearest
from hdclust_gpu.clustering.hierarchy.assign import means_of
from hdclust_gpu.findings import MIN_SIZE
from hdclust_gpu.labels import codes_of
from hdclust_gpu.prediction.groups import Fit, Groups

#: Of fewer samples, each is judged alone. Their mean would say more of them than of their batch.
LEAST_COHORT = 30
#: Strangeness is in standard deviations of the stored samples. On its own, a sample is unlike all
#: groups if it is stranger than this share of those; but the bar lies within these bounds.
_ALONE, _BOUNDS = 0.995, (3.0, 5.0)
#: A suspect is unlike too, if nearly all of its neighbours are new samples and strange. Ordinary
#: strays, such as doublets, have ordinary or stored neighbours. With a bar of 0.5, more of a close
#: type is set apart, but so is a tenth of another chemistry's cells.
_SUSPECT, _STRANGE = 0.5, 1.0
_NEIGHBOURS, _NEARLY_ALL = 9, 7
_USUAL = 2.0  # Up to this strangeness, a sample helps to line its batch up.
_ROUNDS = 5
#: A shift must bring the samples this much nearer, in logarithms of squared distances.
_LEAST_GAIN = 0.05
#: The share of the stored differences between groups that a batch must show to be lined up.
_LEAST_AGREEMENT = 0.7
#: Each type loses its own share of signal and noise with the features that are absent, which the
#: stored points do not show. So this much excess is forgiven for each logarithm of their loss.
_SLACK = 0.25
_QUARTILE = -0.674  # The lower one of a standard Gaussian.


class _Trial(NamedTuple):
    """A `shift`, the `level` of excess that is usual after it, and the samples that are `usual`."""

    shift: np.ndarray
    fit: Fit
    level: float
    usual: np.ndarray


def _try(groups: Groups, points: np.ndarray, shift: np.ndarray) -> _Trial:
    """Start from the lower quartile, so that even a common new type does not set the level."""
    fit = groups.fit(points - shift)
    spreads = groups.spreads[fit.pieces]
    level = float(np.quantile(fit.excess - _QUARTILE * spreads, 0.25))
    for _ in range(3):
        usual = fit.excess <= level + _USUAL * spreads
        level = float(np.median(fit.excess[usual]))
    return _Trial(shift, fit, level, usual)


def _line_up(groups: Groups, points: np.ndarray, trial: _Trial) -> _Trial:
    for _ in range(_ROUNDS):
        shift = (points - groups.means[trial.fit.pieces])[trial.usual].mean(axis=0)
        last, trial = trial, _try(groups, points, shift)
        if abs(last.level - trial.level) < _LEAST_GAIN / 5:
            break
    return trial


def _is_recognised(groups: Groups, points: np.ndarray, trial: _Trial) -> bool:
    """Tell whether several groups are present, and differ from each other as the stored ones do.

    Otherwise a shift could move any new type onto a stored one.
    """
    homes = groups.clusters if groups.clusters.any() else groups.reference.subclusters
    labels = homes[trial.fit.pieces]
    present = np.bincount(labels, trial.usual) >= MIN_SIZE
    if present.sum() < 2:
        return False
    rows = trial.usual & present[labels]
    codes = codes_of(labels[rows])
    stored, seen = (
        means_of((each - each.mean(axis=0)) @ groups.whiten, codes)
        for each in (groups.means[trial.fit.pieces[rows]], points[rows])
    )
    errors, sizes = (np.bincount(codes) @ (each**2).sum(axis=1) for each in (seen - stored, stored))
    chance = (len(stored) - 1) * stored.shape[1]  # What the samples' own scatter adds.
    return bool(errors - chance <= (1 - _LEAST_AGREEMENT) * sizes)


@dataclass(frozen=True, eq=False)
class Cohort:
    """What a random draw of a batch has shown. Any of its samples can then be labelled alone.

    Attributes
    ----------
    shift : ndarray
        What is taken from the coordinates; 0 unless the batch was lined up.
    level : float
        The excess that is usual in this batch.
    bar : float
        The strangeness above which a sample is unlike all groups, whatever its neighbours.
    points, strange : ndarray
        The draw after the shift and then the stored samples, and which of them are strange.
    watched : ndarray of bool
        The pieces beside which the draw has strange samples that lie together.
    """

    groups: Groups
    shift: np.ndarray
    level: float
    bar: float
    points: np.ndarray
    strange: np.ndarray
    watched: np.ndarray

    @classmethod
    def of(cls, groups: Groups, points: np.ndarray, share: float) -> "Cohort":
        """Judge by a draw of `points`, which were made from a `share` of the stored features."""
        slack = -_SLACK * float(np.log(share))
        still, watched = np.zeros(points.shape[1]), np.zeros(len(groups.means), bool)
        bar = float(np.clip(np.quantile(groups.strangeness, _ALONE), *_BOUNDS))
        if len(points) < LEAST_COHORT:
            return cls(groups, still, slack, bar, points[:0], watched[:0], watched)
        best = _try(groups, points, still)
        recognised = _is_recognised(groups, points, best)
        # A large shift sends all samples to the wrong groups, so the search also starts mid-way.
        starts = (
            [best, _try(groups, points, points.mean(axis=0))] if best.level > _LEAST_GAIN else []
        )
        for trial in (_line_up(groups, points, start) for start in starts):
            if trial.level < best.level - _LEAST_GAIN and _is_recognised(groups, points, trial):
                best, recognised = trial, True
        level, stored = max(best.level * recognised, slack), groups.reference.points
        strange = best.fit.excess - level > _STRANGE * groups.spreads[best.fit.pieces]
        pooled = np.vstack([points - best.shift, stored], dtype=np.float32)
        rows, strange = np.flatnonzero(strange), np.pad(strange, (0, len(stored)))
        watched[best.fit.pieces[rows[_among_strangers(pooled[rows], pooled, strange)]]] = True
        return cls(groups, best.shift, level, bar, pooled, strange, watched)

    def label(self, points: np.ndarray) -> tuple[Fit, np.ndarray]:
        """Return the fit of `points` of this batch, and which of them are unlike all groups."""
        points = points - self.shift
        fit = self.groups.fit(points)
        strangeness = (fit.excess - self.level) / self.groups.spreads[fit.pieces]
        unlike = ~(strangeness <= self.bar)
        suspects = (strangeness > _SUSPECT) & ~unlike & self.watched[fit.pieces]
        unlike[suspects] = _among_strangers(points[suspects], self.points, self.strange)
        return fit, unlike


def _among_strangers(queries: np.ndarray, points: np.ndarray, strange: np.ndarray) -> np.ndarray:
    if not len(queries):
        return np.zeros(0, bool)
    return strange[nearest(CpuBackend(), points, _NEIGHBOURS, queries)].sum(axis=1) >= _NEARLY_ALL
