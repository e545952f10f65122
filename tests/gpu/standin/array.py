"""An array that keeps its values in NumPy, and refuses what CuPy's array refuses."""

import weakref
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from tests.gpu.standin.names import METHODS, UFUNC_KEYWORDS, UFUNCS

_SCALARS = (bool, int, float, np.generic)


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Ledger:
    """What has crossed to and from the pretended device, and what is on it."""

    limit: int = 0
    used: int = 0
    peak: int = 0
    refusals: int = 0
    bytes_to_device: int = 0
    bytes_to_host: int = 0
    #: Times that the host would have waited for the device.
    waits: int = 0
    #: The largest upload, which CuPy keeps as pinned memory on the host.
    pinned: int = 0
    #: Whether the current stream may still be writing an array.
    queued: bool = False
    #: Eigenvalue problems whose failure to converge would have passed unseen.
    unguarded_solves: int = 0
    launches: list = field(default_factory=list)
    cuml_fits: list = field(default_factory=list)
    _owners: set = field(default_factory=set)

    def charge(self, values):
        """Count the memory behind `values` for as long as it lives."""
        while isinstance(values.base, np.ndarray):
            values = values.base
        if id(values) in self._owners:
            return
        if self.limit and self.used + values.nbytes > self.limit:
            self.refusals += 1
            raise OutOfMemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
        self._owners.add(id(values))
        self.used += values.nbytes
        self.peak = max(self.peak, self.used)
        weakref.finalize(values, self._refund, id(values), values.nbytes)

    def _refund(self, owner, n_bytes):
        self._owners.remove(owner)
        self.used -= n_bytes


def wrap(result, keep_order=False):
    """Put a NumPy result on the device. As in CuPy, new arrays are in C order and scalars 0-d."""
    if isinstance(result, tuple | list):
        return tuple(wrap(part, keep_order) for part in result)
    return ndarray(np.asarray(result, order="K" if keep_order else "C"))


def unwrap(value):
    """Return the NumPy form of an argument, which must not be an array or list on the host."""
    if isinstance(value, ndarray):
        return value._values
    if isinstance(value, tuple | list) and any(isinstance(part, ndarray) for part in value):
        return [device_values(part) for part in value]
    if isinstance(value, np.ndarray | list | range):
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def device_values(value):
    if not isinstance(value, ndarray):
        raise TypeError(f"Only cupy.ndarray is supported, not {type(value)}")
    return value._values


def bind(name, parameters, args, options):
    """Return the arguments by name, refusing any that `parameters` does not list."""
    positional, _, keyword_only = parameters.partition("*")
    names = positional.split()
    if len(args) > len(names) or set(options) - {*names, *keyword_only.split()}:
        raise TypeError(f"{name} takes ({parameters}), not {len(args)} values and {list(options)}")
    bound = dict(zip(names, args, strict=False)) | options
    if bound.get("kind") not in (None, "stable"):
        raise ValueError("kind can only be None or 'stable'")
    return bound


def call(function, args, options):
    with np.errstate(all="ignore"):  # A GPU raises no floating-point warnings.
        return function(*map(unwrap, args), **{key: unwrap(v) for key, v in options.items()})


class Ufunc:
    """A NumPy ufunc without `where`, and without the methods that CuPy has for a few only."""

    def __init__(self, name):
        self.__name__ = name

    def __call__(self, *args, **options):
        if set(options) - set(UFUNC_KEYWORDS):
            raise TypeError(f"Wrong arguments {list(options)}")
        for value in args:
            if not isinstance(value, (ndarray, *_SCALARS)):
                raise TypeError(f"Unsupported type {type(value)}")
        function = getattr(np, self.__name__)
        result = call(function, args, options)
        out = args[function.nin] if len(args) > function.nin else options.get("out")
        return wrap(result) if out is None else out


def _index(key):
    """Return a NumPy index, and whether it gathers. CuPy copies host indices to the device."""
    parts, gathers = [], False
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, ndarray | np.ndarray | list):
            if not isinstance(part, ndarray):
                ndarray.ledger.bytes_to_device += np.asarray(part).nbytes
            part, gathers = part._values if isinstance(part, ndarray) else np.asarray(part), True
            ndarray.ledger.waits += part.dtype == bool
        parts.append(part)
    masks = [part for part in parts if isinstance(part, np.ndarray) and part.dtype == bool]
    if len(masks) > 1:
        raise IndexError("CuPy supports one boolean index at most")
    # With an ellipsis even a single element is a view, as it is in CuPy.
    return (*parts, *([] if any(part is ... for part in parts) else [...])), gathers


