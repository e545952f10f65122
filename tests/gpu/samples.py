"""Small data with clear groups, and the forms in which a user may pass it."""

import numpy as np
from scipy import sparse


def planted(n, n_noise, n_groups=2, n_markers=4):
    """Groups far apart in the first features; then noise with zeros and ties, and a constant."""
    rng = np.random.default_rng(n)
    classes = np.arange(n) % n_groups
    means = 9.0 * ((classes[:, None] + np.arange(n_markers)) % n_groups)
    noise = rng.normal(size=(n, n_noise))
    noise[:, 0] = rng.poisson(2.0, n)
    noise[:, 1] *= rng.random(n) < 0.7
    # Exact in float32, which is how the device input comes.
    X = np.c_[rng.normal(means), noise, np.full(n, 3.0)].astype(np.float32)
    return X.astype(np.float64), classes


WIDE, CLASSES = planted(40, 45)
TALL = planted(120, 2, n_groups=3, n_markers=3)[0]
SPARSE = TALL * (np.random.default_rng(0).random(TALL.shape) < 0.3)
_SCATTERED = np.random.default_rng(0).integers(-100, 300, (20, 13)) / 8
NOISY = np.vstack([planted(60, 2, n_markers=10)[0], _SCATTERED])


FORMS = {
    "host": lambda gpu, X: X,
    "sparse": lambda gpu, X: sparse.csr_array(X),
    "device": lambda gpu, X: gpu.asarray(X.T, np.float32).T,
}
