"""Blocks of sparse rows, on the host or the device: picking from them, and turning them round."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, to_host
from hdclust_gpu.backend.kernels import jit, kernel_pair


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Compressed rows. `indptr` is int64 and starts at 0; `indices` rise within each row."""

    indptr: Array
    indices: Array
    data: Array
    width: int

    @classmethod
    def of(cls, compressed: Any) -> "SparseRows":
        """Share the arrays of a canonical CSR matrix, or of a CSC one as its transpose."""
        indptr, width = compressed.indptr, compressed.shape[compressed.format == "csr"]
        return cls(indptr.astype(np.int64, copy=False), compressed.indices, compressed.data, width)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indptr) - 1, self.width

    @property
    def nbytes(self) -> int:
        return self.indptr.nbytes + self.indices.nbytes + self.data.nbytes

    def get(self) -> "SparseRows":
        """Return the block on the host."""
        return SparseRows(
            to_host(self.indptr), to_host(self.indices), to_host(self.data), self.width
        )

    def to_scipy(self) -> Any:
        """Return a host block as a CSR array."""
        from scipy.sparse import csr_array

        # With a wider index pointer, SciPy would widen the indices too.
        indptr = self.indptr.astype(np.int32) if len(self.data) < 2**31 else self.indptr
        return csr_array((self.data, self.indices, indptr), shape=self.shape)

    def entry_rows(self, xp: Any) -> Array:
        """Return the row of each stored value."""
        if xp is np:
            return np.repeat(np.arange(self.shape[0]), np.diff(self.indptr))
        return xp.searchsorted(self.indptr, xp.arange(len(self.data)), side="right") - 1


#: Some rows of a matrix: `SparseRows`, or a dense array of two dimensions.
Block: TypeAlias = Any


def values_of(block: Block) -> Array:
    """Return the values that a block stores."""
    return block.data if isinstance(block, SparseRows) else block


def with_values(block: Block, values: Array) -> Block:
    """Return a block that stores `values` in the places of those of `block`."""
    return replace(block, data=values) if isinstance(block, SparseRows) else values


def placed(block: Block, backend: Backend, dtype: Any) -> Block:
    """Return `block` as the kernels of `backend` take it; itself if it already is so."""
    if not isinstance(block, SparseRows):
        return backend.asarray(block, dtype)
    old = block.indptr, block.indices, block.data
    indptr, indices, data = map(backend.asarray, old, (np.int64, np.int32, dtype))
    same = indptr is old[0] and indices is old[1] and data is old[2]
    return block if same else SparseRows(indptr, indices, data, block.width)


def expanded(block: Block, xp: Any) -> Array:
    """Return `block` as a dense array."""
    if not isinstance(block, SparseRows):
        return block
    if xp is np:
        return block.to_scipy().toarray()
    dense = xp.zeros(block.shape, block.data.dtype)
    dense[block.entry_rows(xp), block.indices] = block.data
    return dense


def stacked(blocks: list[Block], xp: Any) -> Block:
    """Return the rows of `blocks` as one block."""
    if len(blocks) == 1:
        return blocks[0]
    if not isinstance(blocks[0], SparseRows):
        return xp.concatenate(blocks)
    starts = np.cumsum([0] + [len(block.data) for block in blocks]).tolist()
    ends = [block.indptr[1:] + start for block, start in zip(blocks, starts, strict=False)]
    return SparseRows(
        xp.concatenate([blocks[0].indptr[:1], *ends]),
        xp.concatenate([block.indices for block in blocks]),
        xp.concatenate([block.data for block in blocks]),
        blocks[0].width,
    )


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a contiguous read-only view. Numba would compile again for each other flag."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@jit
def _pick(
    starts: Array, stops: Array, indices: Array, data: Array, places: Array, out: tuple
) -> None:
    indptr, new_indices, new_data = out
    end = np.uint64(0)
    for row in range(len(starts)):
        for entry in range(np.uint64(starts[row]), np.uint64(stops[row])):
            # Always written, and kept by moving on: a branch here could not be foreseen.
            place = places[np.uint64(indices[entry])]
            new_indices[end] = place
            new_data[end] = data[entry]
            end += np.uint64(place >= 0)
        indptr[row + 1] = end


@kernel_pair
def pick_entries(
    block: SparseRows, rows: Array | None, places: Array | None, width: int
) -> SparseRows:
    """Return the `rows` of `block`, with column j at `places[j]`, or left out if that is -1.

    None keeps all. Rows may repeat and come in any order; the places that are kept must rise.
    """
    starts, stops = block.indptr[:-1], block.indptr[1:]
    if rows is not None:
        starts, stops = starts[rows], stops[rows]
    places = np.arange(width, dtype=np.int32) if places is None else places
    most = int((stops - starts).sum()) + 1
    bits = np.dtype(f"u{block.data.itemsize}")  # One compilation serves all types of a size.
    indptr = np.zeros(len(starts) + 1, np.int64)
    indices, data = np.empty(most, np.int32), np.empty(most, block.data.dtype)
    given = starts, stops, block.indices, block.data.view(bits), places
    _pick(*map(frozen, given), (indptr, indices, data.view(bits)))
    for array in (indices, data):
        array.resize(indptr[-1], refcheck=False)
    return SparseRows(indptr, indices, data, width)


@jit
def _compress(values: Array, out: tuple) -> None:
    indptr, indices, data = out
    end = np.uint64(0)
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            indices[end], data[end] = column, values[row, column]
            end += np.uint64(values[row, column] != 0)
        indptr[row + 1] = end


def compressed(values: np.ndarray) -> SparseRows:
    """Return the values of a host array that are not 0, as float32 if that type holds its own."""
    dtype = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
    indptr = np.zeros(len(values) + 1, np.int64)
    indices, data = np.empty(values.size + 1, np.int32), np.empty(values.size + 1, dtype)
    _compress(frozen(np.ascontiguousarray(values, dtype)), (indptr, indices, data))
    return SparseRows(
        indptr, indices[: indptr[-1]].copy(), data[: indptr[-1]].copy(), values.shape[1]
    )


@kernel_pair
def transpose_entries(block: SparseRows) -> SparseRows:
    """Return the columns of `block` as rows."""
    return SparseRows.of(block.to_scipy().tocsc())
