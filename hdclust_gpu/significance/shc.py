"""SHC: hierarchical clustering, cut where SigClust stops finding significant splits."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist
from sklearn.base import ClusterMixin

from hdclust_gpu.backend import Engine, Matrix, Seed, resolve_seed
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError, check_choice, check_magnitude, warn
from hdclust_gpu.estimator import Estimator
from hdclust_gpu.significance.splitters import ByLinkage
from hdclust_gpu.significance.tree import TestedTree, TreeTest, walk_tree

#: The distances between so many samples take 3.2 GB, with SciPy's working copy.
MAX_SAMPLES = 20_000
_LINKAGES = ("ward", "single", "complete", "average", "weighted", "centroid", "median")
_EUCLIDEAN_ONLY = ("ward", "centroid", "median")


def _build_tree(matrix: Matrix, linkage: str, metric: Any, engine: Engine) -> np.ndarray:
    n_samples = matrix.shape[0]
    cure = "Use a subset of the samples, or discover(), whose cost is linear in them."
    if n_samples > MAX_SAMPLES:
        raise InputError(
            f"SHC holds all distances between samples and takes at most {MAX_SAMPLES:,}, "
            f"but there are {n_samples:,}. {cure}"
        )
    require_memory(8 * n_samples**2, f"The tree of {n_samples:,} samples", cure)
    values = engine.dense(matrix, "SHC")
    if n_samples == 1:
        return np.empty((0, 4))
    check_magnitude(values.max() / 2 - values.min() / 2)
    try:
        with single_threaded_libraries():
            distances = pdist(values, metric)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"metric {metric!r} cannot be used: {error}. See scipy.spatial.distance.pdist."
        ) from None
    if not np.isfinite(distances).all():
        raise InputError(
            f"The metric {metric!r} is undefined for some samples, as a correlation is for a "
            "constant sample. Remove them, or use 'euclidean'."
        )
    return hierarchy.linkage(distances, linkage)


def cluster_hierarchically(
    matrix: Matrix, test: TreeTest, engine: Engine, linkage: str = "ward", metric: Any = "euclidean"
) -> tuple[TestedTree, np.ndarray]:
    """Build the tree and test it; return the outcome and SciPy's linkage matrix."""
    check_choice("linkage", linkage, _LINKAGES)
    if metric == "euclidean":
        test = replace(test, splitter=ByLinkage(linkage))
    elif linkage in _EUCLIDEAN_ONLY:
        raise InputError(
            f"linkage {linkage!r} is defined for Euclidean distances only, but metric is "
            f"{metric!r}. Use linkage='average' or 'complete'."
        )
    n_samples = matrix.shape[0]
    tree = _build_tree(matrix, linkage, metric, engine)
    if n_samples < test.min_size:
        warn(f"SHC tests groups of {test.min_size} or more, so these {n_samples} stay one cluster.")
    children = tree[:, :2].astype(np.int64)
    return walk_tree(matrix, children, np.arange(n_samples), test, engine), tree


class SHC(ClusterMixin, Estimator):
    """Significance of hierarchical clustering (Kimes, Liu, Hayes and Marron 2017).

    Tests the splits of a tree from the root down, and stops below each one that fails.

    Parameters
    ----------
    alpha : float
        Family-wise error rate: the chance of any split within one Gaussian group.
    linkage : str
        A method of `scipy.cluster.hierarchy.linkage`.
    metric : str or callable
        A metric of `scipy.spatial.distance.pdist`. With "euclidean" the replicates are split by
        the same linkage. Other metrics depend on the axes, which the null does not keep, so
        their replicates are split by 2-means, which is conservative.
    covariance, n_sim
        As in `sigclust`. Simulation stops early once a verdict is clear.
    min_size : int
        The least number of samples in a node that is tested.
    backend : {"auto", "cpu", "gpu"}
    n_jobs : int
    random_state : int, generator or None
    progress : "auto" or bool

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
    linkage_ : ndarray of shape (n_samples - 1, 4)
        The tree, in SciPy's format.
    nodes_ : DataFrame
        A row per row of `linkage_`, indexed by SciPy's node number: `left`, `right`, `size`,
        `verdict` ("significant", "not significant", "too small" or "not tested"), `statistic`,
        `pvalue`, `cutoff`, `pvalue_adjusted` (to compare with `alpha`), `pvalue_empirical`,
        `pvalue_normal`, `decided_by` (which of those two is `pvalue`) and `n_tested`.
    """

    def __init__(
        self,
        alpha: float = 0.05,
        linkage: str = "ward",
        metric: Any = "euclidean",
        *,
        covariance: str = "soft",
        n_sim: int = 1000,
        min_size: int = 10,
        backend: str = "auto",
        n_jobs: int | None = -1,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> None:
        self.alpha = alpha
        self.linkage = linkage
        self.metric = metric
        self.covariance = covariance
        self.n_sim = n_sim
        self.min_size = min_size
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: None = None) -> "SHC":
        """Build the tree of the samples of `X` and test it."""
        matrix, engine = self._prepare(X)
        seed = resolve_seed(self.random_state)
        test = TreeTest(self.alpha, seed, self.covariance, self.n_sim, self.min_size)
        tested, self.linkage_ = cluster_hierarchically(
            matrix, test, engine, self.linkage, self.metric
        )
        self.labels_, self.nodes_ = tested.labels, tested.nodes
        return self
