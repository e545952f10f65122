"""A matrix that is still on disk: its shape is known, and no value has been read."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.names import BYTES_PER_NAME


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
            return self.n_values * (self.dtype.itemsize + 8) + 8 * max(self.shape)
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    def require_memory(self) -> None:
        require_memory(self.nbytes, f"A matrix of {self.shape[0]:,} x {self.shape[1]:,}")

    def load(self) -> Any:
        """Return the values as an ndarray or a SciPy sparse array."""
        self.require_memory()
        if self.sparse:
            values = checked_sparse(self.source.to_memory())
        elif isinstance(self.source, np.ndarray):
            values = np.array(self.source)
        else:
            values = self.source[...]
        return values.T if self.transposed else values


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


def arrays_in(node: Any, prefix: str = "") -> dict[str, Any]:
    """Return the arrays under an HDF5 or Zarr node, by path."""
    if hasattr(node, "dtype"):
        return {prefix: node}
    found: dict[str, Any] = {}
    for name in node.keys():  # noqa: SIM118  A Zarr group is no mapping.
        found |= arrays_in(node[name], f"{prefix}/{name}".lstrip("/"))
    return found


def memory_of(node: Any) -> int:
    """Estimate the bytes that everything under an HDF5 or Zarr node takes once it is read."""
    return sum(
        math.prod(array.shape or ())
        * (array.dtype.itemsize + BYTES_PER_NAME * (array.dtype.kind not in "biuf"))
        for array in arrays_in(node).values()
    )
