"""The CuPy backend and the device half of each kernel pair.

CuPy and cuML are imported inside functions only: a CUDA call at import time would put every
Dask worker on the first GPU.
"""

import functools

from hdclust_gpu.backend.base import Backend
from hdclust_gpu.backend.cuda.backend import CudaBackend
from hdclust_gpu.backend.cuda.probe import Gpu, Problem, probe
from hdclust_gpu.errors import BackendError, warn


def open_gpu() -> Backend:
    """Return the GPU backend, or raise a `BackendError` that says why there is none."""
    found = probe()
    if isinstance(found, Gpu):
        return CudaBackend(found)
    raise BackendError(
        f"The GPU cannot be used. {found} To go on without it, choose the backend 'auto' or 'cpu'."
    )


@functools.cache
def warn_if_broken() -> None:
    """Say, once, why "auto" chose the CPU on a machine that was set up for a GPU."""
    if isinstance(found := probe(), Problem) and found.broken:
        warn(f"The work runs on the CPU, because the GPU cannot be used. {found}")
