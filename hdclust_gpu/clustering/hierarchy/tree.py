"""The tree of the final groups, the most alike first, and the record of each of its boundaries."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdclust_gpu.clustering.hierarchy.views import view_of
from hdclust_gpu.findings import Split
from hdclust_gpu.labels import Tree, members_of

#: Some groups, by their rising numbers.
Branch = tuple[int, ...]
Merge = tuple[Branch, Branch]


def sides_of(members: list[np.ndarray], merge: Merge) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising samples on each side, from the `members` of each group."""
    left, right = (np.sort(np.concatenate([members[group] for group in side])) for side in merge)
    return left, right


def squared_distances(means: np.ndarray) -> np.ndarray:
    """Return those between all rows, and NaN from each to itself."""
    found = np.array([((means - mean) ** 2).sum(axis=1) for mean in means], dtype=float)
    np.fill_diagonal(found, np.nan)
    return found


def nearest_across(means: np.ndarray, left: Branch, right: Branch) -> Merge:
    """Return the two groups, one of each side, whose `means` lie closest."""
    distances = ((means[list(left), None] - means[list(right)]) ** 2).sum(axis=2)
    one, other = divmod(int(distances.argmin()), len(right))
    return (left[one],), (right[other],)


def merge_order(
    means: np.ndarray,
    sizes: np.ndarray,
    tiers: Sequence[np.ndarray] = (),
    votes: np.ndarray | None = None,
) -> list[Merge]:
    """Join all groups into a tree, those with the nearest `means` first.

    Each of the `tiers` labels the groups, and all that share a label are joined before the next
    is begun. Given the sums of the groups' `votes`, the tree is one to cut into a given number of
    groups. The cost is then Ward's, times the share of partitions that keep the two apart.
    """
    n, sizes, means = len(sizes), sizes.astype(float), means.astype(float)
    branches: list[Branch] = [(group,) for group in range(n)]
    alive, merges = np.ones(n, dtype=bool), []
    products = None if votes is None else votes @ votes.T

    def costs_of(row: int) -> np.ndarray:
        found = ((means - means[row]) ** 2).sum(axis=1)
        if products is not None:
            together = products[row] / (np.sqrt(products.diagonal() * products[row, row]) + 1e-30)
            found *= (1 + 1e-3 - together) / (1 / sizes + 1 / sizes[row])
        return np.where(alive & alive[row] & (np.arange(n) != row), found, np.inf)

    costs = np.array([costs_of(row) for row in range(n)])
    for tier in [*tiers, np.zeros(n)]:
        barred = np.where(tier[:, None] == tier, 0.0, np.inf)
        for _ in range(alive.sum() - len(np.unique(tier[alive]))):
            first, second = divmod(int((costs + barred).argmin()), n)
            merges.append((branches[first], branches[second]))
            branches[first] = tuple(sorted(branches[first] + branches[second]))
            means[first] = np.average(means[[first, second]], 0, sizes[[first, second]])
            sizes[first], alive[second] = sizes[first] + sizes[second], False
            if products is not None:
                products[first] += products[second]
                products[:, first] += products[:, second]
            costs[second] = costs[:, second] = np.inf
            costs[first] = costs[:, first] = costs_of(first)
    return merges


def tree_to_cut(pieces: np.ndarray, merges: list[Merge], points: np.ndarray, limit: int) -> Tree:
    """Extend the tree of `pieces` to `limit` leaves, by halving the widest along its first axis."""
    pieces, groups = pieces.copy(), members_of(pieces)
    pairs = [(left[0], right[0]) for left, right in merges]

    def width(samples: np.ndarray) -> tuple[float, int]:
        return float(points[samples].var(axis=0).sum() * len(samples)), len(samples)

    widths = list(map(width, groups))
    while len(groups) < min(limit, len(pieces)):
        samples = groups[widest := widths.index(max(widths))]
        scores = view_of(points[samples], 1).basis[0]
        low = np.clip(np.count_nonzero(scores < 0), 1, len(samples) - 1)
        groups[widest], new = np.split(samples[np.argsort(scores, kind="stable")], [low])
        pieces[new], widths[widest] = len(groups), width(groups[widest])
        pairs.insert(0, (widest, len(groups)))
        groups.append(new)
        widths.append(width(new))
    return Tree(pieces, np.array(pairs, np.int64).reshape(-1, 2))


def from_the_root(
    boundaries: dict[Merge, Split], wholes: dict[Branch, Split], homes: np.ndarray
) -> list[Split]:
    """List the records with parents before their children, and name the groups on their sides.

    The groups are subclusters, and `homes` their clusters. `wholes` are clusters left whole.
    """
    below = {tuple(sorted(left + right)): (left, right) for left, right in boundaries}
    waiting, splits = [(tuple(range(len(homes))), -1)], list[Split]()
    while waiting:
        branch, parent = waiting.pop()
        if branch in below:
            sides, split = below[branch], boundaries[below[branch]]
            waiting += [(side, len(splits)) for side in sides[::-1]]
        elif branch in wholes:
            sides, split = (branch, ()), wholes[branch]
        else:
            continue
        left, right = (tuple(np.unique(homes[list(side)]).tolist()) for side in sides)
        split = replace(split, left_subclusters=sides[0], right_subclusters=sides[1])
        splits.append(
            replace(split, parent=parent, left=left, right=() if left == right else right)
        )
    return splits
