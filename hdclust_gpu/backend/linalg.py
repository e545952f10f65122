"""Products, moments and principal components of a matrix of any size and kind."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, to_host
from hdclust_gpu.backend.kernels.products import add_transposed_product, lined_up, sparse_product
from hdclust_gpu.backend.kernels.sparse import SparseRows
from hdclust_gpu.backend.kernels.summaries import add_moments
from hdclust_gpu.backend.matrix import DenseMatrix, Matrix, Standardized, rescaled, standardize_rows
from hdclust_gpu.backend.parallel.engine import Engine
from hdclust_gpu.backend.parallel.tasks import FeatureBlock, SampleBlock, add, concatenate
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.backend.streams import stream

_DIRECT_ORDER = 1200  # Above this, a few dozen products cost less than a full decomposition.
_MAX_PASSES = 60
#: Up to these orders, an exact decomposition is as quick, and then one product of all with all.
_KRYLOV_ORDER, _GRAM_ORDER = 160, 600
_KRYLOV_WIDTH, _KRYLOV_DEPTH = 16, 6  # Enough for a component 15% above the edge of the noise.
_LABEL = "Principal components"


Blocks = Iterable[SampleBlock]


def _float_type(operand: Array) -> Any:
    return np.float32 if operand.dtype == np.float32 else np.float64


def _times(backend: Backend, blocks: Blocks, weights: Array) -> Array:
    weights = backend.asarray(weights, weights.dtype)
    return concatenate(
        sparse_product(rows, weights) if isinstance(rows, SparseRows) else rows @ weights
        for rows in (block.values for block in blocks)
    )


def times(matrix: Matrix, weights: Array, engine: Engine, label: str = "") -> Array:
    """Return X @ `weights`, samples x k, on the backend.

    With float32 weights, each value of X is rounded to float32, and so is the result: take any
    large offset or extreme scale out first, with `rescaled`. Missing values are not looked for.
    """
    (height, count), dtype = weights.shape, _float_type(weights)
    assert height == matrix.shape[1]
    weights = weights.astype(dtype, copy=False)
    weights = lined_up(weights) if matrix.sparse and engine.backend.name == "cpu" else weights
    found = engine.map_samples(_times, matrix, weights, dtype=dtype, near=True, label=label)
    return engine.backend.xp.ascontiguousarray(found[:, :count])


def _transposed_times(backend: Backend, blocks: Blocks, vectors: Array, width: int) -> Array:
    count = vectors.shape[1]
    total = backend.xp.zeros((width, count), vectors.dtype)
    for block in blocks:
        own = backend.asarray(vectors[block.samples], vectors.dtype)
        if isinstance(block.values, SparseRows):
            total = lined_up(total)
            add_transposed_product(block.values, lined_up(own), total)
        else:
            total[:, :count] += block.values.T @ own
    return total[:, :count]


def transposed_times(matrix: Matrix, vectors: Array, engine: Engine, label: str = "") -> Array:
    """Return X.T @ `vectors`, features x k, on the backend, in the precision that `times` has."""
    (height, count), dtype, width = vectors.shape, _float_type(vectors), matrix.shape[1]
    assert height == matrix.shape[0]
    return engine.map_samples(
        _transposed_times,
        matrix,
        vectors.astype(dtype, copy=False),
        width,
        join=add,
        dtype=dtype,
        result_values=width * count // 2,
        near=True,
        label=label,
    )


def _moments(
    backend: Backend, blocks: Blocks, groups: np.ndarray, origin: np.ndarray, shape: tuple
) -> Array:
    out, there = backend.xp.zeros(shape), backend.asarray(origin)
    for block in blocks:
        add_moments(block.values, backend.asarray(groups[block.samples], np.int64), there, out)
    return out


def _sums_of_powers(
    matrix: Matrix, groups: np.ndarray, origin: np.ndarray, cubes: bool, engine: Engine, label: str
) -> tuple[Array, ...]:
    """Return what `group_moments` does, on the backend."""
    assert groups.shape == matrix.shape[:1]
    backend, sizes = engine.backend, np.bincount(groups[groups >= 0], minlength=1)
    shape = 3 + cubes, len(sizes), matrix.shape[1]
    options: dict = {"join": add, "result_values": math.prod(shape), "near": True, "label": label}
    sums, squares, counts, *third = engine.map_samples(
        _moments, matrix, groups, origin, shape, **options
    )
    if not backend.xp.isfinite(sums).all():
        engine.check_finite(matrix)
    there = backend.asarray(origin)
    zeros = (backend.asarray(sizes)[:, None] - counts) * there
    with np.errstate(over="ignore", invalid="ignore"):
        return sums - zeros, squares + zeros * there, counts, *(c - zeros * there**2 for c in third)


def group_moments(
    matrix: Matrix,
    labels: np.ndarray | None,
    engine: Engine,
    *,
    origin: np.ndarray | None = None,
    cubes: bool = False,
    label: str = "",
) -> tuple[np.ndarray, ...]:
    """Return the sums, the sums of squares and the counts of non-zeros, each groups x features.

    They are float64 and on the host; with `cubes`, the sums of cubes follow. Groups are the
    `labels` from 0 (None: one group), and -1 is in none. The sums are of the values less `origin`,
    a number per feature: one near the mean keeps a variance exact at any offset.
    """
    height, width = matrix.shape
    groups = np.zeros(height, np.int64) if labels is None else np.asarray(labels, np.int64)
    origin = np.zeros(width) if origin is None else origin
    return tuple(map(to_host, _sums_of_powers(matrix, groups, origin, cubes, engine, label)))


def group_means(
    matrix: Matrix, labels: np.ndarray | None, engine: Engine, label: str = ""
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each feature's mean and deviation (divisor n), and each group's mean less that mean.

    All keep their digits at any offset, and a constant feature has a deviation of exactly 0.
    """
    height = matrix.shape[0]
    groups = np.zeros(height, np.int64) if labels is None else labels.astype(np.int64) + 1
    sizes = np.maximum(1, np.bincount(groups))[:, None]
    # Any sample lies within the root of n deviations of the mean, which is near enough.
    origin = to_host(engine.rows(matrix.subset(np.arange(1)), np.float64, finite=False))[0]
    found = _sums_of_powers(matrix, groups, origin, False, engine, label)
    sums, squares = to_host(found[0]), to_host(found[1].sum(axis=0))
    shift = sums.sum(axis=0) / height
    with np.errstate(over="ignore", invalid="ignore"):
        deviations = np.sqrt(np.maximum(squares / height - shift**2, 0.0))
    constant = (deviations == 0) & ~sums.any(axis=0)
    doubtful = ~((deviations > 1e-140) & (deviations < 1e140) | constant)
    if doubtful.any():  # The squares may have left the range of floating point.
        some = matrix.subset(features=np.flatnonzero(doubtful))
        deviations[doubtful] = engine.map_features(_deviations, some)
    return origin + shift, deviations, (sums / sizes - shift)[1:]


