"""Speed of preprocessing and of the sparse products: python -m bench.speed_matrices"""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from bench.common import Ratio, best_times, print_ratios
from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.backend.linalg import group_moments, times, transposed_times
from hdclust_gpu.pipeline.data import as_data
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.settings import Settings


def counts(rng: np.random.Generator) -> sparse.csr_array:
    """Return 50,000 cells x 16,791 genes, with about 37 million stored values."""
    cells = sparse.csr_array(rng.poisson(rng.lognormal(-4.3, 1.7, 16_791), (1000, 16_791)))
    return sparse.vstack([cells.astype(np.float32)] * 50, format="csr")


def normalise_with_scipy(X: sparse.csr_array) -> sparse.csr_array:
    """Leave out rare genes, scale each cell and take logarithms, checking nothing."""
    kept = X[:, np.bincount(X.indices, minlength=X.shape[1]) >= 20]
    totals = kept.sum(axis=1)
    kept.data *= np.repeat(np.median(totals) / totals, np.diff(kept.indptr))
    np.log1p(kept.data, out=kept.data)
    return kept


def ratios() -> Iterator[Ratio]:
    rng, engine = np.random.default_rng(0), open_engine("cpu", 1, False)
    X = counts(rng)

    def preprocess() -> None:
        with warnings.catch_warnings(action="ignore"):  # The cells are repeated.
            matrix = prepare(as_data(X), Settings(0), engine).matrix
        group_moments(matrix, None, engine)

    yield Ratio(
        "Preprocessing 50,000 sparse cells, and each gene's moments",
        "filtering, scaling and logging in SciPy",
        *best_times(preprocess, partial(normalise_with_scipy, X), repeats=3),
    )

    genes = X[:, np.sort(np.argsort(-X.sum(axis=0))[:2000])]
    matrix = as_matrix(genes)
    for count in (32, 64):
        weights, vectors = (rng.random((n, count), np.float32) for n in genes.shape[::-1])
        pairs = {
            "X @ W": (partial(times, matrix, weights, engine), partial(genes.dot, weights)),
            "X.T @ U": (
                partial(transposed_times, matrix, vectors, engine),
                partial(genes.T.dot, vectors),
            ),
        }
        for name, calls in pairs.items():
            work = f"Sparse `{name}`, 50,000 x 2,000, {count} columns"
            yield Ratio(work, "SciPy's product", *best_times(*calls, repeats=3))


if __name__ == "__main__":
    print_ratios(ratios())
