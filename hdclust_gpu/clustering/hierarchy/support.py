"""The chance that a rerun on 90% of the samples gives the same answer.

Nothing is rerun. Each decision that made a group had a margin, and the chance that it goes the
other way follows from that. `python -m bench.reruns` compares these chances with real reruns.
"""

import numpy as np
from scipy.special import ndtr

from hdclust_gpu.clustering.hierarchy.assign import means_of
from hdclust_gpu.clustering.hierarchy.boundaries import DEEPER, Boundaries, Sides
from hdclust_gpu.clustering.hierarchy.group import SUBSTANTIAL
from hdclust_gpu.clustering.hierarchy.parts import Parts
from hdclust_gpu.clustering.hierarchy.survey import TOGETHER
from hdclust_gpu.clustering.hierarchy.tree import merge_order, sides_of, squared_distances
from hdclust_gpu.clustering.hierarchy.trial import DEEP
from hdclust_gpu.findings import Split
from hdclust_gpu.labels import homes_of, members_of

#: Between reruns, evidence varies by this many times its root, and the share of partitions that
#: join two groups by about half of its bar. Both were chosen on the sets that are not set aside.
#: The first is below its best fit, 1.9, which left most clusters with a support under 0.9.
_EVIDENCE_SPREAD, _VOTE_SPREAD = 1.25, TOGETHER / 2
#: The share of its samples that a group can lose and gain, and still be found with an F1 of 0.8.
_TOLERATED = 0.2


def _chance(margin: float, evidence: float) -> float:
    return float(ndtr(margin / (_EVIDENCE_SPREAD * np.sqrt(evidence + 1))))


def chance_to_pass(pvalue: float, cutoff: float) -> float:
    """Return the chance that a test passes in a rerun; 0 if there was none."""
    return _chance(np.log(cutoff / pvalue), -np.log(pvalue)) if pvalue > 0 else 0.0


def chance_of_gradient(test: Split) -> float:
    """Return the chance that a rerun finds a group to be more than one Gaussian."""
    pvalue = float(test.details.get("gradient_pvalue", np.nan))
    if np.isnan(pvalue):
        return float(test.verdict == "gradient")
    return chance_to_pass(max(pvalue, 1e-300), test.cutoff / 2)


def chance_apart(sides: Sides, tests: Boundaries, clusters: np.ndarray, level: int) -> float:
    """Return the chance that a rerun has the sides in two clusters, or at `level` 1 subclusters.

    Either the graphs or a deep valley must set them apart, and for clusters the test must pass.
    """
    cut, together = tests.cut(sides), tests.seen.together(*sides)
    passes = _chance(
        min(cut.merit, -np.log(cut.pvalue)) + np.log(tests.cutoff(sides)), cut.evidence
    )
    depth = DEEPER if not level and tests.are_near(sides, clusters) else DEEP
    deep = passes * _chance(cut.evidence - depth * min(map(len, sides)), cut.evidence)
    parted = 1 - (1 - deep) * float(ndtr((together - TOGETHER) / _VOTE_SPREAD))
    return parted if level else passes * parted


def group_support(
    labels: np.ndarray, level: int, doubts: np.ndarray, parts: Parts, tests: Boundaries
) -> np.ndarray:
    """Return each group's chance to come back. `level` is 0 for clusters and 1 for subclusters.

    It must stay apart from the nearest group that is large enough to swamp it, must not fall into
    two large parts itself, and must not trade too many samples with its neighbours.
    """
    members, sizes = members_of(labels), np.bincount(labels)
    pieces, homes = members_of(parts.pieces), homes_of(parts.pieces, labels)
    means, votes = means_of(parts.points, parts.pieces), tests.seen.votes_of(parts.pieces)
    squares = squared_distances(means_of(parts.points, labels))
    squares[2 * sizes <= sizes[:, None]] = np.nan
    mixed = np.bincount(labels, doubts) / sizes
    support = (1 - _TOLERATED / np.sqrt(sizes)) / (1 + (mixed / _TOLERATED) ** 2)
    for group, own in enumerate(members):
        if not np.isnan(squares[group]).all():
            sides = own, members[np.nanargmin(squares[group])]
            tests.look_closely([] if level else [sides])
            support[group] *= chance_apart(sides, tests, labels, level)
        if len(inside := np.flatnonzero(homes == group)) > 1:
            last = merge_order(means[inside], np.bincount(parts.pieces)[inside], (), votes[inside])[
                -1
            ]
            halves = sides_of([pieces[piece] for piece in inside], last)
            if min(map(len, halves)) > SUBSTANTIAL * len(own):
                support[group] *= 1 - chance_apart(halves, tests, labels, level)
    return support


def sample_support(support: np.ndarray, doubts: np.ndarray) -> np.ndarray:
    """Return each sample's chance to stay with its cluster, from that cluster's `support`.

    A cluster that does not come back still keeps about two thirds of its samples together, and
    so do the samples on its edge. The root allows for a fit that is surer than reruns are.
    """
    return (1 - (1 - support) / 3) * (1 - np.cbrt(doubts) / 3)
