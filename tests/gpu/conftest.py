"""A test that takes `gpu` runs on the stand-ins, or with HDCLUST_TEST_GPU=1 on a real GPU."""

import os
import shutil
import sys
from functools import partial

import pytest

from hdclust_gpu.backend.cuda import launcher, open_gpu, rapids, twins
from hdclust_gpu.backend.kernels.neighbours import largest_in_rows
from tests.gpu import standin
from tests.gpu.emulator import Emulator, KernelError

REAL_GPU = os.environ.get("HDCLUST_TEST_GPU") == "1"


def missing(what):
    """Skip for want of a tool, except in CI, where no proof may be skipped."""
    if os.environ.get("CI", "").lower() in ("true", "1"):
        pytest.fail(f"CI must install {what}")
    pytest.skip(f"needs {what}")


@pytest.fixture(scope="session")
def real_cupy():
    try:
        import cupy
    except ImportError:
        missing("CuPy (cupy-cuda13x), which imports without a GPU")
    return cupy


@pytest.fixture(scope="session")
def nvrtc(real_cupy):
    try:
        real_cupy.cuda.nvrtc.getVersion()
    except RuntimeError:
        missing("NVRTC (cuda-toolkit[nvrtc,cudart]==13.*)")
    return real_cupy.cuda.nvrtc


@pytest.fixture(scope="session")
def emulator(pytestconfig, tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("g++"):
        missing("g++ on Linux")
    cache = getattr(pytestconfig, "cache", None)
    return Emulator(cache.mkdir("emulator") if cache else tmp_path_factory.mktemp("emulator"))


@pytest.fixture
def fake_cupy(emulator, monkeypatch):
    """The stand-in for CuPy, even where there is a GPU. It has not been probed yet."""
    yield standin.install(monkeypatch, emulator)
    standin.forget_gpu()


@pytest.fixture
def ledger(fake_cupy):
    """The transfers, launches and memory of the stand-in, counted from after the probe."""
    open_gpu()
    fake_cupy.ndarray.ledger = standin.Ledger()
    return fake_cupy.ndarray.ledger


@pytest.fixture
def gpu(request, monkeypatch):
    """The GPU backend. A failure of cuML, which users get as a warning, fails the test."""
    monkeypatch.setattr(rapids, "warn", pytest.fail)
    if not REAL_GPU:
        request.getfixturevalue("fake_cupy")
    return open_gpu()


@pytest.fixture
def quick_search(monkeypatch):
    """Let the host half serve for the twin whose emulation would dominate a whole job."""
    if not REAL_GPU:
        half = partial(standin.by_host_half, largest_in_rows.__wrapped__, options={})
        monkeypatch.setattr(twins, "largest_in_rows", lambda *args: half(args))


@pytest.fixture
def without_cuml(monkeypatch):
    monkeypatch.setattr(rapids, "import_cuml", lambda: None)
    rapids._usable_cuml.cache_clear()
    yield
    rapids._usable_cuml.cache_clear()


@pytest.fixture
def watched_gpu(gpu, request, monkeypatch):
    """The GPU backend with a grid of three blocks, so that blocks take several items each.

    Under emulation every launch must give the same bytes with its threads in reverse order, and
    is repeated under the sanitizers when the test ends.
    """
    monkeypatch.setattr(launcher, "MAX_BLOCKS", 3)
    if REAL_GPU:
        yield gpu
        return
    emulator, launches = request.getfixturevalue("emulator"), []

    def run_both_ways(launch):
        launches.append(launch.copy())
        backward = launch.copy()
        emulator.run(launch)
        emulator.run(backward, reverse=True)
        if launch.record() != backward.record():
            raise KernelError(f"The result of {launch.name} depends on the order of its threads.")

    monkeypatch.setattr(gpu.xp.RawKernel, "run", staticmethod(run_both_ways))
    yield gpu
    assert launches, "The test launched no kernel."
    emulator.sanitize(launches)
