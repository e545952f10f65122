"""Matrices in a file that is laid out by features, and the copying that lays one out so.

A file is a list of panels: runs of samples, each stored feature after feature. Whichever way
round the source is, it can then be copied in one pass, slab by slab, and a block of features
costs one read per panel. Reads are plain ones: the pages of a memory map count as resident.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hdclust_gpu.backend.base import Array, Backend
from hdclust_gpu.backend.matrix.base import Matrix
from hdclust_gpu.errors import InputError


@dataclass(frozen=True, eq=False)
class Panel:
    """`height` samples from `offset` on. A sparse one holds (sample, value) records, and
    `starts` counts those before each feature.
    """

    offset: int
    height: int
    starts: np.ndarray | None = None


def _record(dtype: np.dtype) -> np.dtype:
    return np.dtype([("sample", np.int32), ("value", dtype)])


def _read_into(file: BinaryIO, offset: int, out: np.ndarray) -> None:
    file.seek(offset)
    if file.readinto(out.reshape(-1).view(np.uint8)) != out.nbytes:  # type: ignore[attr-defined]
        raise InputError(f"{file.name} ends early: it was cut short or changed during the run.")


class DiskMatrix(Matrix):
    """Workers open `path` themselves, so on a cluster it must lie on a shared file system."""

    in_memory = False

    def __init__(self, path: Path, dtype: np.dtype, n_features: int, panels: list[Panel]) -> None:
        self.path = path.resolve()
        self.dtype = dtype
        self.panels = panels
        self.shape = (sum(panel.height for panel in panels), n_features)

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        edges = np.flatnonzero(np.diff(features, prepend=-2, append=-2) != 1).tolist()
        runs = [(a, b, int(features[a])) for a, b in pairwise(edges)]
        out, top = np.empty((len(features), self.shape[0])), 0
        try:
            file = self.path.open("rb")
        except FileNotFoundError:
            raise InputError(
                f"{self.path} is gone, or a worker cannot see it. On a cluster, keep the input "
                "and the output folder on a file system that all machines share."
            ) from None
        with file:
            for panel in self.panels:
                read = self._read_dense if panel.starts is None else self._read_sparse
                out[:, top : top + panel.height] = read(file, panel, runs, len(features))
                top += panel.height
        return backend.asarray(out)

    def _read_dense(self, file: BinaryIO, panel: Panel, runs: list, count: int) -> np.ndarray:
        block = np.empty((count, panel.height), self.dtype)
        for start, stop, first in runs:
            _read_into(file, panel.offset + first * block[0].nbytes, block[start:stop])
        return block

    def _read_sparse(self, file: BinaryIO, panel: Panel, runs: list, count: int) -> np.ndarray:
        assert panel.starts is not None
        block = np.zeros((count, panel.height), self.dtype)
        for start, stop, first in runs:
            bounds = panel.starts[first : first + stop - start + 1].astype(np.int64)
            records = np.empty(bounds[-1] - bounds[0], _record(self.dtype))
            _read_into(file, panel.offset + int(bounds[0]) * records.itemsize, records)
            places = np.repeat(np.arange(start, stop), np.diff(bounds))
            block[places, records["sample"]] = records["value"]
        return block

    def part(self, features: np.ndarray) -> Matrix:
        # Only the stretch of each index that these features need.
        first, stop = int(features.min()), int(features.max()) + 1
        panels = [
            replace(panel, offset=panel.offset + first * panel.height * self.dtype.itemsize)
            if panel.starts is None
            else replace(panel, starts=panel.starts[first : stop + 1])
            for panel in self.panels
        ]
        return DiskMatrix(self.path, self.dtype, stop - first, panels).subset(
            None, features - first
        )


def _write_slab(file: BinaryIO, slab: Any) -> np.ndarray | None:
    """Append samples x features, by features; return a sparse slab's count for each feature."""
    if isinstance(slab, np.ndarray):
        step = max(1, 2**17 // len(slab))
        for start in range(0, slab.shape[1], step):
            file.write(np.ascontiguousarray(slab[:, start : start + step].T).data)
        return None
    columns = slab.tocsc()
    records = np.empty(columns.nnz, _record(slab.dtype))
    records["sample"], records["value"] = columns.indices, columns.data
    file.write(records.view(np.uint8).data)
    return np.diff(columns.indptr)


def _starts(counts: list) -> np.ndarray | None:
    return None if counts[0] is None else np.append(0, np.concatenate(counts).cumsum())


def copy_by_features(slabs: Iterable[Any], axis: int, shape: tuple[int, ...], path: Path) -> Matrix:
    """Write dense or sparse `slabs`, consecutive along `axis` of samples x features, to `path`."""
    written = []
    with path.open("wb") as file:
        for slab in slabs:
            dtype = slab.dtype
            written.append((file.tell(), slab.shape[0], _write_slab(file, slab)))
    if axis == 0:
        panels = [Panel(offset, height, _starts([counts])) for offset, height, counts in written]
    else:
        panels = [Panel(0, shape[0], _starts([counts for _, _, counts in written]))]
    return DiskMatrix(path, dtype, shape[1], panels)
