"""The CuPy backend."""

from typing import Any

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, CpuBackend, note_fallback, to_host
from hdclust_gpu.backend.cuda import rapids
from hdclust_gpu.backend.cuda.probe import Gpu, describe_error
from hdclust_gpu.backend.resources import memory_limit

#: 2 GiB of doubles, so that a launch has a block for each of hundreds of features of 10^6 samples.
MAX_BATCH_VALUES = 2**28
#: CuPy copies through a pinned buffer of the upload's size, which it then keeps.
UPLOAD_BYTES = 2**25
#: A task may hold this many times its block, and still fill only half of the memory.
_SCRATCH_FACTOR = 8
#: cuSOLVER has failed on symmetric matrices above order 25,000.
MAX_EIGH_ORDER = 20_000
#: CuPy sends any stack to the batched Jacobi solver, which is made for matrices up to this order.
_MAX_STACKED_ORDER = 32


def _is_solver_failure(error: Exception) -> bool:
    # CuPy has no public name for the class of cuSOLVER's errors.
    return isinstance(error, np.linalg.LinAlgError) or type(error).__name__ == "CUSOLVERError"


class CudaBackend(Backend):
    """Runs on CuPy's current device and stream. It holds no CUDA object, so it pickles."""

    name = "gpu"

    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu
        self.device = gpu.name

    @property
    def xp(self) -> Any:
        import cupy

        return cupy

    def asarray(self, array: Array, dtype: Any = np.float64) -> Array:
        xp = self.xp
        if not isinstance(array, np.ndarray) or array.ndim == 0 or array.dtype.kind not in "biuf":
            return xp.asarray(array, dtype=dtype, order="C")
        # Values cross in the narrower type and in their own order; the device converts them.
        sent = min(np.dtype(dtype), array.dtype.newbyteorder("="), key=lambda kind: kind.itemsize)
        if array.size * sent.itemsize <= UPLOAD_BYTES:
            return xp.asarray(xp.asarray(array, dtype=sent), dtype=dtype, order="C")
        out = xp.empty(array.shape, dtype)
        turned = abs(array.strides[0]) < abs(array.strides[-1])
        source, target = (array.T, out.T) if turned else (array, out)
        step = max(1, UPLOAD_BYTES // (source[0].size * sent.itemsize))
        for start in range(0, len(source), step):
            # Waiting frees the pinned buffer for the next piece.
            piece = xp.asarray(source[start : start + step], dtype=sent, blocking=True)
            target[start : start + step] = piece
        return out

    def batch_values(self) -> int:
        # From totals, not from what is free now: the same job must always be cut the same way.
        # A block passes through the host's memory too.
        cap = self.xp.get_default_memory_pool().get_limit() or self.gpu.memory
        fitting = min(cap, self.gpu.memory, memory_limit()) // (2 * _SCRATCH_FACTOR * 8)
        return min(MAX_BATCH_VALUES, max(1, fitting))

    def capacity(self) -> int:
        pool = self.xp.get_default_memory_pool()
        if self.xp.cuda.get_allocator() != pool.malloc:
            # Another pool, such as RMM's, may hold all of the device and have it all to spare.
            return self.gpu.memory
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def release_memory(self) -> None:
        self.xp.get_default_memory_pool().free_all_blocks()
        self.xp.get_default_pinned_memory_pool().free_all_blocks()

    def kmeans(self, points: Array, n_clusters: int, n_init: int, seed: int) -> np.ndarray:
        labels = rapids.kmeans(self.asarray(points), n_clusters, n_init, seed)
        if labels is None:
            return CpuBackend().kmeans(to_host(points), n_clusters, n_init, seed)
        return to_host(labels)

    def _solve(self, solver: str, symmetric: Array) -> Any:
        """Return what `cupy.linalg`'s solver gives, or None if the host must take over."""
        import cupyx

        xp, order = self.xp, symmetric.shape[-1]
        if order > MAX_EIGH_ORDER:
            fault = f"its order, {order:,}, is above {MAX_EIGH_ORDER:,}"
        else:
            solve = getattr(xp.linalg, solver)
            try:
                with cupyx.errstate(linalg="raise"):  # Otherwise a failure goes unnoticed.
                    if symmetric.ndim == 2 or order <= _MAX_STACKED_ORDER:
                        return solve(symmetric)
                    found = [solve(matrix) for matrix in symmetric]
                if solver == "eigvalsh":
                    return xp.stack(found)
                return tuple(xp.stack(part) for part in zip(*found, strict=True))
            except Exception as error:
                if not (isinstance(error, MemoryError) or _is_solver_failure(error)):
                    raise
                fault = describe_error(error)
        note_fallback(f"an eigenvalue problem ({fault})")
        return None

    def eigh(self, symmetric: Array) -> tuple[Array, Array]:
        if (found := self._solve("eigh", symmetric)) is None:
            found = (self.asarray(x, x.dtype) for x in np.linalg.eigh(to_host(symmetric)))
        values, vectors = found
        return values, vectors

    def eigenvalues(self, symmetric: Array) -> Array:
        if (values := self._solve("eigvalsh", symmetric)) is None:
            values = self.asarray(np.linalg.eigvalsh(to_host(symmetric)), symmetric.dtype)
        return values

    def leading_eigenvectors(self, symmetric: Array, count: int) -> tuple[Array, Array]:
        dtype = symmetric.dtype
        if (found := self._solve("eigh", self.asarray(symmetric, dtype))) is not None:
            return found[0][::-1][:count].copy(), found[1][:, ::-1][:, :count].copy()
        # The host's solver finds only `count` vectors, in far less memory.
        values, vectors = CpuBackend().leading_eigenvectors(to_host(symmetric), count)
        return self.asarray(values, dtype), self.asarray(vectors, dtype)

    def truncated_svd(self, points: Array, count: int) -> tuple[Array, Array]:
        points = self.xp.asarray(points, dtype=np.float64)
        n_rows, n_columns = points.shape
        # cuML always decomposes columns x columns, so it serves tall matrices only.
        tall = n_rows > n_columns and 2 <= n_columns <= MAX_EIGH_ORDER
        scores = rapids.principal_scores(points, count) if tall else None
        if scores is None:
            return self.left_singular_vectors(points, count)
        values = self.xp.sqrt((scores * scores).sum(axis=0))
        return values, scores / self.xp.where(values > 0, values, 1.0)
