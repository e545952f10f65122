"""The scikit-learn face of SCAMP."""

from dataclasses import fields
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin

from hdclust_gpu.backend import Seed
from hdclust_gpu.clustering.scamp.clusters import Settings, scamp_clusters
from hdclust_gpu.estimator import Estimator


class SCAMP(ClusterMixin, Estimator):
    """Find clusters, their number, and a name for each, such as "CD4 highest, CD8 lowest".

    Selective Clustering Annotated using Modes of Projections (Greene, Finak and Gottardo) cuts
    one multimodal feature at a time until groups are unimodal in every other feature. It
    suits many samples with a few tens of features whose groups separate along the axes.

    Parameters
    ----------
    alpha : float, default=0.25
        Level of the dip test that calls a feature multimodal. Use about 0.01 with hundreds of
        features.
    min_cluster_size : int, default=25
        Fewest samples in a candidate cluster; at least 10. The vote may leave smaller ones.
    gamma : float, default=4
        Each iteration moves each value by normal noise of ``1 / gamma`` local gaps.
    n_iter : int, default=20
        Iterations, each of which gives every sample one vote for a name.
    n_candidates : int, optional
        Leaves that each random search collects. The default is 50 per feature.
    vote : {"max", "runoff"}, default="max"
        "max" takes a sample's commonest name. "runoff" averages its leading names where none
        has a majority, and labels it -1 where none has a fifth of the votes.
    search : {"random", "exhaustive"}, default="random"
        "exhaustive" grows every tree, which is possible for a few features only.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where whole features are sorted and tested. Trees always grow on the CPU.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, Generator or None, default=None
        Seeds the noise and the search.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Clusters from 0 by falling size; -1 is uncertain.
    n_clusters_ : int
    cluster_names_ : ndarray of str, shape (n_clusters_,)
        Made from the columns of a DataFrame, or else from x0, x1, ...
    confidence_ : ndarray of shape (n_samples,)
        The share of iterations that gave the sample its commonest name. It measures
        agreement on the whole name, so it can be low where membership is clear.
    levels_ : ndarray of shape (n_clusters_, n_features_in_)
        The names as numbers, from 0 (lowest) to 1 (highest); NaN where a name omits a feature.
    boundaries_ : dict of str to ndarray
        For each feature in a name, the values that part its levels, in the units of `X`.
    doubtful_share_ : float
        The share of samples that are uncertain or in clusters below `min_cluster_size`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when `X` has string column names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> model = SCAMP(n_iter=100, random_state=0).fit(load_iris(as_frame=True).data)
    >>> sorted(model.cluster_names_)[2]
    'petal length (cm) lowest, petal width (cm) lowest'
    """

    def __init__(
        self,
        alpha: float = 0.25,
        min_cluster_size: int = 25,
        gamma: float = 4,
        n_iter: int = 20,
        n_candidates: int | None = None,
        vote: str = "max",
        *,
        search: str = "random",
        backend: str = "auto",
        n_jobs: int | None = -1,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> None:
        self.alpha = alpha
        self.min_cluster_size = min_cluster_size
        self.gamma = gamma
        self.n_iter = n_iter
        self.n_candidates = n_candidates
        self.vote = vote
        self.search = search
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster `X`, of shape (n_samples, n_features). `y` is ignored."""
        settings = Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})
        matrix, engine = self._prepare(X)
        found = scamp_clusters(matrix, engine, settings, self.random_state)
        self.labels_ = found.labels
        self.n_clusters_ = len(found.names)
        self.cluster_names_ = np.array(found.names, dtype=object)
        self.confidence_ = found.confidence
        self.levels_ = found.levels
        self.boundaries_ = {
            name: cuts
            for name, cuts in zip(found.features, found.boundaries, strict=True)
            if len(cuts)
        }
        self.doubtful_share_ = found.doubtful_share
        return self
