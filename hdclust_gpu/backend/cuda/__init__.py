"""The CuPy backend and the device half of each kernel pair."""

from hdclust_gpu.backend.base import Backend
from hdclust_gpu.errors import BackendError


def open_gpu() -> Backend:
    """Return the GPU backend, or raise a `BackendError` that says why there is none."""
    raise BackendError("This version has no GPU backend. Use backend='cpu'.")
