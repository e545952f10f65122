"""The designs of the two papers on screening, in which a few features carry clusters.

They are section 4 of COSCI (Banerjee et al. 2017) and section 3 of IF-PCA (Jin and Wang 2016).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdclust_gpu.backend import Seed, resolve_seed, stream
from hdclust_gpu.errors import InputError, check_choice, check_integer, check_number

#: The name of a method of NumPy's generator, then its arguments.
_Law = tuple
#: The share and the law of each component.
_Mixture = list[tuple[float, _Law]]


def _two_normals(mean: tuple[float, float], correlation: float) -> _Law:
    return "multivariate_normal", mean, [[1, correlation], [correlation, 1]]


#: X1, X2, ... of Experiment IV. The second argument of a normal is its standard deviation.
_SIGNALS: list[_Mixture] = [
    [(0.5, ("beta", 4, 6)), (0.5, ("beta", 7, 3))],
    [(0.5, ("lognormal", 0.2, 0.35)), (0.5, ("normal", 4, 0.5))],
    [(0.5, ("laplace", 3, 1.5)), (0.5, ("laplace", 5, 1.5))],
    [
        (0.25, _two_normals((0, 0), -0.85)),
        (0.25, _two_normals((0, -4), 0.85)),
        (0.25, _two_normals((4, 0), 0.85)),
        (0.25, _two_normals((4, -4), -0.85)),
    ],
    [(0.3, ("normal", -2.5, 1)), (0.3, ("normal", 0, 1)), (0.4, ("normal", 2.5, 1))],
    # The paper prints 1 for the first deviation; its tables were made with 1.5.
    [(0.5, ("normal", -1.1, 1.5)), (0.5, ("normal", 1.1, 1))],
    [(0.3, ("laplace", -3, 1)), (0.35, ("laplace", 0, 1)), (0.35, ("laplace", 3, 1))],
    [(0.3, ("beta", 8, 2)), (0.35, ("beta", 5, 5)), (0.35, ("beta", 2, 8))],
]
_JOINT: _Mixture = [(0.5, _two_normals((0.9, -0.9), 0.9)), (0.5, _two_normals((-0.9, 0.9), 0.9))]
_NORMAL, _T5 = ("standard_normal",), ("standard_t", 5)
_EXPONENTIAL, _CAUCHY = ("standard_exponential",), ("standard_cauchy",)

#: The paper's number of features, the signals, and the shares of the kinds of noise.
_EXPERIMENTS: dict[str, tuple[int, list[_Mixture], _Mixture]] = {
    "I": (50, _SIGNALS[:4], [(1, _NORMAL)]),
    "II": (100, _SIGNALS[:5], [(0.5, _NORMAL), (0.5, _T5)]),
    "III": (5000, _SIGNALS[:6], [(0.3, _NORMAL), (0.3, _T5), (0.4, _EXPONENTIAL)]),
    # The paper gives the 28% to the Cauchy; its tables were made with these shares.
    "IV": (25_000, _SIGNALS, [(0.24, _NORMAL), (0.24, _T5), (0.24, _CAUCHY), (0.28, _EXPONENTIAL)]),
    "V": (25, [_JOINT, *_SIGNALS[:2]], [(1, _NORMAL)]),
}


def _parts(mixture: _Mixture, total: int) -> list[tuple[int, int, _Law]]:
    """Divide `total` places among the components; return the start, stop and law of each."""
    stops = np.rint(total * np.cumsum([share for share, _ in mixture])).astype(int).tolist()
    return list(zip([0, *stops], stops, (law for _, law in mixture), strict=False))


def _draw(rng: np.random.Generator, law: _Law, size: int) -> np.ndarray:
    method: Callable[..., np.ndarray] = getattr(rng, law[0])
    return method(*law[1:], size=size)


def make_cosci_experiment(
    experiment: str = "I",
    n_samples: int = 1000,
    *,
    n_features: int | None = None,
    random_state: Seed = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Generate a few multimodal features among unimodal noise, as in the COSCI paper.

    Each signal has clusters of its own, so the truth is a set of features and not a labelling.

    Parameters
    ----------
    experiment : {"I", "II", "III", "IV", "V"}, default="I"
        These have 5, 6, 7, 9 and 4 signals. The noise is Gaussian in I and V; II adds Student's
        t, III the exponential and IV the Cauchy. In V the first two features are bimodal only
        jointly.
    n_samples : int, default=1000
        The paper has 200, 1000 and 2500, and 2000 in V.
    n_features : int, optional
        By default the paper's: 50, 100, 5000, 25,000 and 25.
    random_state : int, Generator or None, default=None
        Seeds the draws.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
    informative : ndarray of bool, shape (n_features,)
        The signals, which come first.

    See Also
    --------
    hdclust_gpu.COSCI : Selects features by their largest merge.
    make_rare_weak : Classes that differ weakly in rare features.

    References
    ----------
    .. [1] T. Banerjee, G. Mukherjee and P. Radchenko (2017). Feature screening in large scale
       cluster analysis. Journal of Multivariate Analysis 161, 191-212.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, informative = hd.datasets.make_cosci_experiment("I", 200, random_state=0)
    >>> X.shape, int(informative.sum())
    ((200, 50), 5)
    """
    check_choice("experiment", experiment, _EXPERIMENTS)
    check_integer("n_samples", n_samples, 1)
    default_features, mixtures, noise = _EXPERIMENTS[experiment]
    rng = stream(resolve_seed(random_state))
    columns = []
    for mixture in mixtures:
        draws = [_draw(rng, law, stop - start) for start, stop, law in _parts(mixture, n_samples)]
        columns.append(rng.permutation(np.concatenate(draws)))
    signals = np.column_stack(columns).T
    n_features = default_features if n_features is None else n_features
    check_integer("n_features", n_features, len(signals))

    features = np.empty((n_features, n_samples))
    features[: len(signals)] = signals
    for start, stop, law in _parts(noise, n_features - len(signals)):
        for row in features[len(signals) :][start:stop]:
            row[:] = _draw(rng, law, n_samples)
    return features.T, np.arange(n_features) < len(signals)


