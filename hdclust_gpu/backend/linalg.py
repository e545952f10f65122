"""Leading singular vectors of a matrix of any size."""

import warnings

import numpy as np

from hdclust_gpu.backend.base import Array, Backend
from hdclust_gpu.backend.matrix import DenseMatrix, Matrix
from hdclust_gpu.backend.parallel.engine import Engine
from hdclust_gpu.backend.parallel.tasks import FeatureBlock
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.backend.streams import stream

_DIRECT_ORDER = 1200  # Above this, a few dozen products cost less than a full decomposition.
_MAX_PASSES = 60
_LABEL = "Principal components"


def _gram(backend: Backend, block: FeatureBlock) -> Array:
    return block.values.T @ block.values


def _gram_times(backend: Backend, block: FeatureBlock, vectors: Array) -> Array:
    return block.values.T @ (block.values @ backend.asarray(vectors))


def _iterate(matrix: Matrix, count: int, engine: Engine) -> tuple[np.ndarray, np.ndarray]:
    """Find the Gram matrix's leading eigenpairs by LOBPCG, one pass over the data per step."""
    from scipy.sparse.linalg import lobpcg

    unit = sum(matrix.shape)  # The size of an eigenvalue of standardised noise.

    def product(vectors: np.ndarray) -> np.ndarray:
        return (
            engine.sum_features(_gram_times, matrix, vectors, min_features=32, label=_LABEL) / unit
        )

    start = stream(0).standard_normal((matrix.shape[0], count))
    with warnings.catch_warnings():
        # Only eigenvalues that nearly tie converge slowly, and any mix of their vectors serves.
        warnings.simplefilter("ignore", UserWarning)
        squares, vectors = lobpcg(product, start, tol=1e-4, maxiter=_MAX_PASSES)
    order = np.argsort(-squares)
    return np.sqrt(np.maximum(squares[order], 0) * unit), vectors[:, order]


def _decompose(matrix: Matrix, count: int, engine: Engine) -> tuple[Array, Array]:
    backend = engine.backend
    n_samples = matrix.shape[0]
    if engine.holds(matrix):
        points = engine.load(matrix, "PCA").T
        if min(matrix.shape) <= max(_DIRECT_ORDER, 5 * count):
            return backend.left_singular_vectors(points, count)
        matrix = DenseMatrix(points)
    if n_samples > max(_DIRECT_ORDER, 5 * count):
        return _iterate(matrix, count, engine)
    gram = engine.sum_features(_gram, matrix, min_features=n_samples, label=_LABEL)
    backend = engine.with_room(5 * gram.nbytes).backend
    squares, vectors = backend.leading_eigenvectors(backend.asarray(gram), count)
    return backend.xp.sqrt(backend.xp.maximum(squares, 0.0)), vectors


def left_singular_vectors(
    matrix: Matrix, count: int, engine: Engine
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `count` singular values and unit left vectors of standardised data.

    Those beyond the rank are left out. Each vector's largest entry is positive.
    """
    with single_threaded_libraries():
        found = _decompose(matrix, min(count, *matrix.shape), engine)
    values, vectors = map(engine.backend.to_host, found)
    real = values > 1e-6 * values[0]
    values, vectors = values[real], vectors[:, real]
    # Rounded, so that entries of equal size and opposite sign are told apart by position.
    largest = np.abs(vectors).round(9).argmax(axis=0)
    return values, np.ascontiguousarray(vectors * np.sign(vectors[largest, np.arange(len(values))]))
