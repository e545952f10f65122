"""A binary tree of samples, tested from the root with family-wise error control.

The rule is that of Kimes, Liu, Hayes and Marron (2017): a node of m of the n samples is tested at
alpha (m - 1) / (n - 1), and only below significant nodes. What the test is, is up to the caller.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.findings import Split
from hdclust_gpu.labels import number_by_size

MAX_CLUSTERS = 1000  # Joining more takes minutes, and such labels are usually names.


def check_testable(n_clusters: int) -> None:
    if not 1 <= n_clusters <= MAX_CLUSTERS:
        raise InputError(
            f"From 1 to {MAX_CLUSTERS:,} clusters can be tested, but there are {n_clusters:,}. "
            "Check that these are clusters, and not names or measurements."
        )


class Tree:
    """Nodes are numbered as in SciPy: the leaves from 0, then each parent after its children.

    `children` has a row of two nodes per inner node, and `leaves` each sample's leaf, or -1.
    """

    def __init__(self, children: np.ndarray, leaves: np.ndarray) -> None:
        self.children, self.leaves, self.n_leaves = children, leaves, len(children) + 1
        self.root = 2 * len(children)
        inside = np.flatnonzero(leaves >= 0)
        self.sizes = np.bincount(leaves[inside], minlength=self.root + 1)
        for node, pair in enumerate(children, self.n_leaves):
            self.sizes[node] = self.sizes[pair].sum()
        # The samples are ordered so that each node is a stretch.
        self._starts = starts = np.zeros_like(self.sizes)
        for node in range(self.root, self.n_leaves - 1, -1):
            left, right = self.pair(node)
            starts[left], starts[right] = starts[node], starts[node] + self.sizes[left]
        self._order = inside[np.argsort(starts[leaves[inside]], kind="stable")]

    def pair(self, node: int) -> list[int]:
        """Return the two children of an inner node."""
        return self.children[node - self.n_leaves].tolist()

    def members(self, node: int) -> np.ndarray:
        """Return the samples under a node, leaf by leaf."""
        return self._order[self._starts[node] : self._starts[node] + self.sizes[node]]


def is_significant(split: Split) -> bool:
    return split.verdict == "significant"


def walk_tree(
    tree: Tree,
    alpha: float,
    test: Callable[[int, list[np.ndarray], float], Split],
    descend: Callable[[Split], bool] = is_significant,
) -> tuple[np.ndarray, dict[int, Split]]:
    """Return the clusters that are left, and the split of each node reached, parents first.

    `test` takes a node, the samples on its two sides and its cutoff. The `parent`, `left` and
    `right` of its answer are filled in here. Unless `descend` accepts the answer, all below the
    node is one cluster.
    """
    labels = np.full(len(tree.leaves), -1)
    reached: dict[int, Split] = {}
    waiting = [(tree.root, -1)]
    while waiting:
        node, parent = waiting.pop()
        labels[tree.members(node)] = node
        if node < tree.n_leaves:
            continue
        cutoff = float(alpha * (tree.sizes[node] - 1) / max(1, tree.sizes[tree.root] - 1))
        split = test(node, [tree.members(child) for child in tree.pair(node)], cutoff)
        if descend(split):
            waiting += [(child, len(reached)) for child in tree.pair(node)[::-1]]
        reached[node] = replace(split, parent=parent)

    labels = number_by_size(labels)
    for node, split in reached.items():
        left, right = (
            tuple(np.unique(labels[tree.members(child)]).tolist()) for child in tree.pair(node)
        )
        reached[node] = replace(split, left=left, right=() if left == right else right)
    return labels, reached
