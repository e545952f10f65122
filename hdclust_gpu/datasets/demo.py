"""The data of `hdclust demo`."""

import numpy as np

from hdclust_gpu.backend import Seed, resolve_seed, stream


def make_counts(
    sizes: tuple[int, ...] = (130, 100, 70),
    n_features: int = 2000,
    n_markers: int = 40,
    *,
    random_state: Seed = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Generate counts like those of single cells, in which few genes tell the groups apart.

    Counts are negative binomial, with a level per gene and a depth per cell.

    Parameters
    ----------
    sizes : tuple of int
        Cells in each group.
    n_features : int
    n_markers : int
        Genes raised tenfold in each group. They come first, group by group.
    random_state : int, generator or None

    Returns
    -------
    X : ndarray of int, shape (sum(sizes), n_features)
    groups : ndarray of shape (sum(sizes),)
    """
    rng = stream(resolve_seed(random_state))
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    means = rng.lognormal(0, 0.25, (len(groups), 1)) * rng.lognormal(0.7, 1, n_features)
    means[groups[:, None] == np.arange(n_features) // n_markers] *= 10
    return rng.poisson(means * rng.gamma(8, 1 / 8, means.shape)), groups
