"""Builds the modules that stand in for `cupy` and `cupyx`."""

import contextlib
import mmap
import operator
from types import ModuleType, SimpleNamespace

import numpy as np

from hdclust_gpu.backend.cuda.launcher import all_kernels
from tests.gpu.emulator import Launch
from tests.gpu.standin import names
from tests.gpu.standin.array import Ufunc, bind, call, device_values, ndarray, unwrap, wrap

MEMORY = 40 * 2**30  # An A100's.
#: A 32-bit offset, signed or not, cannot reach the end of so many values.
HUGE = 2**32
_linalg_errors = ["ignore"]
_KEEP_ORDER = {"empty", "ones", "zeros", "broadcast_to", "diagonal", "swapaxes"}


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"cudaError {status}")
        self.status = status


def _untouched(shape, dtype):
    """Return an array of which only the pages that are written take memory."""
    no_reserve = getattr(mmap, "MAP_NORESERVE", 0x4000)
    n_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.ndarray(shape, dtype, mmap.mmap(-1, n_bytes, mmap.MAP_PRIVATE | no_reserve))


@contextlib.contextmanager
def errstate(*, linalg=None):
    _linalg_errors.append(linalg)
    try:
        yield
    finally:
        _linalg_errors.pop()


def _function(name, parameters):
    function = operator.attrgetter(name)(np)

    def checked(*args, **options):
        bound = bind(name, parameters, args, options)
        if name in names.FUNCTIONS:
            first = args[0] if parameters.startswith("tup") else args[:1]
            for value in first:
                device_values(value)
        if name == "argsort":
            args, options = (), bound | {"kind": "stable"}
        if name == "take_along_axis" and "axis" not in bound:
            raise TypeError("take_along_axis() missing 1 required positional argument: 'axis'")
        ndarray.ledger.waits += name in names.WAITING
        if name == "empty" and np.prod(bound["shape"]) >= HUGE:
            return wrap(_untouched(bound["shape"], bound.get("dtype", float)))
        if name.startswith("linalg.eig"):
            ndarray.ledger.unguarded_solves += _linalg_errors[-1] != "raise"
            ndarray.ledger.waits += 1
        result = call(function, args, options)
        if name.startswith("empty"):
            result.fill(np.nan if result.dtype.kind == "f" else 77)
        if name == "linalg.qr":  # CuPy hands back views of cuSOLVER's arrays.
            return wrap(tuple(map(np.asfortranarray, result)), keep_order=True)
        if name == "linalg.eigh":  # cuSOLVER's layout, and other signs than LAPACK's.
            return wrap((result[0], np.asfortranarray(-result[1])), keep_order=True)
        return bound["out"] if bound.get("out") is not None else wrap(result, name in _KEEP_ORDER)

    return checked


def asarray(a, dtype=None, order=None, *, blocking=False):
    if isinstance(a, ndarray):
        values = np.asarray(unwrap(a), dtype, order)
        return a if values is unwrap(a) else ndarray(values)
    uploaded = ndarray(np.array(a, dtype, order=order or "K"))
    ndarray.ledger.bytes_to_device += uploaded.nbytes
    ndarray.ledger.pinned = max(ndarray.ledger.pinned, uploaded.nbytes)
    return uploaded


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


def einsum(subscripts, *operands):
    return wrap(np.einsum(subscripts, *map(device_values, operands)))


class MemoryPool:
    """It keeps nothing that is freed."""

    def malloc(self, size):
        raise NotImplementedError("Only its identity matters")

    def get_limit(self):
        return ndarray.ledger.limit

    def set_limit(self, size=None):
        ndarray.ledger.limit = size

    def used_bytes(self):
        return ndarray.ledger.used

    def free_bytes(self):
        return 0

    def free_all_blocks(self):
        pass


def _kernel_argument(value, dtype, is_pointer):
    """Real CuPy checks nothing here, and the kernel would misread what this refuses."""
    if not is_pointer:
        assert isinstance(value, np.generic), f"{value!r} is not a NumPy scalar"
    elif value is None:
        return None
    else:
        value = device_values(value)
        assert value.flags.c_contiguous
    assert value.dtype == dtype, f"{value.dtype} was passed for {dtype}"
    return value


def _raw_kernel_class(emulator):
    class RawKernel:
        #: Tests replace this, to watch or repeat launches.
        run = staticmethod(emulator.run)

        def __init__(self, code, name, options=()):
            assert code == all_kernels()[name].code, "Only the shipped kernels are emulated"
            assert isinstance(options, tuple)
            self.name = name

        def __call__(self, grid, block, args, *, shared_mem=0):
            assert all(isinstance(value, tuple) for value in (grid, block, args))
            (n_blocks,), (n_threads,) = grid, block
            assert 0 < n_blocks < 2**31
            assert 0 < n_threads <= all_kernels()[self.name].max_threads <= 1024
            assert 0 <= shared_mem <= 48 * 1024
            pairs = zip(args, emulator.signature(self.name), strict=True)
            arguments = tuple(_kernel_argument(value, *declared) for value, declared in pairs)
            ndarray.ledger.launches.append(self.name)
            self.run(Launch(self.name, n_blocks, n_threads, shared_mem, arguments))

    return RawKernel


def _synchronize():
    ndarray.ledger.waits += 1
    ndarray.ledger.queued = False


def _unpin():
    ndarray.ledger.pinned = 0


def _cuda(pool):
    properties = {"name": b"Emulated GPU", "major": 8, "minor": 0, "totalGlobalMem": MEMORY}
    allocators = [pool.malloc]
    runtime = SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        deviceSynchronize=lambda: None,
        driverGetVersion=lambda: 13000,
        getDevice=lambda: 0,
        getDeviceCount=lambda: 1,
        getDeviceProperties=lambda device: properties,
        memGetInfo=lambda: (MEMORY - ndarray.ledger.used, MEMORY),
    )
    return SimpleNamespace(
        driver=SimpleNamespace(get_build_version=lambda: 13020),
        get_allocator=lambda: allocators[-1],
        get_current_stream=lambda: SimpleNamespace(synchronize=_synchronize),
        nvrtc=SimpleNamespace(getSupportedArchs=lambda: (75, 80, 120), getVersion=lambda: (13, 5)),
        runtime=runtime,
        set_allocator=lambda allocator=None: allocators.append(allocator),
    )


def make_cupy(emulator):
    """Return a new module whose kernels run on `emulator`."""
    cupy = ModuleType("cupy")
    cupy.__version__ = "14.2.0"
    pool = MemoryPool()
    cupy.linalg, cupy.cuda = SimpleNamespace(), _cuda(pool)
    cupy.get_default_pinned_memory_pool = lambda: SimpleNamespace(free_all_blocks=_unpin)
    cupy.RawKernel, cupy.get_default_memory_pool = _raw_kernel_class(emulator), lambda: pool
    for member in (ndarray, asarray, asnumpy, einsum):
        setattr(cupy, member.__name__, member)
    for name in names.CONSTANTS:
        setattr(cupy, name, getattr(np, name))
    for name in names.UFUNCS:
        setattr(cupy, name, Ufunc(name))
    for name, parameters in (names.CREATORS | names.FUNCTIONS).items():
        home, _, short = name.rpartition(".")
        setattr(cupy.linalg if home else cupy, short, _function(name, parameters))
    return cupy


def make_cupyx():
    cupyx = ModuleType("cupyx")
    cupyx.errstate = errstate
    return cupyx
