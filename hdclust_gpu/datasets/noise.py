"""Data without clusters, of the kinds that tempt a method to find some."""

from collections.abc import Callable

import numpy as np

from hdclust_gpu.backend import Seed, resolve_seed, stream
from hdclust_gpu.errors import check_choice, check_integer

_Shape = tuple[int, int]


def _with_factors(rng: np.random.Generator, shape: _Shape, factors: np.ndarray) -> np.ndarray:
    """Return normal noise plus `factors`, which together have about as much variance again."""
    loadings = rng.standard_normal((factors.shape[1], shape[1])) / np.sqrt(factors.shape[1])
    return factors @ loadings + rng.standard_normal(shape)


def _factors(rng: np.random.Generator, shape: _Shape) -> np.ndarray:
    return _with_factors(rng, shape, rng.standard_normal((shape[0], 3)))


def _counts(rng: np.random.Generator, shape: _Shape) -> np.ndarray:
    means = rng.lognormal(0.0, 0.5, (shape[0], 1)) * rng.lognormal(0.0, 1.5, shape[1])
    return rng.poisson(means * rng.gamma(2.0, 0.5, shape)).astype(np.float64)


_KINDS: dict[str, Callable[[np.random.Generator, _Shape], np.ndarray]] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "factors": _factors,
    "unequal variances": lambda rng, shape: (
        rng.standard_normal(shape) * rng.lognormal(0.0, 1.0, shape[1])
    ),
    "t3": lambda rng, shape: rng.standard_t(3, shape),
    "log-normal": lambda rng, shape: rng.lognormal(size=shape),
    "log-normal factors": lambda rng, shape: np.exp(_factors(rng, shape) / np.sqrt(2)),
    "uniform": lambda rng, shape: rng.random(shape),
    "counts": _counts,
    "binary": lambda rng, shape: 1.0 * (rng.random(shape) < rng.uniform(0.02, 0.5, shape[1])),
    "gradient": lambda rng, shape: _with_factors(
        rng, shape, rng.uniform(-np.sqrt(3), np.sqrt(3), (shape[0], 1))
    ),
    "skewed factors": lambda rng, shape: _with_factors(
        rng, shape, rng.exponential(size=(shape[0], 3))
    ),
}
NOISE_KINDS = tuple(_KINDS)


def make_noise(
    kind: str = "gaussian",
    n_samples: int = 100,
    n_features: int = 2000,
    *,
    random_state: Seed = None,
) -> np.ndarray:
    """Generate samples that all come from one population.

    Parameters
    ----------
    kind : str
        "gaussian", "t3" (Student's t, 3 degrees of freedom), "log-normal", "uniform" and
        "binary" have independent features. "unequal variances" is Gaussian with log-normal
        scales. "factors" is Gaussian with three common factors, "log-normal factors" its
        exponential, and "skewed factors" has three exponential ones. "gradient" has one uniform
        factor. "counts" is negative binomial, with log-normal depths and feature means.
    n_samples, n_features : int
        The size of the matrix.
    random_state : int, Generator or None
        Seeds the draws.

    Returns
    -------
    ndarray of shape (n_samples, n_features)

    See Also
    --------
    make_planted : The same noise, with groups in it.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> hd.datasets.make_noise("counts", 50, 300, random_state=0).shape
    (50, 300)
    """
    check_choice("kind", kind, NOISE_KINDS)
    check_integer("n_samples", n_samples, 1)
    check_integer("n_features", n_features, 1)
    return _KINDS[kind](stream(resolve_seed(random_state)), (n_samples, n_features))


CONTINUA = ("ring", "arc", "branch", "waves")


def make_continuum(
    kind: str, n_samples: int, n_features: int, *, counts: bool = False, random_state: Seed = None
) -> np.ndarray:
    """Generate samples along a bent path without a gap, under unit noise or as counts.

    A "ring", an "arc" of 216 degrees and a "branch" of three arms are spread over all features.
    In "waves", each feature rises and falls at its own place along the path.
    """
    check_choice("kind", kind, CONTINUA)
    rng = stream(resolve_seed(random_state))
    along = rng.random((n_samples, 1))
    if kind == "waves":
        means = 2 * np.exp(-(((along - rng.random(n_features)) / 0.15) ** 2))
    else:
        angles = 2 * np.pi * along * (1.0 if kind == "ring" else 0.6)
        arms = 2 * along * np.eye(3)[rng.integers(3, size=n_samples)]
        path = arms if kind == "branch" else np.hstack([np.cos(angles), np.sin(angles)])
        means = path @ rng.normal(0, 0.7, (path.shape[1], n_features))
    if not counts:
        return means + rng.standard_normal(means.shape)
    levels = rng.lognormal(0, 0.3, (n_samples, 1)) * rng.lognormal(-0.5, 1, n_features)
    return rng.poisson(np.exp(means) * levels * rng.gamma(4, 0.25, means.shape))
