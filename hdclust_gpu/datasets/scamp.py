"""The separated mixtures of the SCAMP paper (Greene, Finak and Gottardo, appendix A.2)."""

from collections.abc import Sequence

import numpy as np

from hdclust_gpu.backend import Seed, resolve_seed, stream
from hdclust_gpu.errors import InputError, check_integer

_BLOCK = 20  # Features in each mixture, and in the noise.
#: Component sizes of the first and the second mixture, by their number.
_SIZES = {
    10: (
        [1000, 500, 250, 250, 250, 250, 125, 125, 125, 125],
        [250, 125, 250, 125, 125, 250, 500, 125, 250, 1000],
    ),
    30: (
        [10000, 5000, 2500, 2500, *[1250] * 4, *[500] * 4, *[250] * 8, *[100] * 10],
        [
            *(250, 100, 250, 100, 100, 250, 500, 100, 100, 100, 1250, 250, 500, 100, 250),
            *(1250, 100, 500, 5000, 250, 10000, 2500, 250, 1250, 100, 100, 500, 2500, 1250, 250),
        ],
    ),
}
_MAPS = (lambda x: np.sqrt(np.abs(x)), np.exp, np.square, np.positive)


def _component(rng: np.random.Generator, size: int, mean: np.ndarray, heavy: bool) -> np.ndarray:
    """A normal, or a t with 5 degrees of freedom, on random axes of variance 1 to 3."""
    axes = np.linalg.qr(rng.standard_normal((_BLOCK, _BLOCK)))[0]
    X = rng.standard_normal((size, _BLOCK)) * np.sqrt(rng.uniform(1, 3, _BLOCK)) @ axes.T
    return mean + (X / np.sqrt(rng.chisquare(5, (size, 1)) / 5) if heavy else X)


def _mixture(
    rng: np.random.Generator,
    n: int,
    shares: Sequence[int],
    means: Sequence[int],
    heavy: bool,
    transform: bool,
) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.diff(np.cumsum([0, *shares]) * n // sum(shares))
    parts = [
        _component(rng, size, rng.choice(means, _BLOCK), heavy and place % 2 == 1)
        for place, size in enumerate(sizes)
    ]
    if transform:
        parts = [_MAPS[place % len(_MAPS)](part) for place, part in enumerate(parts)]
    return np.vstack(parts), np.repeat(np.arange(len(sizes)), sizes)


def make_scamp_mixture(
    n_samples: int = 3000,
    n_components: int = 10,
    *,
    second_mixture: bool = False,
    three_levels: bool = False,
    noise: bool = False,
    transform: bool = False,
    heavy_tails: bool = False,
    random_state: Seed = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw clusters whose means are 0 or 6 in each of 20 features.

    The paper's three scenarios are ``(3000, 10)``, ``(30_000, 10)`` and ``(30_000, 30)``, each
    with the 32 settings of the five switches. It bounds variances by 3; here the eigenvalues of
    each covariance are uniform from 1 to 3, on random axes.

    Parameters
    ----------
    n_samples : int, default=3000
        At least 300. Components keep the paper's shares.
    n_components : {10, 30}, default=10
        Components of each mixture.
    second_mixture : bool, default=False
        Add 20 features from another mixture. Clusters are then pairs of components: 17 or 56.
    three_levels : bool, default=False
        Give the second mixture means of 0, 3 or 6.
    noise : bool, default=False
        Add 20 features from one t distribution with 5 degrees of freedom.
    transform : bool, default=False
        Take the components in turn through ``sqrt(abs(x))``, ``exp(x)``, ``x**2`` and ``x``.
    heavy_tails : bool, default=False
        Make every other component a t with 5 degrees of freedom.
    random_state : int, Generator or None, default=None

    Returns
    -------
    X : ndarray of shape (n_samples, 20, 40 or 60)
    labels : ndarray of shape (n_samples,)
    """
    check_integer("n_samples", n_samples, 300)
    if n_components not in _SIZES:
        raise InputError(f"n_components must be 10 or 30, but it is {n_components!r}.")
    rng, (first, second) = stream(resolve_seed(random_state)), _SIZES[n_components]
    X, labels = _mixture(rng, n_samples, first, (0, 6), heavy_tails, transform)
    blocks = [X]
    if second_mixture:
        means = (0, 3, 6) if three_levels else (0, 6)
        X, others = _mixture(rng, n_samples, second, means, heavy_tails, transform)
        blocks.append(X)
        labels = np.unique(labels * n_components + others, return_inverse=True)[1]
    if noise:
        blocks.append(_component(rng, n_samples, np.full(_BLOCK, 2.5), heavy=True))
    return np.hstack(blocks), labels
