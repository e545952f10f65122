"""Find out whether a GPU can be used, and if not, why.

`cupy.is_available()` only counts devices. A counted device can still be too old, and the
compiler or the solvers can be missing, so the probe does a little of each kind of work.
"""

import functools
import importlib.metadata
import os
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdclust_gpu.backend.cuda.twins import sort_rows

#: Before 14.1, a sort that runs short of memory can return wrong values without an error.
OLDEST_CUPY = (14, 1, 1)
_CUPY_PACKAGES = ("cupy", "cupy-cuda11x", "cupy-cuda12x", "cupy-cuda13x")
_OLDEST_DRIVER = {12: 525, 13: 580}
_STATUS_NO_DRIVER = {34, 35}  # A stub library; a missing or old driver.
_STATUS_NO_DEVICE = 100
_STATUS_NOT_INITIALISED = 3


@dataclass(frozen=True)
class Gpu:
    """A device on which the probe's work gave the right answers."""

    name: str
    capability: int
    memory: int


@dataclass(frozen=True)
class Problem:
    """Why no GPU can be used. It is not `broken` if the machine simply has none set up."""

    cause: str
    cure: str
    broken: bool = True

    def __str__(self) -> str:
        return f"{self.cause} {self.cure}"


def _install(major: int) -> str:
    return f"pip install 'hdclust_gpu[cuda{major}]'"


_INSTALL_EITHER = (
    f"run {_install(13)}, or {_install(12)} for a driver before {_OLDEST_DRIVER[13]} or a GPU "
    "before Turing (V100, GTX 10xx)."
)
_ONE_REMOVED = "as happens when one of two CuPy packages is removed."
_SWITCH_TO_12 = f"pip uninstall cupy-cuda13x cuml-cu13, then {_install(12)}"


def installed_versions(*packages: str) -> dict[str, str]:
    """Return the version of each of `packages` that is installed, without importing it."""
    versions = {}
    for package in packages:
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            continue
    return versions


def cupy_packages() -> dict[str, str]:
    """Return the installed builds of CuPy, of which there should be one at most."""
    return installed_versions(*_CUPY_PACKAGES)


def describe_error(error: BaseException) -> str:
    """Return an error on one line. CuPy frames some messages with rows of equals signs."""
    text = " ".join(re.sub(r"={4,}", " ", str(error)).split())
    if len(text) > 600:
        text = f"{text[:200]} ... {text[-400:]}"
    return f"{type(error).__name__}: {text}"


def _reinstall(cause: str) -> Problem:
    names = " ".join(cupy_packages() or _CUPY_PACKAGES[2:])
    return Problem(cause, f"Run pip uninstall {names}, then {_INSTALL_EITHER}")


def _installation_problem() -> Problem | None:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*multiple CuPy packages")  # Reported below.
            import cupy
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            if cupy_packages():
                return _reinstall(f"CuPy is listed but gone, {_ONE_REMOVED}")
            cure = f"If this machine has an NVIDIA GPU, {_INSTALL_EITHER}"
            return Problem("CuPy is not installed.", cure, broken=False)
        return _reinstall(f"CuPy fails on import ({describe_error(error)}).")
    if len(packages := cupy_packages()) > 1:
        return _reinstall(f"{' and '.join(packages)} are installed over one another.")
    if not hasattr(cupy, "cuda"):
        return _reinstall(f"CuPy is empty, {_ONE_REMOVED}")
    if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:3])) < OLDEST_CUPY:
        oldest = ".".join(map(str, OLDEST_CUPY))
        return _reinstall(f"CuPy {cupy.__version__} is too old: {oldest} is the oldest supported.")
    return None


def cuda_major(cupy: Any) -> int:
    """Return the CUDA release that CuPy was built for. This needs no driver."""
    return cupy.cuda.driver.get_build_version() // 1000


def _not_starting(error: Exception) -> Problem:
    return Problem(
        f"CUDA does not start ({describe_error(error)}).",
        "Check that nvidia-smi works, and restart the machine if the driver was updated. "
        "Start worker processes with 'spawn': CUDA does not survive a fork.",
    )


