"""The screens as scikit-learn feature selectors.

They stand apart from their scores, which can thus be had without the second it takes to load
scikit-learn.
"""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from hdclust_gpu.backend import Engine, Matrix, Seed
from hdclust_gpu.backend.matrix.inputs import is_instance
from hdclust_gpu.estimator import Estimator
from hdclust_gpu.screening.cosci import CosciOptions, screen_cosci
from hdclust_gpu.screening.dip import DipOptions, screen_dip
from hdclust_gpu.screening.ks import KSOptions, screen_ks
from hdclust_gpu.screening.selection import Selection


def _take_columns(X: Any, columns: np.ndarray) -> Any:
    """Return some columns of `X` in a container of its own kind."""
    if is_instance(X, "pandas", "DataFrame"):
        return X.iloc[:, columns]
    if is_instance(X, "anndata", "AnnData"):
        return X[:, columns].to_memory() if X.isbacked else X[:, columns].copy()
    if hasattr(X, "tocsr"):
        return (X if X.format == "csc" else X.tocsr())[:, columns]
    if isinstance(X, np.ndarray) or not hasattr(X, "dtype"):
        X = np.asarray(X)
    return X[:, columns]


class _Selector(SelectorMixin, Estimator):
    @abstractmethod
    def _screen(self, matrix: Matrix, engine: Engine) -> Selection: ...

    def fit(self, X: Any, y: None = None) -> Self:
        """Score and select the features of `X`.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            The values to work on, already transformed.
        y : None
            Ignored.
        """
        selection = self._screen(*self._prepare(X))
        self.scores_, self.pvalues_ = selection.scores, selection.pvalues
        self.support_, self.threshold_ = selection.support, selection.threshold
        self._fitted_on_frame = is_instance(X, "pandas", "DataFrame")
        return self

    def transform(self, X: Any) -> Any:
        """Reduce `X` to the selected features.

        A sparse matrix, AnnData, CuPy array or Dask array gives one of its own kind, and so
        does a DataFrame after a fit on one. Anything else gives a NumPy array.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            Samples with the features that were fitted.
        """
        matrix, engine = self._prepare(X, reset=False)
        if matrix.in_memory:
            engine.check_finite(matrix)
        if is_instance(X, "pandas", "DataFrame") and not self._fitted_on_frame:
            X = X.to_numpy()  # Its names would contradict `get_feature_names_out`.
        return _take_columns(X, self.get_support(indices=True))

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class COSCI(_Selector):
    """Select features in which convex clustering makes a large merge (Banerjee et al. 2017).

    Parameters
    ----------
    threshold : {"empirical", "simulated", "fdr"} or float, default="empirical"
        "empirical" fits a null to the lowest scores and keeps those that stand out; with fewer
        than 20 features it warns and becomes "simulated". That is the least score which under
        1% of Gaussian features reach. "fdr" is Benjamini and Hochberg's rule on `pvalues_`.
        A number from 0 to 0.5 is the least score to keep.
    null_share : float, default=0.9
        The share of the features, at least 0.5, that the empirical rule takes for noise.
    pairs : bool, default=False
        Also score 20 directions in the plane of each two standardised features. A direction
        credits both, or one alone if its loading is at least 0.95.
    ties : {"spread", "keep"}, default="spread"
        Repeated values are spread at random between the midpoints to their neighbours, or
        start as one cluster, so that on counts a frequent value passes for a cluster. After
        spreading, a feature in which one value fills 5% of the samples must also pass
        the dip test, unless `threshold` is a number.
    fdr : float, default=0.05
        The false discovery rate of the "fdr" rule, and of that dip test under "empirical".
    candidates : sequence of int, of str or of bool, optional
        The features whose pairs are searched: positions, names or a mask. All by default.
    max_pair_values : float, default=1e10
        A search is refused if 8 x n_samples x n_pairs is larger.
    published : bool, default=False
        Follow the paper alone. Ties are then kept, whatever `ties` says; the empirical rule may
        select below the median score and is never overruled; and pairs are formed of the features
        in their own units and held to the threshold of single features. "fdr" is refused.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where to compute. "auto" takes a GPU for data that is on one, or for work that gains.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, Generator or None, default=None
        Seeds the spreading. None is a fixed seed.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

    Attributes
    ----------
    scores_ : ndarray of shape (n_features,)
        From 0 to 0.5. With `pairs`, the best score that credits the feature.
    pvalues_ : ndarray of shape (n_features,)
        The chance of such a score in Gaussian noise, allowing for the directions searched.
    support_ : ndarray of bool, shape (n_features,)
    threshold_ : float
        No selected feature scores less. Infinite if "empirical" or "fdr" selects nothing.
    pairs_ : DataFrame
        With `pairs`: those selected jointly, best first, in the columns first and second
        (positions), score, first_loading and second_loading.

    See Also
    --------
    cosci_scores : The largest merge of convex clustering, per feature.
    DipScreen : Selects features with more than one mode.
    KSScreen : Selects the features that look least normal.

    References
    ----------
    .. [1] T. Banerjee, G. Mukherjee and P. Radchenko (2017). Feature screening in large scale
       cluster analysis. Journal of Multivariate Analysis 161, 191-212.

    Examples
    --------
    >>> import numpy as np
    >>> import hdclust_gpu as hd
    >>> X = np.random.default_rng(0).normal(size=(2000, 50))
    >>> X[:1000, 7] += 5
    >>> hd.COSCI("fdr").fit(X).get_support(indices=True)
    array([7])
    """

    def __init__(
        self,
        threshold: str | float = CosciOptions.threshold,
        null_share: float = CosciOptions.null_share,
        pairs: bool = CosciOptions.pairs,
        ties: str = CosciOptions.ties,
        *,
        fdr: float = CosciOptions.fdr,
        candidates: Any = None,
        max_pair_values: float = CosciOptions.max_pair_values,
        published: bool = False,
        backend: str = "auto",
        n_jobs: int | None = -1,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> None:
        self.threshold = threshold
        self.null_share = null_share
        self.pairs = pairs
        self.ties = ties
        self.fdr = fdr
        self.candidates = candidates
        self.max_pair_values = max_pair_values
        self.published = published
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def _screen(self, matrix: Matrix, engine: Engine) -> Selection:
        selection = screen_cosci(matrix, engine, self._options(CosciOptions), self.random_state)
        self.__dict__.pop("pairs_", None)
        if self.pairs:
            self.pairs_ = selection.pairs.table()
        return selection


class KSScreen(_Selector):
    """Select the features that look least normal: the screen of IF-PCA (Jin and Wang 2016).

    Ties are left alone, so transform counts first.

    Parameters
    ----------
    threshold : "hc" or float, default="hc"
        Higher Criticism, or the least raw KS score to keep. Higher Criticism is a ranking rule,
        not a test: it keeps some features of pure noise too.
    normalize : {"mean", "median", "lower-half", None}, default="mean"
        How the scores are matched to their null, as in `IFPCA`.
    published : bool, default=False
        The defaults are the paper's. True also raises an error where Higher Criticism finds no
        threshold, instead of keeping all features.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where to compute. "auto" takes a GPU for data that is on one, or for work that gains.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

    Attributes
    ----------
    scores_ : ndarray of shape (n_features,)
        As from `ks_scores`.
    pvalues_ : ndarray of shape (n_features,)
        The Gaussian null's upper tail at each matched score.
    support_ : ndarray of bool, shape (n_features,)
    threshold_ : float
        No selected feature scores less.

    See Also
    --------
    ks_scores : The distance from a normal distribution, per feature.
    IFPCA : Screens features and makes a given number of clusters.
    COSCI : Selects features by their largest merge.
    DipScreen : Selects features with more than one mode.

    References
    ----------
    .. [1] J. Jin and W. Wang (2016). Influential features PCA for high dimensional clustering.
       Annals of Statistics 44, 2323-2359.

    Examples
    --------
    >>> import numpy as np
    >>> import hdclust_gpu as hd
    >>> X = np.random.default_rng(0).normal(size=(200, 500))
    >>> X[:60, :10] += 5
    >>> bool(hd.KSScreen().fit(X).get_support()[:10].all())
    True
    """

    def __init__(
        self,
        *,
        threshold: str | float = KSOptions.threshold,
        normalize: str | None = KSOptions.normalize,
        published: bool = False,
        backend: str = "auto",
        n_jobs: int | None = -1,
        progress: bool | str = "auto",
    ) -> None:
        self.threshold = threshold
        self.normalize = normalize
        self.published = published
        self.backend = backend
        self.n_jobs = n_jobs
        self.progress = progress

    def _screen(self, matrix: Matrix, engine: Engine) -> Selection:
        return screen_ks(matrix, engine, self._options(KSOptions))


class DipScreen(_Selector):
    """Select features with more than one mode, by the dip test at a false discovery rate.

    Parameters
    ----------
    fdr : float, default=0.05
        The level of Benjamini and Hochberg's rule. Constant features are not counted.
    ties : {"spread", "keep"}, default="spread"
        As in `dip_test`. With "keep", counts and rounded data are selected far too often.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where to compute. "auto" takes a GPU for data that is on one, or for work that gains.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, Generator or None, default=None
        Seeds the spreading. None is a fixed seed.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

    Attributes
    ----------
    scores_, pvalues_ : ndarray of shape (n_features,)
        The dips and their unadjusted p-values.
    support_ : ndarray of bool, shape (n_features,)
    threshold_ : float
        The least dip selected; infinite if none is.

    See Also
    --------
    dip_test : A test for more than one mode, per feature.
    COSCI : Selects features by their largest merge.
    KSScreen : Selects the features that look least normal.

    References
    ----------
    .. [1] J. A. Hartigan and P. M. Hartigan (1985). The dip test of unimodality. Annals of
       Statistics 13, 70-84.

    Examples
    --------
    >>> import numpy as np
    >>> import hdclust_gpu as hd
    >>> X = np.random.default_rng(0).normal(size=(1000, 50))
    >>> X[:300, 7] += 6
    >>> hd.DipScreen().fit(X).get_support(indices=True)
    array([7])
    """

    def __init__(
        self,
        fdr: float = DipOptions.fdr,
        ties: str = DipOptions.ties,
        *,
        backend: str = "auto",
        n_jobs: int | None = -1,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> None:
        self.fdr = fdr
        self.ties = ties
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def _screen(self, matrix: Matrix, engine: Engine) -> Selection:
        return screen_dip(matrix, engine, self._options(DipOptions), self.random_state)
