"""k-means and SVD by cuML. Each function returns None where cuML cannot serve."""

import functools
import importlib.util
import sys
from typing import Any

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.cuda.probe import describe_error
from hdclust_gpu.errors import warn

#: Parts of cuML index a matrix with 32-bit integers.
_MAX_VALUES = 2**31 - 1
#: cuML stops when the cost falls by less than this share, or the centres' squared shift is below
#: it. Its default of 1e-4 can stop on a plateau that scikit-learn's rule crosses.
_TOLERANCE = 1e-7


def import_cuml() -> Any:
    """Return cuML, or None if it is not installed. A broken installation raises."""
    if "cuml" in sys.modules:
        return sys.modules["cuml"]
    if importlib.util.find_spec("cuml") is None:
        return None
    import cupy

    # The import hands CuPy's allocations to RMM, which by default has no pool and ignores
    # CuPy's memory limit. cuML needs only pointers, so the user's allocator is put back.
    allocator = cupy.cuda.get_allocator()
    try:
        import cuml
    finally:
        if cupy.cuda.get_allocator() is not allocator:
            cupy.cuda.set_allocator(allocator)
    return cuml


def _warn_of(error: Exception) -> None:
    warn(
        f"cuML failed ({describe_error(error)}), so the work goes on without it. "
        "Run hdclust doctor to check the installation."
    )


@functools.cache
def _usable_cuml() -> Any:
    """Import cuML, which takes seconds, when it is first needed, and warn of a failure once."""
    try:
        return import_cuml()
    except Exception as error:
        _warn_of(error)
        return None


def _run(estimator: str, method: str, points: Array, **options: Any) -> Array | None:
    import cupy

    if points.size > _MAX_VALUES or (cuml := _usable_cuml()) is None:
        return None
    # cuML works on a stream of its own, and would not wait for the writes to `points`.
    cupy.cuda.get_current_stream().synchronize()
    for _ in range(2):
        try:
            model = getattr(cuml, estimator)(output_type="cupy", **options)
            return getattr(model, method)(points)
        except MemoryError:
            pass
        except Exception as error:  # cuML only saves time, so no fault of its own ends a run.
            _warn_of(error)
            return None
        # cuML's workspace does not come from CuPy's pool, which may hold all that is free.
        cupy.get_default_memory_pool().free_all_blocks()
    return None


def kmeans(points: Array, n_clusters: int, n_init: int, seed: int) -> Array | None:
    """Return the device labels of the best of `n_init` runs from k-means++ starts."""
    if _usable_cuml() is None:
        return None
    # cuML expands squared distances, which cancels far from the origin, and its tolerance is
    # absolute. Neither the shift nor the common scale changes the best partition.
    scaled = points - points.mean(axis=0)
    variance = float((scaled * scaled).mean())
    if not variance > 0:
        return None
    scaled /= variance**0.5
    return _run(
        "KMeans",
        "fit_predict",
        scaled,
        n_clusters=int(n_clusters),
        init="k-means++",
        n_init=int(n_init),
        tol=_TOLERANCE,
        random_state=int(seed % 2**32),
    )


def principal_scores(points: Array, count: int) -> Array | None:
    """Return the first `count` left singular vectors, each times its singular value."""
    if _usable_cuml() is None:
        return None
    # A copy in the order that cuML wants, since its solvers may work in place.
    return _run("TruncatedSVD", "fit_transform", points.copy(order="F"), n_components=int(count))
