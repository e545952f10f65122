"""The engine: maps over a matrix, copies of it in memory, and opening one from keywords."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from hdclust_gpu.backend.base import (
    BACKENDS,
    Array,
    note_fallback,
    select_backend,
    to_host,
)
from hdclust_gpu.backend.kernels.sparse import SparseRows
from hdclust_gpu.backend.matrix.base import (
    DenseMatrix,
    Matrix,
    SparseMatrix,
)
from hdclust_gpu.backend.matrix.dask_array import current_client
from hdclust_gpu.backend.parallel import tasks
from hdclust_gpu.backend.parallel.maps import Mapper
from hdclust_gpu.backend.parallel.progress import check_progress
from hdclust_gpu.backend.resources import memory_limit, require_memory, thread_count
from hdclust_gpu.errors import InputError, check_choice

_CLIENT_BYTES = 2**25  # The most of a cluster's data that is gathered for convenience.


class Engine(Mapper):
    """What every method is written against: the maps, and ways to bring a matrix into memory."""

    def holds(self, matrix: Matrix) -> bool:
        """Tell whether `load` leaves room to work on the matrix, here and on the backend."""
        room = min(memory_limit(), self.backend.capacity()) // 5
        if self.cluster is not None and not matrix.in_memory:
            room = min(room, _CLIENT_BYTES)
        return 8 * matrix.shape[0] * matrix.shape[1] <= room

    def dense(self, matrix: Matrix, purpose: str) -> np.ndarray:
        """Return finite float64 samples x features on the host, C-contiguous and read-only.

        It is the user's own array where that already qualifies. `purpose` names the method
        in the refusal of a matrix that does not fit.
        """
        own = matrix.values if isinstance(matrix, DenseMatrix) and not matrix.on_device else None
        if own is not None and own.dtype == np.float64 and own.flags.c_contiguous:
            values = own.view()
            if not (np.isfinite(values.min()) and np.isfinite(values.max())):
                raise InputError(self._describe_missing(matrix))
        else:
            self._require_room(matrix, purpose)
            values = np.empty(matrix.shape)
            reader = self.beside(matrix)
            if matrix.by == "samples":
                reader._fill(values, matrix, near=False, finite=True)
            else:
                for place, block in reader._read_all(matrix):
                    values[:, place] = to_host(block).T
        values.flags.writeable = False
        return values

    def load(self, matrix: Matrix, purpose: str) -> Array:
        """Return a new finite float64 array of features x samples on the backend."""
        self._require_room(matrix, purpose)
        values = self.backend.xp.empty(matrix.shape[::-1])
        for place, block in self._read_all(matrix):
            values[place] = self.backend.asarray(block)
        return values

    def rows(self, matrix: Matrix, dtype: Any = np.float32, *, finite: bool = True) -> Array:
        """Return a new C-contiguous array of samples x features on the backend.

        Missing values are refused if `finite`.
        """
        if self.backend.name == "cpu":
            self._require_room(matrix, "This step", np.dtype(dtype).itemsize)
        values = self.backend.xp.empty(matrix.shape, dtype)
        self._fill(values, matrix, near=True, finite=finite)
        return values

    def resident(self, matrix: Matrix, dtype: Any = np.float32) -> Matrix:
        """Return the finite values of `matrix` in the backend's memory, for repeated products.

        Sparse data stays sparse. What the GPU cannot hold is kept on the host, and streamed.
        """
        try:
            if not matrix.sparse or 0 in matrix.shape:
                return DenseMatrix(self.rows(matrix, dtype))
            return SparseMatrix(self._sparse_rows(matrix, dtype))
        except MemoryError:
            if self.backend.name == "cpu":
                raise
        self.backend.release_memory()
        note_fallback("a copy of the matrix")
        return self.on_host().resident(matrix, dtype)

    def _fill(self, out: Array, matrix: Matrix, near: bool, finite: bool) -> None:
        top = 0
        for rows in self._stored_rows(matrix, out.dtype, False, near, finite):
            out[top : top + len(rows)] = rows
            top += len(rows)

    def _sparse_rows(self, matrix: Matrix, dtype: Any) -> SparseRows:
        xp, (height, width) = self.backend.xp, matrix.shape
        parts, n_rows, n_bytes = [], 0, 0
        for part in self._stored_rows(matrix, dtype, True, True, True):
            parts.append(part)
            n_rows, n_bytes = n_rows + len(part[0]), n_bytes + part[1].nbytes + part[2].nbytes
            if self.backend.name == "cpu" and len(parts) & (len(parts) - 1) == 0:
                require_memory(  # From the first rows on, and twice, for the parts and the whole.
                    2 * n_bytes * height / n_rows,
                    f"A sparse copy of {height:,} samples x {width:,} features",
                    "Select features first.",
                )
        lengths, indices, data = tasks.concatenate(parts)
        indptr = xp.concatenate([xp.zeros(1, np.int64), xp.cumsum(lengths)])
        return SparseRows(indptr, indices, data, width)

    def _stored_rows(
        self, matrix: Matrix, dtype: Any, sparse: bool, near: bool, finite: bool
    ) -> Iterator[Any]:
        options = (sparse, finite), tasks.concatenate, dtype, 0, near, "Reading the samples"
        with self._naming_missing(matrix):
            yield from self._span_results(tasks.stored_rows, matrix, *options, record=False)

    def _read_all(self, matrix: Matrix) -> Iterator[tuple[slice, Array]]:
        reader = replace(self, cluster=None) if matrix.in_memory else self.on_host()
        items = reader._unread_features(matrix, 8)
        args = tasks.block_values, False, True
        if self.backend.name == "gpu" and matrix.in_memory:
            # Not a map, which would bring each block back to the host.
            blocks = (tasks.on_block(self.backend, item, *args) for item in items)
        else:
            blocks = reader._execute(tasks.on_block, items, args)
        with self._naming_missing(matrix), closing(blocks):
            for item, block in zip(items, blocks, strict=True):
                yield slice(int(item.positions[0]), int(item.positions[-1]) + 1), block

    @staticmethod
    def _require_room(matrix: Matrix, purpose: str, itemsize: int = 8) -> None:
        n_samples, n_features = matrix.shape
        require_memory(
            itemsize * n_samples * n_features,
            f"{purpose} works on a dense copy of {n_samples:,} samples x {n_features:,} features, "
            "which",
            "Select features first.",
        )


def open_engine(
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | str = "auto",
) -> Engine:
    """Return the engine for the keywords that every public function takes.

    "auto" is the CPU, and CUDA is left alone, until `Engine.for_job` has weighed the work.
    If a Dask client is current, the engine uses its cluster, and each worker chooses a backend.
    """
    check_progress(progress)
    check_choice("backend", backend, BACKENDS)
    n_threads, undecided = thread_count(n_jobs), backend == "auto"
    backend = "cpu" if undecided else backend
    if (client := current_client()) is None:
        return Engine(select_backend(backend), n_threads, progress, None, undecided)
    from hdclust_gpu.backend.parallel.dask_cluster import DaskCluster

    # The workers may have GPUs where the client has none.
    local = select_backend("auto" if backend == "gpu" else backend)
    return Engine(local, n_threads, progress, DaskCluster(client, backend), undecided)
