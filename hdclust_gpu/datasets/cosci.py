"""The five simulation experiments of the COSCI paper (Banerjee et al. 2017, section 4)."""

from collections.abc import Callable

import numpy as np

from hdclust_gpu.backend import Seed, resolve_seed, stream
from hdclust_gpu.errors import check_choice, check_integer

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
    experiment : {"I", "II", "III", "IV", "V"}
        These have 5, 6, 7, 9 and 4 signals. The noise is Gaussian in I and V; II adds Student's
        t, III the exponential and IV the Cauchy. In V the first two features are bimodal only
        jointly.
    n_samples : int
        The paper has 200, 1000 and 2500, and 2000 in V.
    n_features : int, optional
        By default the paper's: 50, 100, 5000, 25,000 and 25.
    random_state : int, Generator or None

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
    informative : ndarray of bool, shape (n_features,)
        The signals, which come first.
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
