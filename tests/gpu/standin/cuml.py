"""Stands in for cuML, over scikit-learn, with the arguments that releases 26.6 and 26.10 share.

Signatures and refusals follow cuml/cluster/kmeans.pyx and cuml/decomposition/tsvd.pyx.
"""

import numpy as np
from sklearn import cluster

from tests.gpu.standin.array import device_values, ndarray, wrap

__version__ = "26.10.00"


def _checked_input(model, X, least=1):
    assert model.output_type == "cupy", "Otherwise a global setting decides the output's type"
    assert not ndarray.ledger.queued, "cuML does not wait for the caller's stream"
    values = device_values(X)
    if values.ndim != 2 or min(values.shape) < least or not np.isfinite(values).all():
        raise ValueError(f"{type(model).__name__} refuses this array of shape {values.shape}")
    assert values.dtype.kind == "f", "Integers would become float32"
    ndarray.ledger.waits += 1
    ndarray.ledger.cuml_fits.append(type(model).__name__)
    return values


class KMeans:
    def __init__(
        self,
        *,
        n_clusters=8,
        max_iter=300,
        tol=1e-4,
        random_state=None,
        init="scalable-k-means++",
        n_init="auto",
        output_type=None,
    ):
        assert init in ("scalable-k-means++", "k-means++", "random")
        assert random_state is None or (type(random_state) is int and 0 <= random_state < 2**32)
        assert tol > 0
        self.output_type, self.tol = output_type, tol
        # Another seed, since cuML's starts are not scikit-learn's.
        seed = None if random_state is None else random_state ^ 0x5EED
        self._model = cluster.KMeans(
            n_clusters, max_iter=max_iter, n_init=n_init, random_state=seed
        )

    def fit_predict(self, X):
        values = _checked_input(self, X)
        # cuML's tolerance is absolute; scikit-learn multiplies it by the mean variance.
        self._model.tol = self.tol / (values.var(axis=0).mean() or 1.0)
        return wrap(self._model.fit_predict(values).astype(np.int32))


class TruncatedSVD:
    def __init__(self, *, algorithm="full", n_components=1, output_type=None):
        assert algorithm in ("auto", "full", "jacobi")
        self.n_components, self.output_type = n_components, output_type

    def fit_transform(self, X):
        values = _checked_input(self, X, least=2)
        if self.n_components > values.shape[1]:
            raise ValueError("`n_components` must be <= than the number of features in X")
        products = wrap(values.T @ values)  # On the device, however many columns there are.
        vectors = np.linalg.eigh(device_values(products))[1][:, ::-1][:, : self.n_components]
        return wrap(np.asfortranarray(values @ vectors), keep_order=True)
