"""Strict stand-ins for CuPy and cuML, under which the package's GPU code runs without a GPU."""

import sys

import numpy as np

from hdclust_gpu.backend.cuda import rapids, warn_if_broken
from hdclust_gpu.backend.cuda.probe import _probe
from hdclust_gpu.backend.kernels.sparse import SparseRows
from tests.gpu.standin import cuml
from tests.gpu.standin.array import Ledger, device_values, ndarray, wrap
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


def _converted(value, kind, convert):
    if isinstance(value, SparseRows):
        return SparseRows(*map(convert, (value.indptr, value.indices, value.data)), value.width)
    if isinstance(value, tuple | list):
        return type(value)(_converted(part, kind, convert) for part in value)
    return convert(value) if isinstance(value, kind) else value


def by_host_half(half, args, options):
    """Give a twin's result without emulating it, and without a transfer in the ledger."""
    return _converted(half(*_converted(args, ndarray, device_values), **options), np.ndarray, wrap)