class ndarray:
    """It wraps an array, because NumPy, SciPy and Numba would all accept a subclass."""

    __module__ = "cupy"
    __slots__ = ("_values",)
    __array_priority__ = 100
    __hash__ = None
    ledger = Ledger()
    device = SimpleNamespace(id=0)

    def __init__(self, values):
        if values.dtype.kind not in "biuf" or values.dtype.itemsize > 8:
            raise ValueError(f"Unsupported dtype {values.dtype}")
        self.ledger.charge(values)
        self.ledger.queued = True
        self._values = values

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    ndim = property(lambda self: self._values.ndim)
    size = property(lambda self: self._values.size)
    nbytes = property(lambda self: self._values.nbytes)
    T = property(lambda self: ndarray(self._values.T))
    mT = property(lambda self: ndarray(self._values.mT))

    @property
    def flags(self):
        flags = self._values.flags
        return SimpleNamespace(c_contiguous=flags.c_contiguous, f_contiguous=flags.f_contiguous)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *args, **options):
        # Only for `numpy_scalar * array` and the like. Our code names `xp`, not NumPy.
        if method != "__call__" or ufunc.__name__ not in UFUNCS or options:
            return NotImplemented
        return Ufunc(ufunc.__name__)(*args)

    def __array_function__(self, function, types, args, options):
        return NotImplemented

    def get(self):
        self.ledger.waits += 1
        self.ledger.bytes_to_host += self.nbytes
        return self._values.copy()

    def view(self, *, type):
        return type(self._values)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __repr__(self):
        return f"cupy.{self._values!r}"

    def __reduce__(self):
        return ndarray, (self.get(),)

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        index, gathers = _index(key)
        return wrap(self._values[index], keep_order=not gathers)

    def __setitem__(self, key, value):
        index, gathers = _index(key)
        if gathers:
            targets = np.arange(self.size).reshape(self.shape)[index]
            if len(np.unique(targets)) < targets.size and getattr(value, "ndim", 0):
                raise IndexError("Which value a repeated index stores is undefined in CuPy")
        self._values[index] = unwrap(value)

    def reshape(self, *shape):
        return ndarray(self._values.reshape(*shape))

    def transpose(self, *axes):
        return ndarray(self._values.transpose(*axes))

    def sort(self, axis=-1, kind=None):
        if not self._values.flags.c_contiguous:
            raise NotImplementedError("Sorting non-contiguous array is not supported.")
        self._values.sort(**bind("sort", "axis kind", (axis, kind), {}))


def _method(name, parameters):
    def method(self, *args, **options):
        bound = bind(name, parameters, args, options)
        if name == "argsort":
            args, options = (), bound | {"kind": "stable"}
        result = call(getattr(self._values, name), args, options)
        if bound.get("out") is not None or result is None:
            return bound.get("out")
        return self if result is self._values else wrap(result, keep_order=name in _KEEP_ORDER)

    return method


def _operator(name, form):
    def operator(self, *others):
        if form == "i":
            return Ufunc(name)(self, *others, out=self)
        return Ufunc(name)(*others, self) if form == "r" else Ufunc(name)(self, *others)

    return operator


_KEEP_ORDER = {"astype", "copy", "swapaxes", "squeeze", "diagonal"}
_ARITHMETIC = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "mod": "remainder",
    "floordiv": "floor_divide", "pow": "power", "matmul": "matmul", "and": "bitwise_and",
    "or": "bitwise_or", "xor": "bitwise_xor",
}  # fmt: skip
_OTHER_OPERATORS = {
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal",
    "ne": "not_equal", "neg": "negative", "abs": "absolute", "invert": "invert",
}  # fmt: skip

for _name, _parameters in METHODS.items():
    setattr(ndarray, _name, _method(_name, _parameters))
for _symbol, _name in (_ARITHMETIC | _OTHER_OPERATORS).items():
    for _form in ("", "r", "i") if _symbol in _ARITHMETIC else ("",):
        setattr(ndarray, f"__{_form}{_symbol}__", _operator(_name, _form))
