"""`HDClust`: the default method as a scikit-learn estimator."""

from typing import Any

import numpy as np
from sklearn.base import ClusterMixin

from hdclust_gpu.backend import Seed
from hdclust_gpu.backend.linalg import feature_moments
from hdclust_gpu.errors import check_choice, warn
from hdclust_gpu.estimator import Estimator
from hdclust_gpu.pipeline.discover import discover
from hdclust_gpu.pipeline.result import Result
from hdclust_gpu.pipeline.settings import DEFAULT_ALPHA, LEAST_SAMPLES, TRANSFORMS, Settings


class HDClust(ClusterMixin, Estimator):
    """Find clusters that a valley separates, and label new samples with them.

    This is `discover` with its default method, in the form of a scikit-learn clusterer.

    Parameters
    ----------
    n_clusters : int, optional
        If given, so many clusters are made and each boundary between them is tested.
    alpha : float, default=0.05
        The accepted chance of splitting a group that is one cluster.
    preprocess : str, default="auto"
        The `transform` of `discover`. Use "none" after a step that has prepared the values.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where the work runs.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, generator or None, default=None
        One seed gives one answer.
    progress : "auto" or bool, default="auto"
        Whether long work shows a bar.

    Attributes
    ----------
    labels_, subclusters_ : ndarray of shape (n_samples,)
        Clusters, and the finer groups nested in them, numbered from 0 by falling size.
    result_ : Result or None
        With the tests, the markers, `cut` and `save`. None if there was nothing to cluster.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    See Also
    --------
    discover : Also takes batches, known classes and missing values.
    Result.predict : Also takes a subset of the features, and tests the boundaries in new samples.

    References
    ----------
    Kimes, Liu, Hayes and Marron (2017). Statistical significance for hierarchical clustering.
    Biometrics 73, 811-821.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((50, 40, 30), 500, 30, random_state=0)
    >>> model = hd.HDClust(random_state=0).fit(X)
    >>> bool((model.predict(X[:5]) == model.labels_[:5]).all())
    True
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        alpha: float = DEFAULT_ALPHA,
        preprocess: str = "auto",
        *,
        backend: str = "auto",
        n_jobs: int | None = -1,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.alpha = alpha
        self.preprocess = preprocess
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    @property
    def _machine(self) -> dict[str, Any]:
        return {"backend": self.backend, "n_jobs": self.n_jobs, "progress": self.progress}

    def fit(self, X: Any, y: None = None) -> "HDClust":
        """Cluster the samples of `X`.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            Finite values.
        y : None
            Ignored.
        """
        check_choice("preprocess", self.preprocess, TRANSFORMS)
        Settings(0, n_clusters=self.n_clusters, alpha=self.alpha)
        matrix, engine = self._prepare(X)
        varies, n_samples = feature_moments(matrix, engine)[1].any(), matrix.shape[0]
        self.result_: Result | None = None
        if n_samples < LEAST_SAMPLES or not varies:
            warn("There are too few samples that differ to cluster, so all get the label 0.")
            self.labels_, self.subclusters_ = np.zeros((2, n_samples), np.int64)
            return self
        options: dict[str, Any] = self._machine
        options.update(transform=self.preprocess, random_state=self.random_state)
        self.result_ = discover(X, self.n_clusters, alpha=self.alpha, **options)
        self.labels_ = self.result_.labels.copy()
        self.subclusters_ = self.result_.subclusters.copy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return each new sample's cluster, or -1 if it is unlike all.

        Thirty or more samples are taken for one batch, and inform each other's labels.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            Finite values of the same features, as raw as those of `fit`.
        """
        matrix, engine = self._prepare(X, reset=False)
        engine.check_finite(matrix)
        if self.result_ is None:
            return np.zeros(matrix.shape[0], np.int64)
        return self.result_.predict(X, **self._machine).labels.copy()
