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
    sizes : tuple of int, default=(130, 100, 70)
        Cells in each group.
    n_features : int, default=2000
        Genes.
    n_markers : int, default=40
        Genes raised tenfold in each group. They come first, group by group.
    random_state : int, Generator or None, default=None
        Seeds the draws.

    Returns
    -------
    X : ndarray of int, shape (sum(sizes), n_features)
    groups : ndarray of shape (sum(sizes),)

    See Also
    --------
    hdclust_gpu.discover : Finds clusters and their number, with a test that allows for choosing
        features.
    make_planted : Gaussian groups that differ in a few features.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, groups = hd.datasets.make_counts(random_state=0)
    >>> X.shape
    (300, 2000)
    """
    rng = stream(resolve_seed(random_state))
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    means = rng.lognormal(0, 0.25, (len(groups), 1)) * rng.lognormal(0.7, 1, n_features)
    means[groups[:, None] == np.arange(n_features) // n_markers] *= 10
    return rng.poisson(means * rng.gamma(8, 1 / 8, means.shape)), groups
