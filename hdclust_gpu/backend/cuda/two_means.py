"""SigClust's batched 2-means on the GPU."""

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.cuda.launcher import (
    WARP,
    empty,
    launch,
    power_of_two_above,
    threads_for,
    upload,
    workspace,
)
from hdclust_gpu.backend.kernels.two_means import LEAST_GAIN, MAX_SWEEPS, POWER_STEPS


def two_means(batch: Array, is_gram: bool) -> tuple[Array, Array]:
    n_sets, n, width = batch.shape
    indices, sides = empty(n_sets), empty((n_sets, n), np.uint8)
    lanes = 1 if is_gram else min(WARP, power_of_two_above(width // 8))
    n_blocks, spill, shared_bytes = workspace(n_sets, 2 * n + width, np.float32)
    search = upload(POWER_STEPS, np.int32), len(POWER_STEPS), MAX_SWEEPS, LEAST_GAIN
    args = batch, n_sets, n, width, is_gram, lanes, *search, spill, indices, sides
    n_threads = threads_for(n * lanes, each=2)
    launch("two_means", n_blocks, n_threads, *args, shared_bytes=shared_bytes)
    return indices, sides