def _check_shares(name: str, given: Sequence[float]) -> np.ndarray:
    shares = np.asarray(given, dtype=float)
    if shares.ndim != 1 or not (shares >= 0).all() or abs(shares.sum() - 1) > 1e-6:
        raise InputError(f"{name} must be probabilities that add up to 1, but it is {given!r}.")
    return shares / shares.sum()


def _draw_positive(name: str, law: Any, size: tuple, rng: np.random.Generator) -> np.ndarray:
    if not hasattr(law, "rvs"):
        check_number(f"{name}, unless it is a SciPy distribution,", law, 0, np.inf)
        return np.full(size, float(law))
    if law.support()[0] < 0:
        raise InputError(f"{name} must be a distribution of positive numbers. Truncate it at 0.")
    return law.rvs(size=size, random_state=rng)


@dataclass(frozen=True)
class RareWeakDesign:
    """The parameters of `make_rare_weak`, and the draw of all but the noise."""

    n_samples: int
    n_features: int
    sparsity: float
    strength: float
    class_shares: Sequence[float]
    sign_shares: Sequence[float] = (0.5, 0, 0.5)
    magnitudes: Any = 1.0
    deviations: Any = 1.0

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the labels, the classes' contrasts (K x p) and the deviations of the noise."""
        check_number("sparsity", self.sparsity, 0, 1, closed=True)
        check_number("strength", self.strength, 0, np.inf)
        shares = _check_shares("class_shares", self.class_shares)
        if len(shares) < 2 or not shares.all():
            raise InputError("class_shares must give at least 2 classes, each a share above 0.")
        if len(sign_shares := _check_shares("sign_shares", self.sign_shares)) != 3:
            raise InputError("sign_shares must give three probabilities: of -1, of 0 and of 1.")

        labels = rng.choice(len(shares), self.n_samples, p=shares)
        useful = rng.random(self.n_features) < self.n_features**-self.sparsity
        size = len(shares) - 1, int(useful.sum())
        powers = 72 * np.pi * 2 * self.strength * np.log(self.n_features) / self.n_samples
        powers *= _draw_positive("magnitudes", self.magnitudes, size, rng)
        contrasts = np.zeros((len(shares), self.n_features))
        contrasts[:-1, useful] = powers ** (1 / 6) * rng.choice([-1, 0, 1], size, p=sign_shares)
        contrasts[-1] = -(shares[:-1] @ contrasts[:-1]) / shares[-1]
        deviations = _draw_positive("deviations", self.deviations, (self.n_features,), rng)
        return labels, contrasts, deviations


def make_rare_weak(
    n_samples: int = 577,
    n_features: int = 40_000,
    sparsity: float = 0.7,
    strength: float = 0.65,
    *,
    class_shares: Sequence[float] = (1 / 3, 2 / 3),
    sign_shares: Sequence[float] = (0.5, 0, 0.5),
    magnitudes: Any = 1.0,
    deviations: Any = 1.0,
    random_state: Seed = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Generate Gaussian classes that differ weakly in rare features, as in the IF-PCA paper.

    Parameters
    ----------
    n_samples : int, default=577
        The paper's n.
    n_features : int, default=40000
        The paper's p.
    sparsity : float, default=0.7
        From 0 to 1. A feature is useful with probability ``p ** -sparsity``.
    strength : float, default=0.65
        The paper's r. In a useful feature, each class but the last is moved by a sign times
        ``(144 pi r h log(p) / n) ** (1 / 6)``; the last class balances the others.
    class_shares : sequence of float, default=(1/3, 2/3)
        The probability of each class.
    sign_shares : sequence of 3 floats, default=(0.5, 0, 0.5)
        The probabilities of the signs -1, 0 and 1.
    magnitudes : float or frozen SciPy distribution, default=1.0
        The law of h.
    deviations : float or frozen SciPy distribution, default=1.0
        The law of each feature's standard deviation within a class.
    random_state : int, Generator or None, default=None
        Seeds the draws.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
    labels : ndarray of shape (n_samples,)
    informative : ndarray of bool, shape (n_features,)

    See Also
    --------
    hdclust_gpu.IFPCA : Screens features and makes a given number of clusters.
    make_cosci_experiment : Multimodal features among noise.

    References
    ----------
    .. [1] J. Jin and W. Wang (2016). Influential features PCA for high dimensional clustering.
       Annals of Statistics 44, 2323-2359.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, labels, informative = hd.datasets.make_rare_weak(50, 1000, random_state=0)
    >>> X.shape
    (50, 1000)
    """
    check_integer("n_samples", n_samples, 1)
    check_integer("n_features", n_features, 2)
    rng = stream(resolve_seed(random_state))
    labels, contrasts, scales = RareWeakDesign(
        n_samples, n_features, sparsity, strength, class_shares, sign_shares, magnitudes, deviations
    ).draw(rng)
    informative = np.count_nonzero(contrasts, axis=0) > 0
    X = rng.standard_normal((n_samples, n_features))
    X *= scales
    X += rng.standard_normal(n_features)
    X[:, informative] += contrasts[:, informative][labels]
    return X, labels, informative
