"""Time and peak memory of the selectors on a large sparse matrix: python -m bench.sparse_screening.

Each fit has a process of its own, whose peak includes the interpreter and the matrix.
"""

import multiprocessing
import resource
import sys
import time
import warnings

import numpy as np
from scipy import sparse

import hdclust_gpu as hd
from bench.common import print_table

N_SAMPLES, N_FEATURES, DENSITY = 100_000, 20_000, 0.005
LIMIT_MB = 2048
FITS = [
    ("COSCI", {}),
    ("KSScreen", {}),
    ("DipScreen", {}),
    ("COSCI", {"ties": "keep"}),
]


def sparse_counts() -> sparse.csr_array:
    rng = np.random.default_rng(0)
    size = round(N_SAMPLES * N_FEATURES * DENSITY)
    places = tuple(rng.integers(n, size=size, dtype=np.int32) for n in (N_SAMPLES, N_FEATURES))
    return sparse.csr_array((1.0 + rng.poisson(1, size), places), (N_SAMPLES, N_FEATURES))


def measure(name: str, options: dict) -> list[str]:
    warnings.simplefilter("ignore", hd.HdclustWarning)
    X = sparse_counts()
    selector = getattr(hd, name)(**options)
    label = repr(selector)
    selector.set_params(backend="cpu").fit(X[:, :50])  # Compiles the kernels.
    wall, processor = time.perf_counter(), time.process_time()
    selected = selector.fit_transform(X)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    assert sparse.issparse(selected)
    unit = 2**20 if sys.platform == "darwin" else 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    figures = f"{wall:.1f}", f"{processor:.1f}", f"{peak:.0f}", str(LIMIT_MB)
    return [f"`{label}`", *figures, str(selected.shape[1])]


def main() -> None:
    print(f"{N_SAMPLES:,} x {N_FEATURES:,} counts of pure noise, {DENSITY:.1%} of them stored\n")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table(
            ["Selector", "Seconds", "CPU seconds", "Peak (MB)", "Limit (MB)", "Selected"],
            (pool.apply(measure, fit) for fit in FITS),
        )


if __name__ == "__main__":
    main()
