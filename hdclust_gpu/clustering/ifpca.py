"""IF-PCA: cluster on the leading components of the features that look least normal.

Table 3 of Jin and Wang (2016). Steps 1 to 3 are in screening/ks.py; here are step 4 and the
variants of section 1.5. The truncation of step PCA-1 serves the paper's proofs only, and is left
out as in its own results. Ours are `predict` and the use of other screens.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import ClusterMixin, clone

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix, Seed, resolve_seed
from hdclust_gpu.backend.linalg import left_singular_vectors
from hdclust_gpu.backend.matrix import Standardized, standardize_rows
from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError, check_choice, check_cluster_count, check_integer, warn
from hdclust_gpu.estimator import Estimator
from hdclust_gpu.labels import number_by_size
from hdclust_gpu.screening.ks import KSOptions, score_ks, select_by_ks
from hdclust_gpu.screening.selection import SECONDS_PER_VALUE, Selection

_KMEANS_STARTS = 30  # As in the paper.


@dataclass(frozen=True)
class IFPCAOptions(KSOptions):
    """The options of `IFPCA`, checked."""

    n_clusters: int = 2
    clusterer: str = "pca"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("n_clusters", self.n_clusters, 1)
        check_choice("clusterer", self.clusterer, ("pca", "kmeans", "hierarchical"))


@dataclass(frozen=True, eq=False)
class Partition:
    """Labels, and the first K - 1 unit left singular vectors of the selected features."""

    labels: np.ndarray
    embedding: np.ndarray
    singular_values: np.ndarray
    selection: Selection


def _complete_linkage(points: np.ndarray, n_clusters: int) -> np.ndarray:
    from scipy.cluster.hierarchy import fcluster, linkage

    return fcluster(linkage(points, "complete"), n_clusters, "maxclust")


def _usable(selection: Selection, published: bool) -> Selection:
    """Keep the selected features that vary; or all that vary, with a warning, if there are none."""
    varying = selection.scores > 0
    if (selection.support & varying).any() or not varying.any():
        return replace(selection, support=selection.support & varying)
    if published:
        raise InputError("No feature passed the screen. Lower the threshold, or drop published.")
    warn("No feature passed the screen, so all are used. Lower the threshold to select some.")
    return replace(selection, support=varying, threshold=np.inf, rule="all")


def fit_ifpca(
    matrix: Matrix,
    engine: Engine,
    options: IFPCAOptions,
    seed: int,
    selection: Selection | None = None,
) -> Partition:
    """Screen the features, unless another screen's `selection` is given, and cluster on them."""
    n_samples, n_clusters, clusterer = matrix.shape[0], options.n_clusters, options.clusterer
    check_cluster_count(n_clusters, n_samples)
    if clusterer == "hierarchical":
        what = f"Complete linkage of {n_samples:,} samples"
        require_memory(8 * n_samples**2, what, "Use clusterer='pca'.")
    engine = engine.for_job(matrix, SECONDS_PER_VALUE["KS"] * matrix.n_stored)
    selection = selection or select_by_ks(score_ks(matrix, engine), n_samples, options)
    selection = _usable(selection, options.published)
    standardized = Standardized(matrix.subset(features=np.flatnonzero(selection.support)))
    n_features = standardized.shape[1]
    values, embedding = np.empty(0), np.empty((n_samples, 0))
    if n_features:
        values, embedding = left_singular_vectors(
            standardized, max(1, n_clusters - 1), engine, library=True
        )

    if n_clusters == 1 or not len(values):
        labels = np.zeros(n_samples, dtype=np.int64)
    elif clusterer == "hierarchical":
        labels = _complete_linkage(engine.dense(standardized, "Linkage"), n_clusters)
    else:
        engine = engine.with_room(
            32 * n_samples * (n_clusters if clusterer == "pca" else n_features)
        )
        backend = engine.backend
        points = embedding if clusterer == "pca" else engine.load(standardized, "k-means").T
        labels = backend.kmeans(backend.asarray(points), n_clusters, _KMEANS_STARTS, seed)
    labels = number_by_size(labels)
    if labels.max() + 1 < n_clusters:
        warn(
            f"The selected features tell only {labels.max() + 1} group(s) of samples apart, "
            f"so there are fewer than the {n_clusters} clusters asked for."
        )
    return Partition(labels, embedding, values, selection)


def _loadings(backend: Backend, block: FeatureBlock, weights: Array) -> tuple[Array, Array, Array]:
    means, deviations = standardize_rows(backend, block.values)
    return means, deviations, block.values @ backend.asarray(weights)


def _project(backend: Backend, block: FeatureBlock, means: np.ndarray, axes: np.ndarray) -> Array:
    centred = block.values - backend.asarray(means[block.features, None])
    return centred.T @ backend.asarray(axes[block.features])


