"""The designs of the two papers on many clusters in a few tens of features.

They are appendix A.2 of SCAMP (Greene, Finak and Gottardo) and section 3 of ISSPC (Marchetti and
Zhou 2016), with the two scores of the latter.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hdclust_gpu.backend import Seed, resolve_seed, stream
from hdclust_gpu.backend.kernels.assignment import CHUNK_ROWS, weighted_distances
from hdclust_gpu.errors import InputError, check_choice, check_integer, check_number
from hdclust_gpu.labels import adjusted_rand, adjusted_rand_of_table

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
        Seeds the draws.

    Returns
    -------
    X : ndarray of shape (n_samples, 20, 40 or 60)
    labels : ndarray of shape (n_samples,)

    See Also
    --------
    hdclust_gpu.SCAMP : Finds and names clusters by cutting single features.
    make_noisy_clusters : Tight clusters among noise.

    References
    ----------
    .. [1] E. Greene, G. Finak and R. Gottardo (2018). Selective clustering annotated using modes of
       projections. arXiv:1807.10328.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, labels = hd.datasets.make_scamp_mixture(noise=True, random_state=0)
    >>> X.shape, len(set(labels))
    ((3000, 40), 10)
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


_N_CLUSTERS = 10
_CORRELATED_SHARES = (0.3, 0.2, 0.1, 0.1) + (0.05,) * 6
_CORRELATIONS = (0.5,) * 4 + (0.3,) * 6
_CLOSE_DISTANCE = 6


def _fill_with_noise(
    X: np.ndarray,
    rows: np.ndarray,
    centres: np.ndarray,
    squared_radii: np.ndarray,
    rng: np.random.Generator,
) -> None:
    while len(rows):
        drawn = rng.uniform(-5, 5, (CHUNK_ROWS, X.shape[1]))
        squares = weighted_distances(drawn, np.arange(CHUNK_ROWS), centres, np.ones_like(centres))
        outside = drawn[(squares > squared_radii[:, None]).all(axis=0)][: len(rows)]
        if not len(outside):
            raise InputError(
                "The clusters leave no room for noise between them. Lower spread or noise, "
                "or raise n_features."
            )
        X[rows[: len(outside)]], rows = outside, rows[len(outside) :]


def make_noisy_clusters(
    n_samples: int = 10_000,
    n_features: int = 20,
    *,
    noise: float = 0.5,
    design: str = "spherical",
    spread: float = 1.0,
    random_state: Seed = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw ten Gaussian clusters among uniform noise, in random order.

    Centres are uniform on [-4, 4] in each feature. Noise is uniform on [-5, 5], but never
    as near to a centre as that cluster's furthest member. The paper gives neither its
    centres nor its spread, so those are this package's.

    Parameters
    ----------
    n_samples : int, default=10000
        Samples, noise included.
    n_features : int, default=20
        Features, all of which carry the clusters.
    noise : float, default=0.5
        The share of noise samples.
    design : {"spherical", "correlated", "close"}, default="spherical"
        "spherical" has equal clusters of independent features. "correlated" has shares of
        0.3, 0.2, 0.1 and 0.1 with correlation 0.5, and six of 0.05 with 0.3. "close", which
        is not in the paper, has five spherical pairs six standard deviations apart.
    spread : float, default=1.0
        The standard deviation of each feature within a cluster.
    random_state : int, Generator or None, default=None
        Seeds the draws.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
    labels : ndarray of shape (n_samples,)
        -1 is noise.

    See Also
    --------
    hdclust_gpu.ISSPC : Tight clusters and noise, in many samples.
    ari_c : Agreement among the samples that were clustered.
    ari_n : Agreement on what is noise.

    References
    ----------
    .. [1] Y. Marchetti and Q. Zhou (2016). Iterative subsampling in solution path clustering of
       noisy big data. Statistics and Its Interface 9, 415-431.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, labels = hd.datasets.make_noisy_clusters(1000, noise=0.3, random_state=0)
    >>> int((labels == -1).sum())
    300
    """
    check_integer("n_samples", n_samples, 1)
    check_integer("n_features", n_features, 1)
    check_number("noise", noise, 0, 1, closed=True)
    check_choice("design", design, ("spherical", "correlated", "close"))
    check_number("spread", spread, 0, math.inf)
    rng = stream(resolve_seed(random_state))
    centres = rng.uniform(-4, 4, (_N_CLUSTERS, n_features))
    if design == "close":
        steps = rng.normal(size=(_N_CLUSTERS // 2, n_features))
        steps *= _CLOSE_DISTANCE * spread / np.linalg.norm(steps, axis=1, keepdims=True)
        centres[_N_CLUSTERS // 2 :] = centres[: _N_CLUSTERS // 2] + steps
    shares = _CORRELATED_SHARES if design == "correlated" else (0.1,) * _N_CLUSTERS
    ends = np.rint(np.cumsum(shares) * round(n_samples * (1 - noise))).astype(np.int64)
    *members, noise_rows = np.split(rng.permutation(n_samples), ends)

    X, labels = np.empty((n_samples, n_features)), np.full(n_samples, -1)
    squared_radii = np.zeros(_N_CLUSTERS)
    for cluster, rows in enumerate(members):
        deviations = rng.normal(scale=spread, size=(len(rows), n_features))
        if design == "correlated":
            correlation = _CORRELATIONS[cluster]
            deviations *= math.sqrt(1 - correlation)
            deviations += rng.normal(scale=spread * math.sqrt(correlation), size=(len(rows), 1))
        X[rows], labels[rows] = centres[cluster] + deviations, cluster
        squared_radii[cluster] = (deviations**2).sum(axis=1).max(initial=0)
    _fill_with_noise(X, noise_rows, centres, squared_radii, rng)
    return X, labels


def _check_labels(truth: Any, labels: Any) -> tuple[np.ndarray, np.ndarray]:
    truth, labels = np.asarray(truth), np.asarray(labels)
    if truth.ndim != 1 or truth.shape != labels.shape:
        raise InputError(
            "truth and labels must be vectors of one length, but their shapes are "
            f"{truth.shape} and {labels.shape}."
        )
    for vector in truth, labels:
        if vector.dtype.kind not in "iuf" or (vector != np.floor(vector)).any():
            raise InputError("truth and labels must be whole numbers, with -1 for noise.")
    return np.maximum(truth.astype(np.int64), -1), labels


def ari_c(truth: Any, labels: Any) -> float:
    """Return the adjusted Rand index over the samples that were put in a cluster.

    True noise is one more class. Missed clusters cost nothing, so read it with `ari_n`.

    Parameters
    ----------
    truth : array-like of int
        The true classes. Negative values are noise.
    labels : array-like of int
        The clusters that were found. Negative values are noise.

    Returns
    -------
    float
        1 is perfect; 0 if no cluster was found.

    See Also
    --------
    ari_n : Agreement on what is noise.

    References
    ----------
    .. [1] Y. Marchetti and Q. Zhou (2016). Iterative subsampling in solution path clustering of
       noisy big data. Statistics and Its Interface 9, 415-431.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> hd.datasets.ari_c([0, 0, 1, 1, 1], [1, 1, 0, 0, -1])
    1.0
    """
    truth, labels = _check_labels(truth, labels)
    found = labels >= 0
    return adjusted_rand(truth[found], labels[found]) if found.any() else 0.0


def ari_n(truth: Any, labels: Any) -> float:
    """Return the adjusted Rand index of clustered against noise, which falls as members are lost.

    Noise that was put in a cluster is left out: `ari_c` counts it. The score needs true noise.

    Parameters
    ----------
    truth : array-like of int
        The true classes. Negative values are noise.
    labels : array-like of int
        The clusters that were found. Negative values are noise.

    Returns
    -------
    float
        1 is perfect; 0 if no cluster was found.

    See Also
    --------
    ari_c : Agreement among the samples that were clustered.

    References
    ----------
    .. [1] Y. Marchetti and Q. Zhou (2016). Iterative subsampling in solution path clustering of
       noisy big data. Statistics and Its Interface 9, 415-431.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> hd.datasets.ari_n([0, 0, 1, -1, -1], [0, 0, 0, -1, -1])
    1.0
    """
    truth, labels = _check_labels(truth, labels)
    member, found = truth >= 0, labels >= 0
    table = [[(member & found).sum(), 0], [(member & ~found).sum(), (~member & ~found).sum()]]
    return adjusted_rand_of_table(np.array(table)) if found.any() else 0.0