def _driver_problem(cupy: Any, error: Exception) -> Problem:
    """Explain a failure to count devices. A missing driver and an old one raise the same."""
    status, major = getattr(error, "status", None), cuda_major(cupy)
    if status == _STATUS_NO_DEVICE:
        hidden = os.environ.get("CUDA_VISIBLE_DEVICES")
        setting = "" if hidden is None else f" (CUDA_VISIBLE_DEVICES is {hidden!r})"
        return Problem(
            f"The NVIDIA driver shows no GPU{setting}.",
            "If there is one, check CUDA_VISIBLE_DEVICES, and ask the scheduler or container "
            "for it (docker run --gpus all).",
            broken=False,
        )
    if status not in _STATUS_NO_DRIVER:
        return _not_starting(error)
    needed = _OLDEST_DRIVER.get(major, f"for CUDA {major}")
    driver = cupy.cuda.runtime.driverGetVersion() if status == 35 else 0
    if driver == 0:
        return Problem(
            "There is no NVIDIA driver.",
            f"If this machine has an NVIDIA GPU, install driver {needed} or newer, which the "
            f"extra cuda{major} needs; a container also needs docker run --gpus all.",
            broken=False,
        )
    instead = f", or run {_SWITCH_TO_12}" if driver // 1000 == 12 < major else ""
    return Problem(
        f"The NVIDIA driver supports CUDA {driver // 1000}.{driver % 1000 // 10}, "
        f"but CuPy was built for CUDA {major}.",
        f"Update to driver {needed} or newer{instead}.",
    )


def describe_device(cupy: Any, index: int) -> Gpu:
    """Read a device's properties, which creates no context on it."""
    properties = cupy.cuda.runtime.getDeviceProperties(index)
    capability = 10 * properties["major"] + properties["minor"]
    return Gpu(properties["name"].decode(), capability, properties["totalGlobalMem"])


def _works(cupy: Any) -> bool:
    """Use one of our kernels, CuPy's own (which need the CUDA headers), cuBLAS and cuSOLVER."""
    import cupyx

    rows = sort_rows(cupy.asarray(np.array([[2.0, 1.0], [3.0, 4.0]]))) - 1.0
    with cupyx.errstate(linalg="raise"):
        values, _ = cupy.linalg.eigh(rows @ rows.T)
    return np.allclose(values.get(), [7 - np.sqrt(45), 7 + np.sqrt(45)])


def _try_device(cupy: Any) -> Gpu | Problem:
    gpu = describe_device(cupy, cupy.cuda.runtime.getDevice())
    if gpu.capability < (oldest := min(cupy.cuda.nvrtc.getSupportedArchs())):
        return Problem(
            f"{gpu.name} has compute capability {gpu.capability / 10}, but CUDA "
            f"{cuda_major(cupy)} compiles for {oldest / 10} and newer.",
            f"Run {_SWITCH_TO_12}." if gpu.capability >= 50 else "No supported CUDA serves it.",
        )
    if not _works(cupy):
        return _reinstall(f"A trial calculation on {gpu.name} gave a wrong answer.")
    return gpu


def _device_problem(cupy: Any, error: Exception) -> Problem:
    text, major = describe_error(error), cuda_major(cupy)
    if getattr(error, "status", None) == _STATUS_NOT_INITIALISED:
        return _not_starting(error)
    if isinstance(error, MemoryError) or re.search("out of memory|ALLOC_FAILED|busy", text):
        return Problem(
            f"The GPU is full or taken ({text}).",
            "See what uses it with nvidia-smi, or choose another with CUDA_VISIBLE_DEVICES.",
        )
    if isinstance(error, ImportError) or re.search("LibNotFound|headers|cannot open", text):
        return Problem(
            f"A part of the CUDA toolkit is missing ({text}).",
            f"Run {_install(major)}, which brings the compiler, headers, cuBLAS and cuSOLVER.",
        )
    return _reinstall(f"A trial calculation on the GPU failed ({text}).")


@functools.cache
def _probe(process: int) -> Gpu | Problem:
    if problem := _installation_problem():
        return problem
    import cupy

    try:
        cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        return _driver_problem(cupy, error)
    try:
        return _try_device(cupy)
    except Exception as error:
        return _device_problem(cupy, error)


def probe() -> Gpu | Problem:
    """Try the current device, once per process: a forked child cannot use its parent's CUDA."""
    return _probe(os.getpid())
