"""SPC and ISSPC as scikit-learn estimators."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin

from hdclust_gpu.backend import Seed, resolve_seed
from hdclust_gpu.clustering.spc.fit import TightClusters, fit_isspc, fit_spc
from hdclust_gpu.clustering.spc.isspc import ISSPCOptions, SPCOptions
from hdclust_gpu.estimator import Estimator


class _PathEstimator(ClusterMixin, Estimator):
    def _keep(self, clustering: TightClusters) -> Self:
        self._model = clustering.model
        self.labels_ = clustering.labels
        self.noise_ = clustering.noise
        self.n_clusters_ = clustering.n_clusters
        self.means_ = clustering.model.moments.means
        self.variances_ = clustering.model.moments.variances
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Label samples by the likelihood ratio of the fitted clusters to the background.

        On the fitted samples the result can differ from `labels_`, because the estimates
        are the final ones.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            Samples with the features that were fitted.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            -1 is noise, unless `assign_noise` is set.
        """
        matrix, engine = self._prepare(X, reset=False)
        return self._model.predict(matrix, engine)


class SPC(_PathEstimator):
    """Solution path clustering: tight clusters, their number, and noise.

    Each sample starts as its own centre, and a concave penalty of rising strength fuses the
    centres. The solution of highest penalised likelihood is kept. Time grows with the square
    of the samples, so use `ISSPC` above about 10,000. The order of samples does not matter.

    Parameters
    ----------
    omega : float, default=0.1
        The share of samples that have a neighbour in reach at the start of the path.
    noise_size : int, default=3
        Clusters of at most this size are noise (the paper's n0).
    min_tight_features : int, optional
        In how many features a cluster must vary less than all the data does (eta).
        By default half of those that vary.
    fdr : float, default=0.01
        The false discovery rate of that test (beta).
    standardize : bool, default=False
        Measure distances in each feature's standard deviations.
    assign_noise : bool, default=False
        Give each noise sample the label of the nearest cluster mean.
    published : bool, default=False
        Choose as the second paper does: the first solution with the most clusters, less those that
        fail the test of variances. That finds the cores of clusters only. Extreme samples are not
        set aside, and rounded data gets no floor under its variances.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where samples are assigned. The path is always computed on one CPU thread.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : None, default=None
        Accepted for uniformity. The labels do not depend on it.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Clusters from 0 by falling size; -1 is noise.
    noise_ : ndarray of bool
        The samples found to be noise, also after `assign_noise`.
    n_clusters_ : int
        May be 0.
    means_, variances_ : ndarray of shape (n_clusters, n_features)
        In the units of `X`, and without the noise.
    path_ : SolutionPath
        Every solution: `labels`, `n_fused`, `penalties`, `concavities`, `scores` and `chosen`.

    See Also
    --------
    ISSPC : Tight clusters and noise, in many samples.
    SCAMP : Finds and names clusters by cutting single features.

    References
    ----------
    .. [1] Y. Marchetti and Q. Zhou (2014). Solution path clustering with adaptive concave penalty.
       arXiv:1404.6289.
    .. [2] Y. Marchetti and Q. Zhou (2016). Iterative subsampling in solution path clustering of
       noisy big data. Statistics and Its Interface 9, 415-431.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, truth = hd.datasets.make_noisy_clusters(1000, random_state=0)
    >>> hd.SPC().fit(X).n_clusters_
    10
    """

    def __init__(
        self,
        *,
        omega: float = SPCOptions.omega,
        noise_size: int = SPCOptions.noise_size,
        min_tight_features: int | None = None,
        fdr: float = SPCOptions.fdr,
        standardize: bool = SPCOptions.standardize,
        assign_noise: bool = SPCOptions.assign_noise,
        published: bool = False,
        backend: str = "auto",
        n_jobs: int | None = -1,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> None:
        self.omega = omega
        self.noise_size = noise_size
        self.min_tight_features = min_tight_features
        self.fdr = fdr
        self.standardize = standardize
        self.assign_noise = assign_noise
        self.published = published
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: None = None) -> Self:
        """Compute the path of `X` and choose a solution.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            The values to work on, already transformed.
        y : None
            Ignored.
        """
        options = self._options(SPCOptions)
        clustering = fit_spc(*self._prepare(X), options)
        self.path_ = clustering.path
        return self._keep(clustering)


