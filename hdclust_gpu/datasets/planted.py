"""Groups planted in noise."""

from collections.abc import Sequence

import numpy as np

from hdclust_gpu.backend import Seed, resolve_seed, stream
from hdclust_gpu.datasets.noise import make_noise
from hdclust_gpu.errors import InputError, check_integer


def make_planted(
    sizes: Sequence[int] = (50, 50),
    n_features: int = 2000,
    n_markers: int = 20,
    shift: float = 3.0,
    *,
    noise: str = "gaussian",
    random_state: Seed = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Generate groups that differ in a few features among many.

    Every group but the first has its own markers: group 1 the first `n_markers` features,
    group 2 the next, and so on. The samples are shuffled.

    Parameters
    ----------
    sizes : sequence of int
        Samples in each group.
    n_features, n_markers : int
        The number of all features, and of each group's markers.
    shift : float
        What is added to a group's markers. With "counts" noise, the log of the factor by which
        their counts grow.
    noise : str
        A kind of `make_noise`.
    random_state : int, Generator or None
        Seeds the draws.

    Returns
    -------
    X : ndarray of shape (sum(sizes), n_features)
    labels : ndarray of shape (sum(sizes),)

    See Also
    --------
    make_noise : The noise alone.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> hd.datasets.make_planted((60, 30, 10), 500, random_state=0)[0].shape
    (100, 500)
    """
    for size in sizes:
        check_integer("Each of sizes", size, 1)
    check_integer("n_markers", n_markers, 0)
    rng = stream(resolve_seed(random_state))
    X = make_noise(noise, sum(sizes), n_features, random_state=rng)
    if (len(sizes) - 1) * n_markers > n_features:
        raise InputError(
            f"{len(sizes)} groups need {(len(sizes) - 1) * n_markers} markers, but there are "
            f"{n_features} features. Lower n_markers or raise n_features."
        )
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    for group in range(1, len(sizes)):
        block = labels == group, slice((group - 1) * n_markers, group * n_markers)
        if noise == "counts":
            X[block] = rng.poisson((X[block] + 0.5) * np.exp(shift))
        else:
            X[block] += shift
    return X, labels


def make_batched(
    sizes: Sequence[Sequence[int]], n_features: int = 600, *, random_state: Seed = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return counts, and each cell's type and batch. `sizes` has a row of types for each batch.

    A type raises 30 genes of its own fivefold; a batch changes every gene by about a half.
    """
    rng, table = stream(resolve_seed(random_state)), np.array(sizes)
    batches, types = np.divmod(
        rng.permutation(np.repeat(np.arange(table.size), table.ravel())), table.shape[1]
    )
    means = rng.lognormal(0, 0.25, (len(types), 1)) * rng.lognormal(0.5, 1, n_features)
    means *= rng.lognormal(0, 0.4, (len(table), n_features))[batches]
    means[types[:, None] == np.arange(n_features) // 30] *= 5
    return rng.poisson(means * rng.gamma(5, 0.2, means.shape)), types, batches
