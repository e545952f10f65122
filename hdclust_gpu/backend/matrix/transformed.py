"""Filled, transformed and standardised values, computed in float64 as blocks are read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, CpuBackend, to_host
from hdclust_gpu.backend.kernels.sparse import (
    Block,
    SparseRows,
    compressed,
    expanded,
    placed,
    stacked,
    values_of,
    with_values,
)
from hdclust_gpu.backend.kernels.summaries import log_scaled
from hdclust_gpu.backend.matrix.base import By, Derived, Matrix, Positions, as_index

_PER_FEATURE = ("fills", "centres", "units", "knots")
#: The quantiles between which ranks are interpolated. A power of two of intervals can be halved.
KNOT_LEVELS = (np.arange(33) + 0.5) / 33


def _ranks(backend: Backend, values: Array, features: Array, knots: Array) -> Array:
    """Place each value between two of its feature's `knots`, by bisection."""
    xp, n_knots = backend.xp, len(KNOT_LEVELS)
    starts, knots = features * n_knots, knots.reshape(-1)
    places, step = xp.zeros(values.shape, np.int64), n_knots // 2
    while step:
        places += step * (knots[starts + places + step] <= values)
        step //= 2
    low, high = knots[starts + places], knots[starts + places + 1]
    shares = xp.where(
        values >= high, 1.0, (values - low) / xp.where(high > low, high - low, np.inf)
    )
    return (places + xp.maximum(shares, 0.0) + 0.5) / n_knots


@dataclass(frozen=True, eq=False)
class Transform:
    """The steps, in the order of the attributes. Unless `fills_zeros`, they map 0 to 0.

    Attributes
    ----------
    zeros_missing : bool
        Whether 0 is a missing value.
    fills : ndarray or None
        Per feature, what replaces a missing value.
    centres, units : ndarray or None
        Per feature, what is subtracted, and then divided by. The cofactors of "arcsinh" are units.
    scales : ndarray or None
        Per sample, what is multiplied by.
    kind : {"none", "log-counts", "tf-idf", "log", "arcsinh", "ranks", "unlog", "seen"}
        "log-counts" and "tf-idf" take log(1 + x), and need `scales`. "unlog" undoes that
        logarithm, and "seen" gives 1 for all but 0.
    knots : ndarray of shape (n_features, len(KNOT_LEVELS)) or None
        For "ranks", each feature's quantiles, between which ranks run from 0 to 1.
    """

    kind: str = "none"
    fills: np.ndarray | None = None
    centres: np.ndarray | None = None
    units: np.ndarray | None = None
    scales: np.ndarray | None = None
    knots: np.ndarray | None = None
    zeros_missing: bool = False

    @property
    def fills_zeros(self) -> bool:
        return self.zeros_missing or self.centres is not None or self.knots is not None

    def take(self, samples: Positions, features: Positions) -> "Transform":
        """Return the transform of some samples and features."""
        indices = dict.fromkeys(_PER_FEATURE, as_index(features)) | {"scales": as_index(samples)}
        fields: dict[str, Any] = {
            name: values[index]
            for name, index in indices.items()
            if (values := getattr(self, name)) is not None
        }
        return replace(self, **fields)

    def apply(self, backend: Backend, block: Block, by: By) -> Block:
        """Return a new block for a float64 one, whose rows are all the samples or features."""
        xp = backend.xp
        block = expanded(block, xp) if self.fills_zeros else block
        values = values_of(block)

        def per_value(per_feature: np.ndarray) -> Array:
            there = backend.asarray(per_feature)
            if isinstance(block, SparseRows):
                return there[block.indices]
            return there if by == "samples" else there[:, None]

        if self.zeros_missing:
            values = xp.where(values == 0, np.nan, values)
        if self.fills is not None:
            values = xp.where(xp.isfinite(values), values, per_value(self.fills))
        if self.centres is not None:
            values = values - per_value(self.centres)
        if self.units is not None:
            values = values / per_value(self.units)
        logs_scaled = self.kind in ("log-counts", "tf-idf")
        if self.scales is not None:
            scales = backend.asarray(self.scales)
            if logs_scaled and by == "samples":
                return with_values(block, log_scaled(with_values(block, values), scales))
            if isinstance(block, SparseRows):
                values = values * scales[block.entry_rows(xp)]
            else:
                values = values * (scales[:, None] if by == "samples" else scales)
        if logs_scaled:
            values = xp.log1p(values)
        elif self.knots is not None:
            features = per_value(np.arange(len(self.knots))).astype(np.int64)
            values = _ranks(backend, values, features, backend.asarray(self.knots))
        elif self.kind == "unlog":
            values = xp.expm1(values)
        elif self.kind == "seen":
            values = (values != 0).astype(np.float64)
        elif self.kind == "arcsinh":
            values = xp.arcsinh(values)
        elif self.kind == "log":
            values = xp.log1p(xp.maximum(values, 0.0)) / np.log(2)
        return with_values(block, values)


