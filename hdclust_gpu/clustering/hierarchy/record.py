"""The answer: the final groups, their tree, and the test of each boundary on its own two sides."""

from dataclasses import dataclass, field, replace

import numpy as np

from hdclust_gpu.clustering.hierarchy.assign import means_of
from hdclust_gpu.clustering.hierarchy.boundaries import Boundaries, Sides
from hdclust_gpu.clustering.hierarchy.contact import subclusters
from hdclust_gpu.clustering.hierarchy.divide import Leaf
from hdclust_gpu.clustering.hierarchy.parts import Parts
from hdclust_gpu.clustering.hierarchy.support import (
    chance_apart,
    chance_of_gradient,
    chance_to_pass,
    group_support,
    sample_support,
)
from hdclust_gpu.clustering.hierarchy.tree import (
    Branch,
    from_the_root,
    merge_order,
    nearest_across,
    sides_of,
    squared_distances,
)
from hdclust_gpu.findings import Evidence, Split
from hdclust_gpu.labels import Tree, homes_of, members_of, number_by_size

_LEVELS = "cluster", "subcluster"
_OF_BOTH_SIDES = "sizes", "n_tested", "separation", "histogram"


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Outcome of `find_hierarchy` and `audit_hierarchy`.

    Attributes
    ----------
    labels, subclusters : ndarray of shape (n_samples,)
        Both are numbered from 0 by falling size.
    splits : list of Split
        Each boundary, and each cluster that was left whole. Parents come before their children.
    coordinates : ndarray of shape (n_samples, n_components)
    evidence : dict of str to Evidence
        Of the levels "cluster" and "subcluster".
    support : ndarray of shape (n_samples,) or None
        The chance that a rerun keeps each sample with its cluster. Only a plain run has it.
    tree : Tree or None
        What a run with any number of groups would give. An audit has none.
    sides : list of (tuple, tuple)
        In an audit, the given clusters on the left and the right of each split.
    """

    labels: np.ndarray
    subclusters: np.ndarray
    splits: list[Split] = field(repr=False)
    coordinates: np.ndarray = field(repr=False)
    evidence: dict[str, Evidence] = field(repr=False)
    support: np.ndarray | None = field(default=None, repr=False)
    tree: Tree | None = field(default=None, repr=False)
    sides: list[tuple[Branch, Branch]] = field(default_factory=list, repr=False)


@dataclass(frozen=True, eq=False)
class Recorder:
    """The `clusters` that were found, from these `parts`, and each one's test as a whole."""

    parts: Parts
    clusters: np.ndarray
    wholes: list[Leaf]
    tests: Boundaries

    def subclusters(self, groups: np.ndarray) -> np.ndarray:
        divisible = [whole.divisible for whole in self.wholes]
        return subclusters(self.parts, self.tests, groups, self.clusters, divisible)

    def _boundary(self, sides: Sides, labels: np.ndarray) -> Split:
        """Return the record of a boundary. One that runs through a cluster is never significant."""
        shared = np.intersect1d(self.clusters[sides[0]], self.clusters[sides[1]])
        left, right = (tuple(np.unique(labels[own]).tolist()) for own in sides)
        tested = sides
        if not (len(shared) or self.tests.parts(sides, labels)):  # As when they were not joined.
            facing = nearest_across(means_of(self.parts.points, labels), left, right)
            self.tests.look_closely([tested := sides_of(members_of(labels), facing)])
        stability = chance_apart(tested, self.tests, labels, len(shared) > 0)
        split = replace(self.tests.record(tested), stability=stability)
        if len(shared):
            whole = self.wholes[shared[0]]
            if self.tests.holds(sides) or whole.divisible:
                return replace(split, verdict="overlapping")
            return split if whole.test.n_tested else replace(whole.test, sizes=split.sizes)
        if tested is sides or len(left + right) == 2:
            return split
        both = self.tests.record(sides)
        return replace(
            split,
            test=f"{split.test} of the nearest two clusters",
            details=split.details | {"left_cluster": facing[0][0], "right_cluster": facing[1][0]},
            **{name: getattr(both, name) for name in _OF_BOTH_SIDES},
        )

    def _nearest(self, labels: np.ndarray) -> Evidence:
        """Return each group's nearest one, and the separation between the two."""
        means, members = means_of(self.parts.points, labels), members_of(labels)
        if len(means) == 1:
            return Evidence(np.array([np.nan]), np.array([-1]), np.array([np.nan]))
        nearest = np.nanargmin(squared_distances(means), axis=1)
        pairs = [(own, members[other]) for own, other in zip(members, nearest, strict=True)]
        separations = np.array([self.tests.record(pair).separation for pair in pairs])
        return Evidence(np.full(len(means), np.nan), nearest, separations)

    def record(self, groups: np.ndarray, *, forced: bool = False) -> Hierarchy:
        """Describe the clusters and their subclusters `groups`, or `forced` groups alone."""
        labels, groups = number_by_size(groups if forced else self.clusters), number_by_size(groups)
        members, homes = members_of(groups), homes_of(groups, labels)
        merges = merge_order(means_of(self.parts.points, groups), np.bincount(groups), [homes])
        boundaries = {merge: self._boundary(sides_of(members, merge), labels) for merge in merges}
        wholes: dict[Branch, Split] = {
            (group,): self.wholes[self.clusters[own[0]]].test
            for group, own in enumerate(members)
            if not forced and np.count_nonzero(homes == homes[group]) == 1
        }
        evidence = dict(zip(_LEVELS, map(self._nearest, (labels, groups)), strict=True))
        splits = from_the_root(boundaries, wholes, homes)
        return Hierarchy(labels, groups, splits, self.tests.seen.space.points[-1], evidence)

    def with_support(self, found: Hierarchy) -> Hierarchy:
        """Add each group's and each sample's chance to come back."""
        given, test = (self.parts, self.tests), self.wholes[0].test
        clusters = group_support(found.labels, 0, doubts := self.parts.doubts(found.labels), *given)
        if len(clusters) == 1 and not test.pvalue <= test.cutoff:  # What was not tested has none.
            clusters[0] = 1 - chance_to_pass(test.pvalue, test.cutoff) if test.n_tested else np.nan
        groups = clusters.copy()
        if (finer := found.subclusters).any():
            groups = group_support(finer, 1, self.parts.doubts(finer), *given)
        homes = homes_of(found.subclusters, self.clusters)
        # A rerun that takes their cluster for one Gaussian has no subclusters in it.
        gradients = np.array([chance_of_gradient(whole.test) for whole in self.wholes])
        groups *= np.where(np.bincount(homes) > 1, gradients, 1.0)[homes]
        evidence = {
            level: replace(found.evidence[level], support=support)
            for level, support in zip(_LEVELS, (clusters, groups), strict=True)
        }
        support = sample_support(clusters[found.labels], doubts)
        return replace(found, evidence=evidence, support=support)