class IFPCA(ClusterMixin, Estimator):
    """Influential features PCA (Jin and Wang 2016).

    Ranks features by their KS score, keeps the top ones, and clusters on those.

    Parameters
    ----------
    n_clusters : int, default=2
        The number of clusters to make.
    normalize : {"mean", "median", "lower-half", None}, default="mean"
        How the scores are matched to their null before Higher Criticism: by mean and standard
        deviation, by median and MAD, by the mean and deviation of the lower half, or not at all.
    threshold : "hc" or float, default="hc"
        Higher Criticism, or the least raw KS score to keep.
    clusterer : {"pca", "kmeans", "hierarchical"}, default="pca"
        k-means on the first `n_clusters - 1` left singular vectors of the standardised selected
        features; or k-means or complete linkage on those features themselves.
    screen : feature selector, optional
        Replaces the KS step, for example ``COSCI()``. A clone is fitted.
    published : bool, default=False
        The defaults are the paper's. True also refuses `screen`, and raises an error where the
        screen finds no threshold or no feature, instead of using all features.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where to compute. "auto" takes a GPU for data that is on one, or for work that gains.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, Generator or None, default=None
        Seeds the 30 starts of k-means.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Clusters, numbered from 0 by falling size.
    support_ : ndarray of bool, shape (n_features,)
        The features used. Constant ones never are.
    scores_ : ndarray of shape (n_features,)
        KS scores.
    embedding_ : ndarray of shape (n_samples, n_clusters - 1)
        Unit left singular vectors; fewer if the selected features have a lower rank.
    screen_ : feature selector or None
        The fitted clone of `screen`.

    See Also
    --------
    KSScreen : Selects the features that look least normal.
    discover : Finds clusters and their number, with a test that allows for choosing features.
    audit_clusters : Tests clusters that were made elsewhere.

    References
    ----------
    .. [1] J. Jin and W. Wang (2016). Influential features PCA for high dimensional clustering.
       Annals of Statistics 44, 2323-2359.

    Examples
    --------
    >>> import numpy as np
    >>> import hdclust_gpu as hd
    >>> X = np.random.default_rng(0).normal(size=(60, 300))
    >>> X[:20, :30] += 5
    >>> np.bincount(hd.IFPCA(2, random_state=0).fit_predict(X))
    array([40, 20])
    """

    def __init__(
        self,
        n_clusters: int = IFPCAOptions.n_clusters,
        normalize: str | None = IFPCAOptions.normalize,
        threshold: str | float = IFPCAOptions.threshold,
        clusterer: str = IFPCAOptions.clusterer,
        screen: Any = None,
        *,
        published: bool = False,
        backend: str = "auto",
        n_jobs: int | None = -1,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.normalize = normalize
        self.threshold = threshold
        self.clusterer = clusterer
        self.screen = screen
        self.published = published
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: None = None) -> "IFPCA":
        """Select features of `X` and cluster its samples.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            The values to work on, already transformed.
        y : None
            Ignored.
        """
        options = self._options(IFPCAOptions)
        matrix, engine = self._prepare(X)
        selection, self.screen_ = None, None
        if self.screen is not None:
            if not hasattr(self.screen, "get_support"):
                raise InputError(
                    f"screen must be a feature selector such as COSCI(), but it is {self.screen!r}."
                )
            if self.published:
                raise InputError("The paper screens by the KS score. Drop screen or published.")
            self.screen_, scores = clone(self.screen).fit(X), score_ks(matrix, engine)
            selection = Selection(
                scores, np.ones_like(scores), self.screen_.get_support(), 0, "fixed"
            )
        found = fit_ifpca(matrix, engine, options, resolve_seed(self.random_state), selection)
        self.scores_, self.support_ = found.selection.scores, found.selection.support
        self.labels_, self.embedding_ = found.labels, found.embedding
        self._learn_centres(matrix.subset(features=np.flatnonzero(self.support_)), found, engine)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Give each sample the cluster whose mean is nearest, in the space that was clustered.

        After complete linkage this can differ from `labels_` on the samples fitted.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            Samples with the features that were fitted.
        """
        matrix, engine = self._prepare(X, reset=False)
        engine.check_finite(matrix)
        if len(self._offsets) == 1:
            return np.zeros(matrix.shape[0], dtype=np.int64)
        selected = matrix.subset(features=np.flatnonzero(self.support_))
        products = engine.sum_features(_project, selected, self._means, self._axes, min_features=32)
        return (products - self._offsets).argmax(axis=1)

    def _learn_centres(self, selected: Matrix, found: Partition, engine: Engine) -> None:
        """Store the linear rule of `predict`: the nearest centre c has the most x.c - |c|^2 / 2."""
        sizes = np.bincount(found.labels)
        self._offsets = np.zeros(1)
        if len(sizes) == 1:
            return
        weights = np.eye(len(sizes))[found.labels] / sizes
        centres = found.embedding.T @ weights
        if self.clusterer == "pca":
            weights = (found.embedding / found.singular_values**2) @ centres
        self._means, deviations, axes = engine.map_features(_loadings, selected, weights)
        self._offsets = ((centres if self.clusterer == "pca" else axes) ** 2).sum(axis=0) / 2
        self._axes = axes / deviations[:, None]
