"""Spread the repeated values of sorted rows over the gaps around them."""

import math

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.kernels import jit, kernel_pair
from hdclust_gpu.backend.kernels.splitmix import GOLDEN, scramble, uniform


@jit
def _exponential(key: np.uint64, counter: int) -> float:
    return -math.log(uniform(key + np.uint64(counter) * GOLDEN))


@jit
def _fill(run: np.ndarray, low: float, high: float, key: np.uint64, counter: int) -> None:
    """Write sorted uniform draws: the partial sums of exponentials over their total."""
    total = 0.0
    for i in range(len(run)):
        total += _exponential(key, counter + i)
        run[i] = total
    scale = 1.0 / (total + _exponential(key, counter + len(run)))
    half_width = 0.5 * high - 0.5 * low
    for i in range(len(run)):
        half = run[i] * scale * half_width
        run[i] = min(low + half + half, high)


@jit
def _spread(rows: np.ndarray, features: np.ndarray, seed: np.uint64) -> None:
    n = rows.shape[1]
    for place in range(len(rows)):
        x = rows[place]
        n_tied = 0
        for i in range(n - 1):
            n_tied += x[i] == x[i + 1]
        if n_tied == 0 or n_tied == n - 1:
            continue
        key = scramble(scramble(seed) + np.uint64(features[place] + 1) * GOLDEN)
        start, previous = 0, x[0]
        while start < n:
            value, stop = x[start], start + 1
            while stop < n and x[np.uint64(stop)] == value:
                stop += 1
            if stop - start > 1:
                low = 0.5 * previous + 0.5 * value
                high = 0.5 * value + 0.5 * x[min(stop, n - 1)]
                _fill(x[start:stop], low, high, key, 2 * start)
            start, previous = stop, value


@kernel_pair
def spread_ties(sorted_rows: Array, features: np.ndarray, seed: int) -> None:
    """Turn each repeated value into uniform draws between the midpoints to its neighbours.

    `sorted_rows` is (n_features, n): finite float64, C-contiguous and rising. It is changed in
    place and stays sorted. The least and the greatest value spread inward only, and a constant
    row is left alone. A draw depends only on `seed`, on the row's entry in the host array
    `features`, and on its rank, so a shift or a change of scale carries through.
    """
    _spread(sorted_rows, np.array(features, dtype=np.int64), np.uint64(seed))
