"""A Dask array as a `Matrix`, and the Dask client that is current, if any."""

import sys
from typing import Any

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, on_device
from hdclust_gpu.backend.matrix.base import DenseMatrix, Matrix, as_index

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

    @classmethod
    def by_features(cls, values: Any) -> "DaskMatrix":
        """Wrap `values`. Chunks of whole rows would be recomputed for each block, so a cluster
        turns them into chunks of whole features once, and keeps those.
        """
        width = max(1, _CHUNK_VALUES // values.shape[0])
        client = current_client()
        if client is not None and max(values.chunks[1]) > 2 * width:
            values = client.persist(values.rechunk((-1, width)))
        return cls(values)

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        scheduler = current_client() or "synchronous"
        block = self.values[:, as_index(features)].compute(scheduler=scheduler)
        if hasattr(block, "toarray"):
            block = block.toarray()
        if on_device(block) and backend.name == "cpu":
            block = block.get()
        return DenseMatrix(block).read(np.arange(len(features)), backend)

    def part(self, features: np.ndarray) -> Matrix:
        return DaskMatrix(self.values[:, as_index(features)])
