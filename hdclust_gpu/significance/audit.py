"""Test clusters that were made elsewhere, and merge those that the data does not support."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.backend import (
    Engine,
    Matrix,
    Seed,
    as_matrix,
    open_engine,
    resolve_seed,
)
from hdclust_gpu.backend.threads import single_threaded_libraries
from hdclust_gpu.errors import InputError
from hdclust_gpu.estimator import encode_labels
from hdclust_gpu.significance.profiles import Profiles, cluster_profiles
from hdclust_gpu.significance.tree import TestedTree, TreeTest, walk_tree

MAX_CLUSTERS = 1000


@dataclass(frozen=True, eq=False)
class AuditResult:
    """Outcome of `audit_clusters`.

    Attributes
    ----------
    labels : ndarray of shape (n_samples,)
        The clusters after merging, from 0 by falling size; -1 stays -1.
    nodes : DataFrame
        A row per split, root first: the given labels on its `left` and `right`, and the other
        columns of `SHC.nodes_`.
    """

    labels: np.ndarray = field(repr=False)
    nodes: pd.DataFrame


def _ward_children(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Join clusters by Ward's rule. SciPy's takes no sizes, and puts a stray few at the root."""
    lengths = gram.diagonal()
    sizes = sizes.astype(float)
    costs = (lengths[:, None] + lengths - 2 * gram) / (1 / sizes[:, None] + 1 / sizes)
    np.fill_diagonal(costs, np.inf)
    nodes, children = np.arange(len(sizes)), []
    for node in range(len(sizes), 2 * len(sizes) - 1):
        i, j = np.unravel_index(costs.argmin(), costs.shape)
        children.append((nodes[i], nodes[j]))
        joined = (sizes[i] + sizes) * costs[i] + (sizes[j] + sizes) * costs[j] - sizes * costs[i, j]
        costs[i] = costs[:, i] = joined / (sizes[i] + sizes[j] + sizes)
        costs[j] = costs[:, j] = np.inf
        nodes[i], sizes[i] = node, sizes[i] + sizes[j]
    return np.array(children, dtype=np.int64).reshape(-1, 2)


def check_testable(n_clusters: int) -> None:
    if not 1 <= n_clusters <= MAX_CLUSTERS:
        raise InputError(
            f"From 1 to {MAX_CLUSTERS:,} clusters can be tested, but there are {n_clusters:,}. "
            "Check that these are clusters, and not names or measurements."
        )


def join_by_means(profiles: Profiles) -> np.ndarray:
    """Return the children of each node in a tree of the clusters, as `walk_tree` takes them."""
    means = profiles.offsets * profiles.deviations[:, None]
    with single_threaded_libraries():
        return _ward_children(means.T @ means, profiles.sizes)


def audit_codes(matrix: Matrix, codes: np.ndarray, test: TreeTest, engine: Engine) -> TestedTree:
    """Join the clusters 0..K-1 into a tree by their means, and merge below each failed split."""
    check_testable(codes.max() + 1)
    children = join_by_means(cluster_profiles(matrix, codes, engine))
    return walk_tree(matrix, children, codes, test, engine)


def audit_clusters(
    X: Any,
    labels: Any,
    alpha: float = 0.05,
    *,
    covariance: str = "soft",
    n_sim: int = 1000,
    backend: str = "auto",
    n_jobs: int | None = -1,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> AuditResult:
    """Test clusters from another tool, such as Leiden, and merge the unsupported ones.

    The clusters are joined into a tree by their means, and SigClust tests it from the root. All
    clusters below a split that fails become one; a given cluster is never divided. The null is
    Gaussian, so transform counts first, and pass all features rather than a selection.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    labels : sequence of shape (n_samples,)
        Strings, booleans or integers. The integer -1 marks noise, which takes no part.
    alpha : float
        The chance of keeping any split within one Gaussian group.
    covariance, n_sim
        As in `sigclust`. Simulation stops early once a verdict is clear.
    backend : {"auto", "cpu", "gpu"}
    n_jobs : int
    random_state : int, generator or None
    progress : "auto" or bool

    Returns
    -------
    AuditResult
    """
    matrix = as_matrix(X)
    codes, names = encode_labels(labels, matrix.shape[0], noise=True)
    test = TreeTest(alpha, resolve_seed(random_state), covariance, n_sim)
    engine = open_engine(backend, n_jobs, progress, matrix)
    tree = audit_codes(matrix, codes, test, engine)

    under = [(name,) for name in names]
    for left, right in zip(tree.nodes["left"], tree.nodes["right"], strict=True):
        under.append(under[left] + under[right])
    named = {side: [under[node] for node in tree.nodes[side]] for side in ("left", "right")}
    return AuditResult(tree.labels, tree.nodes.assign(**named)[::-1].reset_index(drop=True))
