"""What is installed and what CUDA sees, for a bug report. Nothing here raises."""

import os
import sys
from collections.abc import Callable
from typing import Any

from hdclust_gpu.backend.cuda.probe import (
    Problem,
    cuda_major,
    cupy_packages,
    describe_device,
    describe_error,
    installed_versions,
)
from hdclust_gpu.backend.cuda.rapids import import_cuml
from hdclust_gpu.backend.resources import format_size

_REQUIRED = ("numpy", "scipy", "numba", "scikit-learn", "pandas", "matplotlib")
_OPTIONAL = ("cuml", "cuml-cu12", "cuml-cu13", "dask", "dask-cuda", "anndata", "h5py", "zarr")
_SETTINGS = ("CUDA_VISIBLE_DEVICES", "CUPY_GPU_MEMORY_LIMIT")


def package_versions() -> dict[str, str]:
    """Return the versions of the packages that bear on a result."""
    return installed_versions(*_REQUIRED) | cupy_packages() | installed_versions(*_OPTIONAL)


def _release(number: int) -> str:
    return f"CUDA {number // 1000}.{number % 1000 // 10}" if number else "none"


def _or_error(read: Callable[[], str]) -> str:
    try:
        return read()
    except Exception as error:
        return f"unknown ({type(error).__name__})"


def _devices(cupy: Any) -> dict[str, str]:
    try:
        gpus = [describe_device(cupy, i) for i in range(cupy.cuda.runtime.getDeviceCount())]
    except Exception:
        return {}  # The probe has the reason.
    return {
        f"GPU {index}": (
            f"{gpu.name}, compute capability {gpu.capability / 10}, {format_size(gpu.memory)}"
        )
        for index, gpu in enumerate(gpus)
    }


def cuda_facts() -> dict[str, str]:
    """Return the releases and devices that CuPy reports, if the probe has imported it."""
    settings = {name: repr(os.environ[name]) for name in _SETTINGS if name in os.environ}
    cupy: Any = sys.modules.get("cupy")
    if not hasattr(cupy, "cuda"):
        return settings
    return {
        "CuPy build": _or_error(lambda: _release(cupy.cuda.driver.get_build_version())),
        "NVRTC": _or_error(lambda: "{}.{}".format(*cupy.cuda.nvrtc.getVersion())),
        "Driver": _or_error(lambda: _release(cupy.cuda.runtime.driverGetVersion())),
        **_devices(cupy),
        **settings,
    }


def cuml_problem() -> Problem | None:
    """Import cuML, on a machine whose GPU works, and say what is wrong if that fails."""
    import cupy

    cure = f"On Linux, run pip install --upgrade cuml-cu{cuda_major(cupy)}, and keep no other cuML."
    try:
        if import_cuml() is not None:
            return None
    except Exception as error:
        return Problem(f"cuML fails on import ({describe_error(error)}).", cure)
    return Problem("cuML is not installed, so k-means runs on the CPU.", cure, broken=False)
