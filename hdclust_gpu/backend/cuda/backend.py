"""The CuPy backend."""

from typing import Any

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, CpuBackend, to_host
from hdclust_gpu.backend.cuda import rapids
from hdclust_gpu.backend.cuda.probe import Gpu
from hdclust_gpu.backend.resources import memory_limit

#: 128 MB of doubles: enough to fill any GPU, and a task still ends within a second or so.
MAX_BATCH_VALUES = 2**24
#: A task may hold this many times its block, and still fill only half of the memory.
_SCRATCH_FACTOR = 8
#: cuSOLVER has failed on symmetric matrices above order 25,000.
MAX_EIGH_ORDER = 20_000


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
        return self.xp.asarray(array, dtype=dtype, order="C")

    def batch_values(self) -> int:
        # From totals, not from what is free now: the same job must always be cut the same way.
        # A block passes through the host's memory too.
        cap = self.xp.get_default_memory_pool().get_limit() or self.gpu.memory
        fitting = min(cap, self.gpu.memory, memory_limit()) // (2 * _SCRATCH_FACTOR * 8)
        return min(MAX_BATCH_VALUES, max(1, fitting))

    def capacity(self) -> int:
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def release_memory(self) -> None:
        self.xp.get_default_memory_pool().free_all_blocks()

    def kmeans(self, points: Array, n_clusters: int, n_init: int, seed: int) -> np.ndarray:
        labels = rapids.kmeans(self.asarray(points), n_clusters, n_init, seed)
        if labels is None:
            return CpuBackend().kmeans(to_host(points), n_clusters, n_init, seed)
        return to_host(labels)

    def leading_eigenvectors(self, symmetric: Array, count: int) -> tuple[Array, Array]:
        import cupyx

        if len(symmetric) <= MAX_EIGH_ORDER:
            try:
                with cupyx.errstate(linalg="raise"):  # Otherwise a failure goes unnoticed.
                    values, vectors = self.xp.linalg.eigh(self.asarray(symmetric))
                return values[::-1][:count].copy(), vectors[:, ::-1][:, :count].copy()
            except (MemoryError, np.linalg.LinAlgError):
                pass  # The host's solver finds only `count` vectors, in far less memory.
        values, vectors = CpuBackend().leading_eigenvectors(to_host(symmetric), count)
        return self.asarray(values), self.asarray(vectors)

    def left_singular_vectors(self, points: Array, count: int) -> tuple[Array, Array]:
        points = self.xp.asarray(points, dtype=np.float64)
        n_rows, n_columns = points.shape
        # cuML always decomposes columns x columns, so it serves tall matrices only.
        tall = n_rows > n_columns and 2 <= n_columns <= MAX_EIGH_ORDER
        scores = rapids.principal_scores(points, count) if tall else None
        if scores is None:
            return super().left_singular_vectors(points, count)
        values = self.xp.sqrt((scores * scores).sum(axis=0))
        return values, scores / self.xp.where(values > 0, values, 1.0)
