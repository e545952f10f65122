"""SplitMix64, for the host kernels: draw i of stream k is `scramble(k + i * GOLDEN)`."""

import numpy as np

from hdclust_gpu.backend.kernels import jit

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@jit
def scramble(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@jit
def uniform(state: np.uint64) -> float:
    """Return the draw of `state` as a number strictly between 0 and 1."""
    return (np.int64(scramble(state) >> np.uint64(12)) + 0.5) * 2.0**-52