class Transformed(Derived):
    """Another matrix under a `Transform`. No copy is kept, and a sparse matrix stays sparse."""

    def __init__(self, base: Matrix, transform: Transform) -> None:
        super().__init__(base)
        self.transform = transform
        self.sparse = base.sparse and not transform.fills_zeros

    def read_rows(self, samples: Positions, features: Positions, backend: Backend) -> Block:
        block = placed(self.base.read_rows(samples, features, backend), backend, np.float64)
        return self.transform.take(samples, features).apply(backend, block, "samples")

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        values = self.base.read(features, backend)
        return self.transform.take(None, features).apply(backend, values, "features")

    def subset(self, samples: Positions = None, features: Positions = None) -> Matrix:
        base = self.base.subset(samples, features)
        return Transformed(base, self.transform.take(samples, features))

    def part(self, samples: Positions, features: Positions) -> Matrix:
        base = self.base.part(samples, features)
        return Transformed(base, self.transform.take(samples, features))


def transformed(matrix: Matrix, transform: Transform) -> Matrix:
    """Return `matrix` under `transform`, or itself if that changes nothing."""
    idle = transform.kind == "none" and not transform.zeros_missing
    idle = idle and all(getattr(transform, name) is None for name in (*_PER_FEATURE, "scales"))
    return matrix if idle else Transformed(matrix, transform)


def rescaled(
    matrix: Matrix, centres: np.ndarray | None = None, units: np.ndarray | None = None
) -> Matrix:
    """Return (x - centre) / unit for each feature. Without `centres`, sparse data stays sparse.

    This comes before any rounding to float32, which so keeps its digits at any offset and scale.
    """
    return transformed(matrix, Transform(centres=centres, units=units))


class Compressed(Derived):
    """A dense matrix on the host whose samples are read as sparse rows, of `n_values` in all."""

    def __init__(self, base: Matrix, n_values: float) -> None:
        super().__init__(base)
        self.sparse, self.density = True, n_values / (base.shape[0] * base.shape[1])

    @property
    def stored_width(self) -> float:
        return self.density * self.shape[1]

    def read_rows(self, samples: Positions, features: Positions, backend: Backend) -> Block:
        samples = np.arange(self.shape[0]) if samples is None else samples
        step = max(1, CpuBackend().batch_values() // self.shape[1])
        pieces = np.split(samples, range(step, len(samples), step))
        blocks = (self.base.read_rows(some, features, backend) for some in pieces)
        return stacked([compressed(to_host(block)) for block in blocks], np)

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        return self.base.read(features, backend)

    def part(self, samples: Positions, features: Positions) -> Matrix:
        base = self.base.part(samples, features)
        return Compressed(base, self.density * base.shape[0] * base.shape[1])


def standardize_rows(backend: Backend, rows: Array) -> tuple[Array, Array]:
    """Give each row mean 0 and deviation 1 (divisor n) in place; return the two that it had.

    A constant row becomes exactly 0, and its deviation is reported as 1.
    """
    xp = backend.xp
    origin = rows[:, :1].copy()
    rows -= origin
    offset = rows.mean(axis=1, keepdims=True)
    rows -= offset
    with np.errstate(over="ignore"):
        deviation = xp.sqrt((rows * rows).mean(axis=1, keepdims=True))
    if not ((deviation > 1e-140) & (deviation < 1e140)).all():
        # The squares may have left the range of floating point.
        size = xp.maximum(xp.abs(rows).max(axis=1, keepdims=True), 1e-300)
        deviation = size * xp.sqrt(((rows / size) ** 2).mean(axis=1, keepdims=True))
    deviation = xp.where(deviation > 0, deviation, 1.0)
    rows *= 1.0 / deviation
    return (origin + offset)[:, 0], deviation[:, 0]


class Standardized(Derived):
    """Another matrix with every feature at mean 0 and deviation 1."""

    def __init__(self, base: Matrix) -> None:
        super().__init__(base)
        self.sparse, self.by = False, "features"

    def arranged(self, by: By, backend: Backend) -> Matrix:
        if by == "features":
            return super().arranged(by, backend)
        moments = self._kept("moments", lambda: self._moments(backend))
        return rescaled(self.base.arranged(by, backend), *moments)

    def _moments(self, backend: Backend) -> np.ndarray:
        base, (height, width) = self.base.arranged("features", backend), self.shape
        n_blocks = min(width, 1 + height * width // backend.batch_values())
        blocks = (base.read(some, backend) for some in np.array_split(np.arange(width), n_blocks))
        return np.hstack([list(map(to_host, standardize_rows(backend, rows))) for rows in blocks])

    def read_rows(self, samples: Positions, features: Positions, backend: Backend) -> Block:
        return self.arranged("samples", backend).read_rows(samples, features, backend)

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        rows = self.base.read(features, backend)
        standardize_rows(backend, rows)
        return rows

    def part(self, samples: Positions, features: Positions) -> Matrix:
        return Standardized(self.base.part(None, features)).subset(samples)
