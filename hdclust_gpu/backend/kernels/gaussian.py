"""Gaussian replicates for SigClust, each from its own stream.

Bits come from SplitMix64, whose output is a function of a counter, so successive draws do not wait
for each other. A ziggurat makes them normal, except in large replicates, for which Box and Muller's
rule in vectors is over twice as quick.
"""

import math

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.kernels import jit, kernel_pair
from hdclust_gpu.backend.kernels.splitmix import GOLDEN, scramble, uniform

_LAYERS = 1024
_ROOT_HALF = 0x3F3504F3  # The bits of sqrt(1/2) as a float32.
_PAIRS = 512  # Drawn at a time, which stays in the first cache.
_single = np.float32


def is_large(n_samples: int, n_coordinates: int) -> bool:
    """Tell whether the host does better with long rows of coordinates than with a Gram matrix."""
    return n_samples > 256 and n_coordinates >= 64  # About where the two were measured to cross.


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


WIDTHS = _ziggurat()


@jit(inline="always")
def _propose(bits: np.uint64, widths: np.ndarray) -> tuple[float, np.uint64]:
    layer = bits & np.uint64(_LAYERS - 1)
    return (np.int64(bits) >> 11) * 2.0**-52 * widths[layer], layer


@jit(allocates=False)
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


@jit(allocates=False)
def _fill(out: np.ndarray, scale: float, state: np.uint64, widths: np.ndarray) -> np.uint64:
    for i in range(len(out)):
        state += GOLDEN
        x, layer = _propose(scramble(state), widths)
        if abs(x) >= widths[layer + np.uint64(1)]:
            x = _normal(state, widths)
        out[i] = scale * x
    return state


@jit(allocates=False)
def draw_chi(degrees: int, state: np.uint64, widths: np.ndarray) -> float:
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
            line[step] = floor * draw_chi(n_floor - step, scramble(state), widths)
            state = _fill(line[step + 1 :], floor, state, widths)


@jit(allocates=False, fastmath={"contract"})
def _fill_pairs(words: np.ndarray, normals: np.ndarray) -> None:
    """Turn random int32 into as many normals by Box and Muller's rule, without a branch.

    The logarithm and the sine are series, which vectorise where the library's functions do not.
    """
    for i in range(_PAIRS):
        # A uniform is m 2^e, with m from sqrt(1/2) to sqrt(2), and log m = 2 artanh(r).
        word = np.int32(
            np.float32(_single(np.int32(words[i] & 0x7FFFFFFF)) + _single(0.5)).view(np.int32)
            - _ROOT_HALF
        )
        m = np.int32((word & 0x7FFFFF) + _ROOT_HALF).view(np.float32)
        r = (m - _single(1)) / (m + _single(1))
        s = r * r
        series = _single(4) + s * (_single(4 / 3) + s * (_single(4 / 5) + s * _single(4 / 7)))
        radius = np.sqrt(
            _single(np.int32(31 - (word >> 23))) * _single(2 * math.log(2)) - r * series
        )
        # The half angle lies within a quarter turn of 0.
        x = _single(words[_PAIRS + i]) * _single(math.pi / 2**32)
        s = x * x
        series = _single(1 / 362880) - s * _single(1 / 39916800)
        series = _single(1 / 120) + s * (_single(-1 / 5040) + s * series)
        sine = x + x * s * (_single(-1 / 6) + s * series)
        series = _single(-1 / 720) + s * (_single(1 / 40320) - s * _single(1 / 3628800))
        cosine = _single(1) + s * (_single(-1 / 2) + s * (_single(1 / 24) + s * series))
        normals[i] = radius * (cosine - sine) * (cosine + sine)
        normals[_PAIRS + i] = radius * _single(2) * sine * cosine


@jit(allocates=False)
def _scale(out: np.ndarray, scales: np.ndarray, normals: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = scales[j] * normals[j]


@jit
def _draw_by_sample(
    scales: np.ndarray,
    n_own: int,
    n_floor: int,
    seed: int,
    first: int,
    widths: np.ndarray,
    out: np.ndarray,
) -> None:
    """Like `_draw`, into (n_sets, n_samples, n_rows). `scales` has an entry for every row."""
    n_samples, n_rows = out.shape[1:]
    bits, normals = np.empty(_PAIRS, np.uint64), np.empty(2 * _PAIRS, np.float32)
    words = bits.view(np.int32)
    for place in range(len(out)):
        state = scramble(scramble(np.uint64(seed)) + GOLDEN * np.uint64(first + place + 1))
        used = len(normals)
        for sample in range(n_samples):
            line, count, done = out[place, sample], min(n_own + sample, n_rows), 0
            while done < count:
                if used == len(normals):
                    for i in range(len(bits)):
                        state += GOLDEN
                        bits[i] = scramble(state)
                    _fill_pairs(words, normals)
                    used = 0
                step = min(count - done, len(normals) - used)
                _scale(line[done : done + step], scales[done:], normals[used:])
                done, used = done + step, used + step
            if count < n_rows:
                state += GOLDEN
                line[count] = scales[count] * draw_chi(n_floor - sample, scramble(state), widths)
                line[count + 1 :] = 0.0


@kernel_pair
def draw_replicates(
    scales: Array, floor: float, n_floor: int, n_samples: int, seed: int, replicates: range
) -> Array:
    """Return float32 (len(replicates), n_rows, n_samples): Gaussian samples as columns.

    Row j holds normals with the standard deviation `scales[j]` (float64). Up to `n_samples` more
    rows stand for `n_floor` coordinates of deviation `floor`: Bartlett's upper triangle, whose
    columns have inner products of the same law. A replicate depends on `seed` and its own number
    only. Backends agree in law alone. The result may be a transposed view.
    """
    n_rows, stream = len(scales) + min(n_floor, n_samples), (seed, replicates.start, WIDTHS)
    if not is_large(n_samples, n_rows):
        out = np.empty((len(replicates), n_rows, n_samples), np.float32)
        _draw(scales, float(floor), n_floor, *stream, out)
        return out
    out = np.empty((len(replicates), n_samples, n_rows), np.float32)
    every = np.append(scales, np.full(n_rows - len(scales), floor)).astype(np.float32)
    _draw_by_sample(every, len(scales), n_floor, *stream, out)
    return out.transpose(0, 2, 1)