class ISSPC(_PathEstimator):
    """Iterative subsampling SPC (Marchetti and Zhou): tight clusters in many noisy samples.

    Each round runs `SPC` on a subsample of the noise so far, keeps the clusters that are
    tighter than the data, and assigns the other samples by a likelihood ratio.

    Parameters
    ----------
    subsample_size : int, optional
        Samples per round (the paper's nu); about ten should come from the smallest cluster. By
        default 2 sqrt(n_samples). With `refine` that is at least 200, and doubles up to 1,000 when
        a round finds nothing new while most samples are still noise.
    omega : float, default=0.1
        As in `SPC`, for the first round. Later rounds use 0.1.
    noise_size : int, default=3
        Clusters of at most this size are noise (n0).
    min_tight_features : int, optional
        In how many features a cluster must vary less than all the data does (eta).
        By default half of those that vary.
    fdr : float, default=0.01
        The false discovery rate of that test (beta).
    threshold : float, default=1.0
        The likelihood ratio that a sample needs to join a cluster (c).
    trim : float, default=0.0
        The share of each feature's values, half at either end, that the estimates of the
        sequential assignment leave out (alpha). At most 0.5.
    refine : bool, default=True
        Regrow, split and merge the clusters after each round, and drop those that independent
        features would explain. None of that is in the paper.
    covariance : {"diagonal", "full"}, default="diagonal"
        "full" ends with passes that model correlation within clusters. Needs `refine`.
    standardize : bool, default=False
        Measure distances in each feature's standard deviations.
    assign_noise : bool, default=False
        Give each noise sample the label of the nearest cluster mean.
    published : bool, default=False
        Run the paper's Algorithm 1 alone: no refining, whatever `refine` says; samples assigned one
        at a time instead of in blocks; no extreme sample set aside; no floor for rounded data; and
        no limit on the rounds. With `trim` this is slow.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where samples are assigned.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, Generator or None, default=None
        Seeds the subsamples and the order of assignment.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Clusters from 0 by falling size; -1 is noise.
    noise_ : ndarray of bool
        The samples found to be noise, also after `assign_noise`.
    n_clusters_ : int
        May be 0.
    means_, variances_ : ndarray of shape (n_clusters, n_features)
        In the units of `X`, untrimmed and without the noise.

    See Also
    --------
    SPC : Tight clusters and noise, from a whole path of solutions.
    SCAMP : Finds and names clusters by cutting single features.

    References
    ----------
    .. [1] Y. Marchetti and Q. Zhou (2016). Iterative subsampling in solution path clustering of
       noisy big data. Statistics and Its Interface 9, 415-431.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, truth = hd.datasets.make_noisy_clusters(10_000, noise=0.5, random_state=0)
    >>> hd.ISSPC(random_state=0).fit(X).n_clusters_
    10
    """

    def __init__(
        self,
        *,
        subsample_size: int | None = None,
        omega: float = ISSPCOptions.omega,
        noise_size: int = ISSPCOptions.noise_size,
        min_tight_features: int | None = None,
        fdr: float = ISSPCOptions.fdr,
        threshold: float = ISSPCOptions.threshold,
        trim: float = ISSPCOptions.trim,
        refine: bool = ISSPCOptions.refine,
        covariance: str = ISSPCOptions.covariance,
        standardize: bool = ISSPCOptions.standardize,
        assign_noise: bool = ISSPCOptions.assign_noise,
        published: bool = False,
        backend: str = "auto",
        n_jobs: int | None = -1,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> None:
        self.subsample_size = subsample_size
        self.omega = omega
        self.noise_size = noise_size
        self.min_tight_features = min_tight_features
        self.fdr = fdr
        self.threshold = threshold
        self.trim = trim
        self.refine = refine
        self.covariance = covariance
        self.standardize = standardize
        self.assign_noise = assign_noise
        self.published = published
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: None = None) -> Self:
        """Find the clusters of `X`.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            The values to work on, already transformed.
        y : None
            Ignored.
        """
        options, seed = self._options(ISSPCOptions), resolve_seed(self.random_state)
        return self._keep(fit_isspc(*self._prepare(X), options, seed))
