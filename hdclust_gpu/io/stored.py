"""A matrix that is still on disk: loading it whole, or reading it block by block."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hdclust_gpu.backend import Matrix
from hdclust_gpu.backend.matrix.base import By
from hdclust_gpu.backend.matrix.disk import DiskMatrix, LineFile, Panel, write_lines
from hdclust_gpu.backend.parallel.progress import track
from hdclust_gpu.backend.resources import memory_limit, require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.files import reading
from hdclust_gpu.io.names import BYTES_PER_NAME

_MAX_SLAB_BYTES = 2**28
_DEEPEST, _MOST_NODES = 20, 50_000
_BYTES_PER_SAMPLE = 400  # Names, labels, embeddings and a block of one feature.


@dataclass(frozen=True)
class Stored:
    """`source` is a memory map, an HDF5 or Zarr array, or anndata's sparse dataset.

    Each can be sliced. `n_values` counts the stored values of a sparse one, and is None
    for a dense one. The source keeps its file open for as long as it lives.
    """

    source: Any
    n_values: int | None = None
    transposed: bool = False

    @property
    def sparse(self) -> bool:
        return self.n_values is not None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.source.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        shape = tuple(map(int, self.source.shape))
        return shape[::-1] if self.transposed else shape

    @property
    def T(self) -> "Stored":
        return replace(self, transposed=not self.transposed)

    @property
    def nbytes(self) -> int:
        """The memory that `load` needs."""
        if self.n_values is not None:
            index = 4 if self.n_values < 2**31 else 8
            return self.n_values * (self.dtype.itemsize + index) + 8 * max(self.shape)
        return math.prod(self.shape) * self.dtype.itemsize

    def require_memory(self) -> None:
        require_memory(self.nbytes, "A matrix of " + " x ".join(f"{n:,}" for n in self.shape))

    def load(self) -> Any:
        """Return the values as an ndarray or a SciPy sparse array."""
        self.require_memory()
        if self.sparse:
            values = sparse_in(self.source.group, self.source.shape, self.source.format)
        elif isinstance(self.source, np.ndarray):
            values = np.array(self.source)
        else:
            values = self.source[...]
        return values.T if self.transposed else values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.load(), dtype=dtype)


def sparse_in(group: Any, shape: Any, layout: str = "csc") -> Any:
    """Read a group of `data`, `indices` and `indptr` in its own type, with no second copy."""
    from scipy import sparse

    shape, stored = tuple(map(int, shape)), group["indices"]
    n_values, n_pointers = max(stored.shape[0], group["data"].shape[0]), group["indptr"].shape[0]
    index = np.dtype(np.int32 if max(n_values, *shape) < 2**31 else np.int64)
    require_memory(
        n_values * (group["data"].dtype.itemsize + index.itemsize) + 12 * n_pointers,
        f"A sparse matrix with {n_values:,} values",
    )
    # SciPy would copy the indices to 64 bits if the pointers had that many.
    indices, indptr = np.empty(stored.shape, index), np.empty(n_pointers, index)
    for target, source in ((indices, stored), (indptr, group["indptr"])):
        for start in range(0, len(target), 2**22):
            part = source[start : start + 2**22]
            if part.dtype != index:
                part = np.clip(part, -1, 2 ** (8 * index.itemsize - 1) - 1)
            target[start : start + 2**22] = part
    make = sparse.csr_array if layout == "csr" else sparse.csc_array
    return checked_sparse(make((group["data"][...], indices, indptr), shape=shape))


def checked_sparse(matrix: Any) -> Any:
    """Return a CSR or CSC array with sorted indices, having checked them.

    SciPy trusts indices, and would read outside its arrays for those of a damaged file.
    """
    from scipy import sparse

    if matrix.format in ("csr", "csc", "bsr"):
        try:
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():
                raise ValueError("the index pointer falls")
        except ValueError as error:
            raise InputError(f"Its sparse matrix is damaged: {error}.") from None
    matrix = sparse.csc_array(matrix) if matrix.format == "csc" else sparse.csr_array(matrix)
    matrix.sum_duplicates()
    return matrix


def arrays_in(node: Any) -> dict[str, Any]:
    """Return the arrays under an HDF5 or Zarr node, by path."""
    found, waiting = {}, [("", node)]
    for path, item in waiting:
        if hasattr(item, "dtype"):
            found[path] = item
        elif path.count("/") > _DEEPEST or len(waiting) > _MOST_NODES:
            raise InputError("Its groups are nested without end, so it is damaged. Save it again.")
        else:
            names = item.keys()  # A Zarr group is no mapping.
            waiting += [(f"{path}/{name}".lstrip("/"), item[name]) for name in names]
    return found


def memory_of(node: Any) -> int:
    """Estimate the bytes that everything under an HDF5 or Zarr node takes once it is read."""
    return sum(
        math.prod(array.shape or ())
        * (array.dtype.itemsize + BYTES_PER_NAME * (array.dtype.kind not in "biuf"))
        for array in arrays_in(node).values()
    )


def is_too_large(stored: Stored) -> bool:
    """Tell whether loading would leave too little of the memory limit to work in."""
    return stored.nbytes > memory_limit() // 5


def _slab_axis(stored: Stored) -> tuple[int, int]:
    """Return the axis of the source that is cheap to slice, and the thickness of its chunks."""
    source = stored.source
    if stored.sparse:
        return int(source.format == "csc"), 1
    if isinstance(source, np.ndarray):
        return int(not source.flags.c_contiguous), 1
    chunks = source.chunks or (1, source.shape[1])
    axis = int(chunks[1] * source.shape[0] < chunks[0] * source.shape[1])
    return axis, chunks[axis]


def _read_slab(source: Any, axis: int, start: int, stop: int) -> Any:
    if isinstance(source, np.memmap):
        # Read rather than mapped, so that the pages do not stay resident.
        width = source.shape[1 - axis]
        offset = source.offset + start * width * source.itemsize
        flat = np.fromfile(
            str(source.filename), source.dtype, (stop - start) * width, offset=offset
        )
        return flat.reshape(-1, width).T if axis else flat.reshape(-1, width)
    slab = source[:, start:stop] if axis else source[start:stop]
    return slab if isinstance(slab, np.ndarray) else checked_sparse(slab)


def _slabs(stored: Stored, path: Path, axis: int, step: int, by: By) -> Iterator[Any]:
    length = stored.source.shape[axis]
    with track(f"Copying the matrix by {by}", length, "auto") as advance:
        for start in range(0, length, step):
            stop = min(start + step, length)
            with reading(path):
                slab = _read_slab(stored.source, axis, start, stop)
            yield slab.T if stored.transposed == (by == "samples") else slab
            advance(stop - start)


def open_lazily(stored: Stored, path: Path, scratch: Path) -> Matrix:
    """Return the matrix of the file `path`, to be read by blocks of samples or of features.

    An npy file is read in place along its own layout. Otherwise, the first use of a layout appends
    a copy to the file `scratch`, of about the size of the uncompressed values.
    """
    require_memory(
        _BYTES_PER_SAMPLE * stored.shape[0], f"Keeping track of {stored.shape[0]:,} samples"
    )
    source = stored.source
    axis, thickness = _slab_axis(stored)
    own = "features" if axis != stored.transposed else "samples"
    budget = min(_MAX_SLAB_BYTES, memory_limit() // (32 if stored.sparse else 12))
    step = max(1, budget * source.shape[axis] // stored.nbytes)
    step -= step % thickness if step > thickness else 0
    scratch.unlink(missing_ok=True)

    def lay_out(by: By) -> LineFile:
        if isinstance(source, np.memmap) and by == own:
            panel = Panel(source.offset, source.shape[1 - axis])
            return LineFile(Path(str(source.filename)).resolve(), source.dtype, (panel,))
        return write_lines(_slabs(stored, path, axis, step, by), by == own, scratch)

    return DiskMatrix(stored.shape, stored.n_values, lay_out)