def _deviations(backend: Backend, block: FeatureBlock) -> Array:
    return standardize_rows(backend, block.values)[1]


def feature_moments(matrix: Matrix, engine: Engine) -> tuple[np.ndarray, np.ndarray]:
    """Return each feature's mean and deviation, as `group_means` does."""
    return group_means(matrix, None, engine, "Means and deviations")[:2]


def _gram(backend: Backend, block: FeatureBlock) -> Array:
    return block.values.T @ block.values


def _gram_times(backend: Backend, block: FeatureBlock, vectors: Array) -> Array:
    return block.values.T @ (block.values @ backend.asarray(vectors))


def _sparse_gram(sparse: Matrix, engine: Engine) -> Callable[[np.ndarray], np.ndarray]:
    """Return the product with the Gram matrix of the standardised features, which stay sparse.

    Centring the features is the same as centring the vectors, before and after.
    """
    deviations = feature_moments(sparse, engine)[1]
    scaled = rescaled(sparse, units=np.where(deviations > 0, deviations, np.inf))
    scaled = engine.resident(scaled, np.float64) if scaled.can_be_copied else scaled

    def product(vectors: np.ndarray) -> np.ndarray:
        loadings = transposed_times(scaled, vectors - vectors.mean(axis=0), engine, _LABEL)
        scores = to_host(times(scaled, loadings, engine, _LABEL))
        return scores - scores.mean(axis=0)

    return product


