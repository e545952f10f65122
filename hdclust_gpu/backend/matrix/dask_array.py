"""A Dask array as a `Matrix`, and the Dask client that is current, if any."""

import sys
from typing import Any

import numpy as np

from hdclust_gpu.backend.base import Array, Backend
from hdclust_gpu.backend.kernels.sparse import Block
from hdclust_gpu.backend.matrix.base import By, Matrix, Positions, as_index

_CHUNK_VALUES = 2**22


def current_client() -> Any:
    """Return the user's client, or None. A task on a worker gets None: waiting there can hang."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    if hasattr(distributed.worker.thread_state, "execution_state"):
        return None
    try:
        return distributed.Client.current()
    except ValueError:
        return None


class DaskMatrix(Matrix):
    """On a cluster, each block is computed on a worker and stays there."""

    in_memory = False

    def __init__(self, values: Any) -> None:
        self.values = values
        self.shape = values.shape
        self.sparse = hasattr(values._meta, "tocsr")
        self.by = "features" if values.numblocks[1] > values.numblocks[0] else "samples"

    def arranged(self, by: By, backend: Backend) -> Matrix:
        """Chunks that span many blocks would be recomputed for each, so a cluster turns them
        into chunks of whole samples or features once, and keeps those.
        """
        axis, client = int(by == "features"), current_client()
        step = max(1, _CHUNK_VALUES // self.shape[1 - axis])
        if client is None or max(self.values.chunks[axis]) <= 2 * step:
            return self
        chunks = {axis: step, 1 - axis: -1}
        return self._kept(by, lambda: DaskMatrix(client.persist(self.values.rechunk(chunks))))

    def _slice(self, samples: Positions, features: Positions) -> Any:
        return self.values[as_index(samples)][:, as_index(features)]

    def _compute(self, samples: Positions, features: Positions) -> Matrix:
        from hdclust_gpu.backend.matrix.inputs import as_matrix

        scheduler = current_client() or "synchronous"
        return as_matrix(self._slice(samples, features).compute(scheduler=scheduler))

    def read_rows(self, samples: Positions, features: Positions, backend: Backend) -> Block:
        return self._compute(samples, features).read_rows(None, None, backend)

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        return self._compute(None, features).read(np.arange(len(features)), backend)

    def part(self, samples: Positions, features: Positions) -> Matrix:
        if current_client() is None:
            return self._compute(samples, features)
        return DaskMatrix(self._slice(samples, features))
