"""The CuPy backend and the device half of each kernel pair.

CuPy and cuML are imported inside functions only: a CUDA call at import time would put every
Dask worker on the first GPU.
"""

from hdclust_gpu.backend.base import Backend
from hdclust_gpu.backend.cuda.backend import CudaBackend
from hdclust_gpu.backend.cuda.probe import Gpu, probe
from hdclust_gpu.errors import BackendError


def open_gpu() -> Backend:
    """Return the GPU backend, or raise a `BackendError` that says why there is none."""
    found = probe()
    if isinstance(found, Gpu):
        return CudaBackend(found)
    raise BackendError(
        f"The GPU cannot be used. {found} To go on without it, choose the backend 'auto' or 'cpu'."
    )


def why_no_gpu() -> str | None:
    """Return why "auto" chooses the CPU, with the cure; None if it chooses the GPU."""
    found = probe()
    return None if isinstance(found, Gpu) else str(found)
