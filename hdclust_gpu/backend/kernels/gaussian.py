"""Gaussian replicates for SigClust, each from its own stream.

Normals come from a ziggurat over SplitMix64. That generator's output is a function of a
counter, so successive draws do not wait for each other.
"""

import math

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.kernels import jit, kernel_pair
from hdclust_gpu.backend.kernels.splitmix import GOLDEN, scramble, uniform

_LAYERS = 1024


def _ziggurat() -> np.ndarray:
    """Return falling widths of layers of equal area under exp(-x^2 / 2); [1] starts the tail."""

    def stack(tail: float) -> list[float]:
        height = math.exp(-0.5 * tail**2)
        area = tail * height + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
        widths = [area / height, tail]
        while len(widths) <= _LAYERS and (height := height + area / widths[-1]) < 1:
            widths.append(math.sqrt(-2 * math.log(height)))
        return widths

    low, high = 3.0, 5.0
    for _ in range(48):
        middle = (low + high) / 2
        low, high = (low, middle) if len(stack(middle)) > _LAYERS else (middle, high)
    return np.array([*stack(high)[:_LAYERS], 0.0])


_WIDTHS = _ziggurat()


@jit(inline="always")
def _propose(bits: np.uint64, widths: np.ndarray) -> tuple[float, np.uint64]:
    layer = bits & np.uint64(_LAYERS - 1)
    return (np.int64(bits) >> 11) * 2.0**-52 * widths[layer], layer


@jit(_nrt=False)
def _normal(state: np.uint64, widths: np.ndarray) -> float:
    """The normal that belongs to `state`; rejected proposals continue in a side stream."""
    while True:
        bits = scramble(state)
        x, layer = _propose(bits, widths)
        inner = widths[layer + np.uint64(1)]
        if abs(x) < inner:
            return x
        state = bits + GOLDEN
        if layer == 0:
            while True:
                beyond = -math.log(uniform(state)) / inner
                if -2 * math.log(uniform(state + GOLDEN)) > beyond**2:
                    return math.copysign(inner + beyond, x)
                state += GOLDEN + GOLDEN
        bottom, top = math.exp(-0.5 * widths[layer] ** 2), math.exp(-0.5 * inner**2)
        if bottom + uniform(state) * (top - bottom) < math.exp(-0.5 * x**2):
            return x
        state += GOLDEN


@jit(_nrt=False)
def _fill(out: np.ndarray, scale: float, state: np.uint64, widths: np.ndarray) -> np.uint64:
    for i in range(len(out)):
        state += GOLDEN
        x, layer = _propose(scramble(state), widths)
        if abs(x) >= widths[layer + np.uint64(1)]:
            x = _normal(state, widths)
        out[i] = scale * x
    return state


@jit(_nrt=False)
def _chi(degrees: int, state: np.uint64, widths: np.ndarray) -> float:
    """The root of a chi-squared draw, by Marsaglia and Tsang's method (degrees >= 2)."""
    if degrees == 1:
        return abs(_normal(state, widths))
    shift = degrees / 2 - 1 / 3
    while True:
        x = _normal(state, widths)
        cube = (1 + x / math.sqrt(9 * shift)) ** 3
        log_uniform = math.log(uniform(state + GOLDEN))
        if cube > 0 and log_uniform < x**2 / 2 + shift * (1 - cube + math.log(cube)):
            return math.sqrt(2 * shift * cube)
        state += GOLDEN + GOLDEN


@jit
def _draw(
    scales: np.ndarray,
    floor: float,
    n_floor: int,
    seed: int,
    first: int,
    widths: np.ndarray,
    out: np.ndarray,
) -> None:
    for place in range(len(out)):
        state = scramble(scramble(np.uint64(seed)) + GOLDEN * np.uint64(first + place + 1))
        for row in range(len(scales)):
            state = _fill(out[place, row], scales[row], state, widths)
        for step in range(out.shape[1] - len(scales)):
            line = out[place, len(scales) + step]
            state += GOLDEN
            line[:step] = 0.0
            line[step] = floor * _chi(n_floor - step, scramble(state), widths)
            state = _fill(line[step + 1 :], floor, state, widths)


@kernel_pair
def draw_replicates(
    scales: Array, floor: float, n_floor: int, n_samples: int, seed: int, replicates: range
) -> Array:
    """Return float32 (len(replicates), n_rows, n_samples): Gaussian samples as columns.

    Row j holds normals with the standard deviation `scales[j]` (float64). If `n_floor` is not 0
    it is at least `n_samples`, and `n_samples` more rows stand for `n_floor` coordinates of
    deviation `floor`: Bartlett's upper triangle, whose columns have inner products of the same
    law. A replicate depends on `seed` and its own number only. Backends agree in law alone.
    """
    n_rows = len(scales) + (n_samples if n_floor else 0)
    out = np.empty((len(replicates), n_rows, n_samples), np.float32)
    _draw(scales, float(floor), n_floor, seed, replicates.start, _WIDTHS, out)
    return out
