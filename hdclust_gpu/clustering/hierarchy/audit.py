"""What an audit adds to the record: the given clusters on each side, and why some were merged."""

from dataclasses import replace

import numpy as np

from hdclust_gpu.clustering.hierarchy.assign import means_of
from hdclust_gpu.clustering.hierarchy.boundaries import untested
from hdclust_gpu.clustering.hierarchy.divide import Leaf
from hdclust_gpu.clustering.hierarchy.record import Hierarchy, Recorder
from hdclust_gpu.clustering.hierarchy.tree import Merge, merge_order, sides_of
from hdclust_gpu.findings import Split
from hdclust_gpu.labels import members_of


def _merged(whole: Leaf, given: np.ndarray, recorder: Recorder) -> tuple[Split, Merge]:
    """Return the test of the widest boundary between the given clusters of one cluster."""
    names, codes = np.unique(given[whole.samples], return_inverse=True)
    if len(names) == 1:
        return untested(len(codes), "an audit divides no given cluster"), ((int(names[0]),), ())
    means = means_of(recorder.parts.points[whole.samples], codes)
    left, right = last = merge_order(means, np.bincount(codes))[-1]
    sides = sides_of([whole.samples[own] for own in members_of(codes)], last)
    recorder.tests.look_closely([sides])
    split = recorder.tests.record(sides)
    if split.verdict != "too small" and (whole.divisible or split.pvalue <= split.cutoff):
        split = replace(split, verdict="gradient")
    return split, (tuple(names[list(left)].tolist()), tuple(names[list(right)].tolist()))


def with_given(found: Hierarchy, given: np.ndarray, recorder: Recorder) -> Hierarchy:
    members, splits, sides = members_of(found.subclusters), [], []
    for split in found.splits:
        groups = split.left_subclusters, split.right_subclusters
        if split.right_subclusters:
            left, right = (
                tuple(np.unique(given[own]).tolist()) for own in sides_of(members, groups)
            )
        else:
            whole = recorder.wholes[recorder.clusters[members[groups[0][0]][0]]]
            test, (left, right) = _merged(whole, given, recorder)
            split = replace(test, parent=split.parent, left=split.left, left_subclusters=groups[0])
        splits.append(split)
        sides.append((left, right))
    return replace(found, splits=splits, sides=sides)
