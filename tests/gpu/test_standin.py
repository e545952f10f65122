"""The stand-in offers nothing that real CuPy lacks, and refuses what real CuPy refuses."""

import inspect
import operator
import re
from types import ModuleType, SimpleNamespace

import numba
import numpy as np
import pytest
import scipy.linalg
from sklearn.cluster import KMeans

from tests.gpu.standin import names
from tests.gpu.standin.array import ndarray
from tests.gpu.standin.cupy import MemoryPool, make_cupy, make_cupyx

OFFERED = make_cupy(SimpleNamespace(run=None))


def real_parameters(function):
    """Return parameter names in order. Cython's are only in the first line of the docstring."""
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except (TypeError, ValueError):
        declaration = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1]
        found = [re.findall(r"\w+", part.partition("=")[0]) for part in declaration.split(",")]
        return [words[-1] for words in found if words and words != ["self"]]


def public_paths(namespace, prefix=""):
    for name, member in vars(namespace).items():
        if not name.startswith("_"):
            yield prefix + name
            if isinstance(member, SimpleNamespace | ModuleType):
                yield from public_paths(member, f"{prefix}{name}.")


def test_every_name_exists_in_cupy(real_cupy):
    for path in public_paths(OFFERED):
        operator.attrgetter(path)(real_cupy)
    assert set(public_paths(MemoryPool)) <= set(dir(real_cupy.get_default_memory_pool()))
    assert set(public_paths(ndarray)) - set(dir(real_cupy.ndarray)) == {"ledger", "device.id"}
    operators = {name for name in vars(ndarray) if name.startswith("__")} - {"__slots__"}
    assert operators - {"__imatmul__", "__firstlineno__", "__static_attributes__"} <= set(
        dir(real_cupy.ndarray)
    )
    for name in set(names.UFUNCS) - {"matmul"}:
        assert isinstance(getattr(real_cupy, name), real_cupy.ufunc)
    assert set(names.UFUNC_KEYWORDS) <= set(real_parameters(real_cupy.add))


def test_cupys_own_allocator_is_told_by_equality(real_cupy):
    assert real_cupy.cuda.get_allocator() == real_cupy.get_default_memory_pool().malloc
    assert hasattr(real_cupy.get_default_pinned_memory_pool(), "free_all_blocks")
    assert hasattr(real_cupy.cuda.Stream, "synchronize")


def test_every_parameter_exists_in_cupy_in_that_place(real_cupy):
    import cupyx

    methods = {f"ndarray.{name}": parameters for name, parameters in names.METHODS.items()}
    for path, parameters in (names.CREATORS | names.FUNCTIONS | methods).items():
        real = real_parameters(operator.attrgetter(path)(real_cupy))
        positional, _, keyword_only = parameters.partition("*")
        assert real[: len(positional.split())] == positional.split(), path
        assert set(keyword_only.split()) <= set(real), path
    for path in ("asarray", "asnumpy", "RawKernel", "ndarray.sort", "cuda.set_allocator"):
        ours, real = (real_parameters(operator.attrgetter(path)(m)) for m in (OFFERED, real_cupy))
        assert [name for name in real if name in ours] == ours, path
        assert real[: len(ours[:3])] == ours[:3], path
    assert set(real_parameters(make_cupyx().errstate)) <= set(real_parameters(cupyx.errstate))


def assign_to_host(xp, x):
    np.empty((3, 3))[:] = x


def assign_from_host(xp, x):
    x[0] = np.ones(3)


def assign_twice(xp, x):
    x[xp.zeros(3, dtype=int)] = x


REFUSED = {
    "asarray": lambda xp, x: np.asarray(x),
    "host operand": lambda xp, x: x + np.ones(3),
    "host operand first": lambda xp, x: np.ones((3, 3)) @ x,
    "list operand": lambda xp, x: xp.maximum(x, [1, 2, 3]),
    "host argument": lambda xp, x: xp.sum(np.ones(3)),
    "host in a sequence": lambda xp, x: xp.concatenate([x, np.ones((1, 3))]),
    "NumPy function": lambda xp, x: np.median(x),
    "host indexed by device": lambda xp, x: np.ones(3)[xp.arange(3)],
    "assignment to host": assign_to_host,
    "assignment from host": assign_from_host,
    "repeated index": assign_twice,
    "SciPy": lambda xp, x: scipy.linalg.eigh(x),
    "scikit-learn": lambda xp, x: KMeans(2).fit(x),
    "Numba": lambda xp, x: numba.typeof(x),
    "where": lambda xp, x: xp.divide(x, x, where=x > 0),
    "initial": lambda xp, x: x.max(initial=0),
    "stable": lambda xp, x: xp.argsort(x, stable=True),
    "quicksort": lambda xp, x: xp.sort(x, kind="quicksort"),
    "strided sort": lambda xp, x: x.T.sort(),
    "accumulate": lambda xp, x: xp.maximum.accumulate(x),
    "errstate": lambda xp, x: xp.errstate,
    "no axis": lambda xp, x: xp.take_along_axis(x, xp.argsort(x)),
    "flags": lambda xp, x: x.flags.writeable,
    "text": lambda xp, x: xp.asarray(["a"]),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_standin_refuses(name):
    errors = TypeError, ValueError, AttributeError, IndexError, NotImplementedError
    with pytest.raises(errors):
        REFUSED[name](OFFERED, OFFERED.eye(3))


def test_the_ledger_counts_transfers_and_memory(fake_cupy, ledger):
    x = fake_cupy.asarray(np.ones((10, 10)))
    total = x[2:].sum()
    assert (total.shape, ledger.bytes_to_device, ledger.used, ledger.waits) == ((), 800, 808, 0)
    assert float(total) == 80
    assert (ledger.bytes_to_host, ledger.waits) == (8, 1)
    fake_cupy.get_default_memory_pool().set_limit(size=1000)
    with pytest.raises(MemoryError):
        x + 1
    del x
    assert np.isnan(fake_cupy.empty(100).get()).all()
