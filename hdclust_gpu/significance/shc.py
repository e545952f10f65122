"""SHC: SigClust at the nodes of a hierarchical tree (Kimes, Liu, Hayes and Marron 2017).

The walk and its cutoffs are in tree.py. Ours, unless `published`, are the centred and guarded
null, subsamples of large nodes, early stopping, and the choice between the two p-values.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist
from scipy.special import ndtr
from sklearn.base import ClusterMixin

from hdclust_gpu.backend import Engine, Matrix, Seed, resolve_seed, stream
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.backend.resources import memory_limit, require_memory
from hdclust_gpu.errors import (
    InputError,
    check_choice,
    check_flag,
    check_integer,
    check_magnitude,
    check_number,
    warn,
)
from hdclust_gpu.estimator import Estimator
from hdclust_gpu.findings import Split
from hdclust_gpu.significance import gaussian_null
from hdclust_gpu.significance.sigclust import ESTIMATES, centre_and_estimate
from hdclust_gpu.significance.splitters import ByLinkage, Splitter, by_two_means, cluster_index
from hdclust_gpu.significance.tree import Tree, is_significant, walk_tree

#: The distances between so many samples take 3.2 GB, with SciPy's working copy.
MAX_SAMPLES = 20_000
TEST_NAME = "SigClust on all features"
#: A larger group is tested on a random subsample, which costs power but not validity.
MAX_TESTED = 1000
_ROUND = 200  # Replicates between looks: enough to fit a normal, and to fill the threads.
_HOPELESS = 20  # So many replicates as extreme as the data end a test (Besag and Clifford).
_BEYOND_DOUBT = float(ndtr(-8))  # Eight standard deviations, far beyond the error of the fit.
_LINKAGES = ("ward", "single", "complete", "average", "weighted", "centroid", "median")
_EUCLIDEAN_ONLY = ("ward", "centroid", "median")


@dataclass(frozen=True)
class TreeOptions:
    """The options of SigClust at every node of a tree, checked: those of `audit_clusters`."""

    alpha: float = 0.05
    covariance: str = "soft"
    n_sim: int = 1000
    published: bool = False

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, 0, 1)
        check_choice("covariance", self.covariance, ESTIMATES)
        check_integer("n_sim", self.n_sim, 10)
        check_flag("published", self.published)


@dataclass(frozen=True)
class SHCOptions(TreeOptions):
    """The options of `SHC`, checked."""

    linkage: str = "ward"
    metric: Any = "euclidean"
    min_size: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("linkage", self.linkage, _LINKAGES)
        check_integer("min_size", self.min_size, 3)
        if self.metric != "euclidean" and self.linkage in _EUCLIDEAN_ONLY:
            raise InputError(
                f"linkage {self.linkage!r} is defined for Euclidean distances only, but metric is "
                f"{self.metric!r}. Use linkage='average' or 'complete'."
            )


@dataclass(frozen=True, eq=False)
class TestedTree:
    """The clusters that are left, the nodes that were reached, and a row for every inner node."""

    labels: np.ndarray
    splits: tuple[Split, ...]
    nodes: pd.DataFrame
    linkage: np.ndarray | None = None


def _subsample(
    sides: list[np.ndarray], n_features: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Draw from both sides in proportion, as many as time and memory allow."""
    total = sum(map(len, sides))
    limit = min(MAX_TESTED, max(50, memory_limit() // (64 * n_features)))
    if total <= limit:
        return sides
    if limit < MAX_TESTED:
        warn(
            f"For lack of memory, SigClust tested groups on at most {limit:,} samples instead of "
            f"{MAX_TESTED:,}, so it may have missed splits. Raise the memory limit."
        )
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


@dataclass(frozen=True, eq=False)
class SigClustTest:
    """SigClust between the two sides of a node, with a null estimated from that node alone."""

    matrix: Matrix
    engine: Engine
    options: TreeOptions
    seed: int
    splitter: Splitter = by_two_means
    min_size: int = SHCOptions.min_size

    def __call__(self, node: int, sides: list[np.ndarray], cutoff: float) -> Split:
        options, sizes = self.options, (len(sides[0]), len(sides[1]))
        unplaced = partial(Split, parent=-1, left=(), right=(), sizes=sizes, test=TEST_NAME)
        if sum(sizes) < self.min_size:
            return unplaced(verdict="too small")
        rng = stream(self.seed, node)
        if not options.published:
            sides = _subsample(sides, self.matrix.shape[1], rng)
        rows = np.concatenate(sides)
        tested = partial(unplaced, cutoff=cutoff, n_tested=len(rows))
        _, centred, spectrum = centre_and_estimate(
            self.matrix.subset(rows),
            options.covariance,
            self.engine,
            center=True,
            guard=True,
            published=options.published,
        )
        if not spectrum.eigenvalues.any():
            return tested(verdict="not significant", statistic=1.0, pvalue=1.0)
        with single_threaded_libraries():
            statistic = cluster_index(centred, np.arange(len(rows)) >= len(sides[0]))
        null = gaussian_null.GaussianNull.of(
            spectrum.eigenvalues, len(rows), self.splitter, int(rng.integers(2**63))
        )
        if options.published:
            indices = null.simulate(range(options.n_sim), self.engine)
        else:
            indices = _replicates_until_clear(statistic, cutoff, null, options.n_sim, self.engine)

        empirical = gaussian_null.empirical_pvalue(statistic, indices)
        normal = gaussian_null.normal_pvalue(statistic, indices)
        # The fit is too bold in the tail, so we let it decide only beyond every replicate.
        by_fit = options.published or empirical == 1 / (len(indices) + 1) > cutoff
        pvalue = normal if by_fit else empirical
        return tested(
            verdict="significant" if pvalue <= cutoff else "not significant",
            statistic=statistic,
            pvalue=pvalue,
            null_distribution=indices,
            details={
                "pvalue_empirical": empirical,
                "pvalue_normal": normal,
                "decided_by": "normal fit" if by_fit else "replicates",
                "covariance": spectrum.covariance,
            },
        )

    def walk(self, tree: Tree, *, merge: bool = True) -> TestedTree:
        """Test `tree`. Without `merge`, every node is tested and the leaves stay the clusters."""
        descend = is_significant if merge else lambda split: True
        labels, reached = walk_tree(tree, self.options.alpha, self, descend)
        return TestedTree(labels, tuple(reached.values()), self._table(tree, reached))

    def _table(self, tree: Tree, reached: dict[int, Split]) -> pd.DataFrame:
        nodes = pd.RangeIndex(tree.n_leaves, tree.root + 1, name="node")
        table = pd.DataFrame(tree.children, nodes, ["left", "right"])
        table["size"] = tree.sizes[tree.n_leaves :]
        table["verdict"] = np.where(table["size"] < self.min_size, "too small", "not tested")
        rows, adjusted = {}, {-1: 0.0}
        for place, (node, split) in enumerate(reached.items()):
            own = min(1.0, split.pvalue * self.options.alpha / split.cutoff)
            adjusted[place] = max(adjusted[split.parent], own)
            table.loc[node, "verdict"] = split.verdict
            if split.verdict != "too small":
                rows[node] = {**vars(split), **split.details, "pvalue_adjusted": adjusted[place]}
        columns = ["statistic", "pvalue", "cutoff", "pvalue_adjusted", "pvalue_empirical"]
        columns += ["pvalue_normal", "decided_by", "n_tested"]
        return table.join(pd.DataFrame(list(rows.values()), index=list(rows), columns=columns))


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


def fit_shc(matrix: Matrix, engine: Engine, options: SHCOptions, seed: int) -> TestedTree:
    """Build the tree of the samples and test it."""
    n_samples, min_size = matrix.shape[0], options.min_size
    linkage = _build_tree(matrix, options.linkage, options.metric, engine)
    if n_samples < min_size:
        warn(f"SHC tests groups of {min_size} or more, so these {n_samples} stay one cluster.")
    alike = options.metric == "euclidean" or options.published
    # The host's tasks fill its threads already; those of a GPU come one at a time.
    n_threads = 1 if engine.backend.name == "cpu" or engine.cluster else engine.n_threads
    splitter: Splitter = (
        ByLinkage(options.linkage, options.metric, n_threads) if alike else by_two_means
    )
    tree = Tree(linkage[:, :2].astype(np.int64), np.arange(n_samples))
    tested = SigClustTest(matrix, engine, options, seed, splitter, min_size).walk(tree)
    return replace(tested, linkage=linkage)


class SHC(ClusterMixin, Estimator):
    """Significance of hierarchical clustering (Kimes, Liu, Hayes and Marron 2017).

    Tests the splits of a tree from the root down, and stops below each one that fails.

    Parameters
    ----------
    alpha : float, default=0.05
        Family-wise error rate: the chance of any split within one Gaussian group.
    linkage : str, default="ward"
        A method of `scipy.cluster.hierarchy.linkage`.
    metric : str or callable, default="euclidean"
        A metric of `scipy.spatial.distance.pdist`. With "euclidean" the replicates are split by
        the same linkage. Other metrics depend on the axes, which the null does not keep, so
        their replicates are split by 2-means, which is conservative.
    covariance : {"soft", "hard", "sample"}, default="soft"
        How the eigenvalues of each node's null are estimated, as in `sigclust`.
    n_sim : int, default=1000
        Replicates at each node. Simulation stops early once a verdict is clear.
    min_size : int, default=10
        The least number of samples in a node that is tested.
    published : bool, default=False
        Follow the paper alone: the null of ``sigclust(published=True)``, all samples and all
        replicates at every node, and replicates split by the same linkage and metric. The p-value
        of the normal fit then decides, as in the authors' package.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where to compute. "auto" takes a GPU for data that is on one, or for work that gains.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, generator or None, default=None
        Seeds the replicates and the subsamples of nodes above 1,000 samples.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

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

    See Also
    --------
    sigclust : Tests one split against a Gaussian.
    audit_clusters : Tests clusters that were made elsewhere.
    discover : Finds clusters and their number, with a test that allows for choosing features.

    References
    ----------
    .. [1] P. K. Kimes, Y. Liu, D. N. Hayes and J. S. Marron (2017). Statistical significance for
       hierarchical clustering. Biometrics 73, 811-821.
    .. [2] H. Huang, Y. Liu, M. Yuan and J. S. Marron (2015). Statistical significance of clustering
       using soft thresholding. Journal of Computational and Graphical Statistics 24, 975-993.

    Examples
    --------
    >>> import numpy as np
    >>> import hdclust_gpu as hd
    >>> X = np.random.default_rng(0).normal(size=(60, 300))
    >>> X[:20, :30] += 5
    >>> np.bincount(hd.SHC(n_sim=100, random_state=0).fit_predict(X))
    array([40, 20])
    """

    def __init__(
        self,
        alpha: float = SHCOptions.alpha,
        linkage: str = SHCOptions.linkage,
        metric: Any = SHCOptions.metric,
        *,
        covariance: str = SHCOptions.covariance,
        n_sim: int = SHCOptions.n_sim,
        min_size: int = SHCOptions.min_size,
        published: bool = False,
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
        self.published = published
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: None = None) -> "SHC":
        """Build the tree of the samples of `X` and test it.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            The values to work on, already transformed.
        y : None
            Ignored.
        """
        options = self._options(SHCOptions)
        tested = fit_shc(*self._prepare(X), options, resolve_seed(self.random_state))
        self.labels_, self.nodes_, self.linkage_ = tested.labels, tested.nodes, tested.linkage
        return self
