"""Which backend a name stands for in this process."""

from hdclust_gpu.backend.base import Backend
from hdclust_gpu.backend.cpu import CpuBackend
from hdclust_gpu.errors import BackendError, check_choice


def select_backend(name: str) -> Backend:
    """Return the backend of that name; "auto" is the GPU if one works, else the CPU."""
    check_choice("backend", name, ("auto", "cpu", "gpu"))
    if name != "cpu":
        from hdclust_gpu.backend.cuda import open_gpu, warn_if_broken

        try:
            return open_gpu()
        except BackendError:
            if name == "gpu":
                raise
        warn_if_broken()
    return CpuBackend()
