"""Strict stand-ins for CuPy and cuML, under which the package's GPU code runs without a GPU."""

import sys

from hdclust_gpu.backend.cuda import rapids, warn_if_broken
from hdclust_gpu.backend.cuda.probe import _probe
from tests.gpu.standin import cuml
from tests.gpu.standin.array import Ledger, ndarray
from tests.gpu.standin.cupy import make_cupy, make_cupyx


def forget_gpu():
    """Make the package look for CuPy and cuML afresh."""
    _probe.cache_clear()
    warn_if_broken.cache_clear()
    rapids._usable_cuml.cache_clear()


def install(monkeypatch, emulator):
    """Put the stand-ins in `sys.modules`, with an empty ledger; return the one for CuPy."""
    cupy = make_cupy(emulator)
    for name, module in {"cupy": cupy, "cupyx": make_cupyx(), "cuml": cuml}.items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(ndarray, "ledger", Ledger())
    forget_gpu()
    return cupy