def _iterate(
    matrix: Matrix, count: int, engine: Engine, sparse: Matrix | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Find the Gram matrix's leading eigenpairs by LOBPCG, one pass over the data per step."""
    from scipy.sparse.linalg import lobpcg

    unit = sum(matrix.shape)  # The size of an eigenvalue of standardised noise.

    def by_features(vectors: np.ndarray) -> np.ndarray:
        return engine.sum_features(_gram_times, matrix, vectors, min_features=32, label=_LABEL)

    gram_times = by_features if sparse is None else _sparse_gram(sparse, engine)

    start = stream(0).standard_normal((matrix.shape[0], count))
    with warnings.catch_warnings():
        # Only eigenvalues that nearly tie converge slowly, and any mix of their vectors serves.
        warnings.simplefilter("ignore", UserWarning)
        squares, vectors = lobpcg(
            lambda v: gram_times(v) / unit, start, tol=1e-4, maxiter=_MAX_PASSES
        )
    order = np.argsort(-squares)
    return np.sqrt(np.maximum(squares[order], 0) * unit), vectors[:, order]


def _decompose(matrix: Matrix, count: int, engine: Engine, library: bool) -> tuple[Array, Array]:
    backend = engine.backend
    n_samples = matrix.shape[0]
    large = min(matrix.shape) > max(_DIRECT_ORDER, 5 * count)
    if large and isinstance(matrix, Standardized) and matrix.base.sparse:
        return _iterate(matrix, count, engine, matrix.base)
    if engine.holds(matrix):
        points = engine.load(matrix, "PCA").T
        if not large:
            solve = backend.truncated_svd if library else backend.left_singular_vectors
            return solve(points, count)
        matrix = DenseMatrix(points)
    if n_samples > max(_DIRECT_ORDER, 5 * count):
        return _iterate(matrix, count, engine)
    gram = engine.sum_features(_gram, matrix, min_features=n_samples, label=_LABEL)
    backend = engine.with_room(5 * gram.nbytes).backend
    squares, vectors = backend.leading_eigenvectors(backend.asarray(gram), count)
    return backend.xp.sqrt(backend.xp.maximum(squares, 0.0)), vectors


def left_singular_vectors(
    matrix: Matrix, count: int, engine: Engine, *, library: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `count` singular values and unit left vectors of standardised data.

    Those beyond the rank are left out. Each vector's largest entry is positive. With `library`,
    a GPU hands the work to cuML where it can.
    """
    with single_threaded_libraries():
        found = _decompose(matrix, min(count, *matrix.shape), engine, library)
    values, vectors = map(engine.backend.to_host, found)
    real = values > 1e-6 * values[0]
    values, vectors = values[real], vectors[:, real]
    # Rounded, so that entries of equal size and opposite sign are told apart by position.
    largest = np.abs(vectors).round(9).argmax(axis=0)
    return values, np.ascontiguousarray(vectors * np.sign(vectors[largest, np.arange(len(values))]))


def _orthonormal(backend: Backend, rows: Array) -> Array:
    """Return orthonormal float64 rows that span `rows`; those beyond their rank are 0."""
    squares, vectors = backend.eigh(rows @ rows.T)
    real = squares > 1e-12 * squares[-1]
    return (vectors * (real / backend.xp.sqrt(backend.xp.where(real, squares, 1.0)))).T @ rows


def _krylov_vectors(backend: Backend, product: Callable, order: int, count: int) -> Array:
    """Return leading eigenvectors, as rows, of the matrix by which `product` multiplies rows.

    They come from a block Krylov space (Musco and Musco 2015). That is exact to several digits
    for eigenvalues that stand out, and mixes those that nearly tie.
    """
    xp, width = backend.xp, max(_KRYLOV_WIDTH, count // 2)
    space, images = xp.zeros((0, order)), []
    rows = product(backend.asarray(stream(0).standard_normal((width, order)), np.float32))
    for _ in range(_KRYLOV_DEPTH):
        for _ in range(2):  # Once leaves too much rounding error, where the rank is low.
            rows = _orthonormal(backend, rows - rows @ space.T @ space)
        space, rows = xp.concatenate([space, rows]), product(rows.astype(np.float32))
        images.append(rows)
    small = xp.concatenate(images) @ space.T
    return backend.eigh((small + small.T) / 2)[1][:, ::-1][:, :count].T @ space


def leading_axes(backend: Backend, values: Array, count: int) -> Array:
    """Return up to `count` principal axes of a centred float32 array, as unit rows."""
    xp, count, tall = backend.xp, min(count, *values.shape), len(values) > values.shape[1]
    short = values.T if tall else values
    if len(short) <= _KRYLOV_ORDER:
        doubles = short.astype(np.float64)
        axes = backend.eigh(doubles @ doubles.T)[1][:, ::-1][:, :count].T
    elif len(short) <= _GRAM_ORDER:
        gram = short @ short.T
        axes = _krylov_vectors(backend, lambda rows: rows @ gram, len(short), count)
    else:
        axes = _krylov_vectors(backend, lambda rows: rows @ short @ short.T, len(short), count)
    axes = axes if tall else (axes.astype(np.float32) @ values).astype(np.float64)
    lengths = xp.linalg.norm(axes, axis=1, keepdims=True)
    return axes / xp.where(lengths > 1e-6 * lengths[0], lengths, np.inf)
