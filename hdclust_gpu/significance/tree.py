"""SigClust down a tree, with the family-wise error control of Kimes, Liu, Hayes and Marron."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

from hdclust_gpu.backend import Engine, Matrix, stream
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.backend.resources import memory_limit
from hdclust_gpu.errors import check_choice, check_integer, check_number
from hdclust_gpu.findings import Split
from hdclust_gpu.labels import number_by_size
from hdclust_gpu.significance import gaussian_null, splitters
from hdclust_gpu.significance.sigclust import centre_and_estimate
from hdclust_gpu.significance.spectrum import ESTIMATES

TEST_NAME = "SigClust on all features"
#: A larger group is tested on a random subsample, which costs power but not validity.
MAX_TESTED = 1000
_ROUND = 200
_HOPELESS = 20  # So many replicates as extreme as the data end a test (Besag and Clifford).
_BEYOND_DOUBT = float(ndtr(-8))


@dataclass(frozen=True)
class TreeTest:
    """The settings of the test at every node."""

    alpha: float
    seed: int
    covariance: str = "soft"
    n_sim: int = 1000
    min_size: int = 10
    splitter: splitters.Splitter = splitters.by_two_means

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, 0, 1)
        check_choice("covariance", self.covariance, ESTIMATES)
        check_integer("n_sim", self.n_sim, 10)
        check_integer("min_size", self.min_size, 3)


@dataclass(frozen=True, eq=False)
class TestedTree:
    """The clusters that are left, the nodes that were reached, and a row for every inner node."""

    labels: np.ndarray
    splits: tuple[Split, ...]
    nodes: pd.DataFrame


def _subsample(
    sides: list[np.ndarray], n_features: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Draw from both sides in proportion, as many as time and memory allow."""
    total = sum(map(len, sides))
    limit = min(MAX_TESTED, max(50, memory_limit() // (64 * n_features)))
    if total <= limit:
        return sides
    first = min(max(1, round(limit * len(sides[0]) / total)), limit - 1)
    counts = first, limit - first
    return [np.sort(rng.choice(s, n, replace=False)) for s, n in zip(sides, counts, strict=True)]


def _replicates_until_clear(
    statistic: float, cutoff: float, null: gaussian_null.GaussianNull, n_sim: int, engine: Engine
) -> np.ndarray:
    indices = np.empty(0)
    for start in range(0, n_sim, _ROUND):
        indices = np.append(
            indices, null.simulate(range(start, min(start + _ROUND, n_sim)), engine)
        )
        count = gaussian_null.count_as_extreme(statistic, indices)
        if count >= max(_HOPELESS, 2 * cutoff * len(indices)):
            break
        if count == 0 and gaussian_null.normal_pvalue(statistic, indices) < _BEYOND_DOUBT:
            break
    return indices


def _test_node(
    matrix: Matrix,
    sides: list[np.ndarray],
    cutoff: float,
    node: int,
    test: TreeTest,
    engine: Engine,
) -> Split:
    """Test one node. The caller fills in its place in the tree."""
    sizes = len(sides[0]), len(sides[1])
    unplaced = partial(Split, parent=-1, left=(), right=(), sizes=sizes, test=TEST_NAME)
    if sum(sizes) < test.min_size:
        return unplaced(verdict="too small")
    rng = stream(test.seed, node)
    sides = _subsample(sides, matrix.shape[1], rng)
    rows = np.concatenate(sides)
    tested = partial(unplaced, cutoff=cutoff, n_tested=len(rows))
    centred, spectrum = centre_and_estimate(matrix.subset(rows), test.covariance, True, engine)
    if not spectrum.eigenvalues.any():
        return tested(verdict="not significant", statistic=1.0, pvalue=1.0)
    with single_threaded_libraries():
        statistic = splitters.cluster_index(centred, np.arange(len(rows)) >= len(sides[0]))
    null = gaussian_null.GaussianNull.of(
        spectrum.eigenvalues, len(rows), test.splitter, int(rng.integers(2**63))
    )
    indices = _replicates_until_clear(statistic, cutoff, null, test.n_sim, engine)

    empirical = gaussian_null.empirical_pvalue(statistic, indices)
    normal = gaussian_null.normal_pvalue(statistic, indices)
    # The fit is too bold in the tail, so it decides only beyond every replicate.
    by_fit = empirical == 1 / (len(indices) + 1) > cutoff
    pvalue = normal if by_fit else empirical
    details: dict[str, float | int | str] = {
        "pvalue_empirical": empirical,
        "pvalue_normal": normal,
        "decided_by": "normal fit" if by_fit else "replicates",
        "covariance": spectrum.covariance,
    }
    return tested(
        verdict="significant" if pvalue <= cutoff else "not significant",
        statistic=statistic,
        pvalue=pvalue,
        null_distribution=indices,
        details=details,
    )


def _lay_out(children: np.ndarray, leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Order the samples so that each node is a stretch; return it, and each start and size."""
    n_leaves = len(children) + 1
    sizes = np.bincount(leaves[leaves >= 0], minlength=2 * n_leaves - 1)
    for node, pair in enumerate(children, n_leaves):
        sizes[node] = sizes[pair].sum()
    starts = np.zeros_like(sizes)
    for node in range(len(sizes) - 1, n_leaves - 1, -1):
        left, right = children[node - n_leaves]
        starts[left], starts[right] = starts[node], starts[node] + sizes[left]
    members = np.flatnonzero(leaves >= 0)
    return members[np.argsort(starts[leaves[members]], kind="stable")], starts, sizes


def _node_table(
    children: np.ndarray, sizes: np.ndarray, reached: dict[int, Split], test: TreeTest
) -> pd.DataFrame:
    n_leaves = len(children) + 1
    nodes = pd.RangeIndex(n_leaves, len(sizes), name="node")
    table = pd.DataFrame({"left": children[:, 0], "right": children[:, 1]}, index=nodes)
    table["size"] = sizes[n_leaves:]
    table["verdict"] = np.where(table["size"] < test.min_size, "too small", "not tested")
    rows, adjusted = {}, {-1: 0.0}
    for place, (node, split) in enumerate(reached.items()):
        own = min(1.0, split.pvalue * test.alpha / split.cutoff)
        adjusted[place] = max(adjusted[split.parent], own)
        table.loc[node, "verdict"] = split.verdict
        if split.verdict != "too small":
            rows[node] = {**vars(split), **split.details, "pvalue_adjusted": adjusted[place]}
    columns = [
        "statistic",
        "pvalue",
        "cutoff",
        "pvalue_adjusted",
        "pvalue_empirical",
        "pvalue_normal",
        "decided_by",
        "n_tested",
    ]
    return table.join(pd.DataFrame(list(rows.values()), index=list(rows), columns=columns))


def walk_tree(
    matrix: Matrix,
    children: np.ndarray,
    leaves: np.ndarray,
    test: TreeTest,
    engine: Engine,
    *,
    merge: bool = True,
) -> TestedTree:
    """Test nodes from the root down, node j at level alpha (n_j - 1) / (n - 1).

    `children` holds the first two columns of a SciPy linkage, and `leaves` each sample's leaf,
    or -1. With `merge`, all below a node that fails is one cluster; without, every node is
    tested and the leaves stay the clusters.
    """
    order, starts, sizes = _lay_out(children, leaves)
    n_leaves = len(children) + 1

    def members(node: int) -> np.ndarray:
        return order[starts[node] : starts[node] + sizes[node]]

    labels = np.full(len(leaves), -1)
    reached: dict[int, Split] = {}
    waiting = [(len(sizes) - 1, -1)]
    while waiting:
        node, parent = waiting.pop()
        labels[members(node)] = node
        if node < n_leaves:
            continue
        pair = children[node - n_leaves]
        cutoff = float(test.alpha * (sizes[node] - 1) / (sizes[-1] - 1))
        split = _test_node(matrix, list(map(members, pair)), cutoff, node, test, engine)
        if split.verdict == "significant" or not merge:
            waiting += [(int(child), len(reached)) for child in pair[::-1]]
        reached[node] = replace(split, parent=parent)

    labels = number_by_size(labels)
    splits = []
    for node, split in reached.items():
        left, right = (
            tuple(np.unique(labels[members(child)]).tolist()) for child in children[node - n_leaves]
        )
        splits.append(replace(split, left=left, right=() if left == right else right))
    return TestedTree(labels, tuple(splits), _node_table(children, sizes, reached, test))
