"""Matrices on disk, and the copies that lay one out by samples or by features.

A file stores lines, which are samples or features, in panels: each holds a stretch of every line.
Whichever way round the source is, it can then be copied in one pass, slab by slab, and a block of
lines costs one read per panel. Reads are plain ones: the pages of a memory map count as resident.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hdclust_gpu.backend.base import Array, Backend
from hdclust_gpu.backend.kernels.sparse import Block, SparseRows, expanded, stacked
from hdclust_gpu.backend.matrix.base import By, Matrix, Positions, picked
from hdclust_gpu.errors import InputError

_WINDOW_VALUES = 2**21  # The most that is read at once, beyond what was asked for.
_GAP_VALUES = 2**12  # Reading past so many values costs about as much as another read.


@dataclass(frozen=True)
class Panel:
    """`width` values of each line, from the byte `offset` on.

    A sparse panel holds (place, value) records there, and its index pointer at the byte `index`.
    """

    offset: int
    width: int
    index: int | None = None


def _record(dtype: np.dtype, width: int) -> np.dtype:
    return np.dtype([("place", np.uint16 if width <= 2**16 else np.int32), ("value", dtype)])


def _read(file: BinaryIO, offset: int, first: int, stop: int, dtype: Any) -> np.ndarray:
    """Read the elements from `first` to `stop` of the array that starts at the byte `offset`."""
    out = np.empty(stop - first, dtype)
    file.seek(offset + first * out.itemsize)
    if file.readinto(out.view(np.uint8)) != out.nbytes:  # type: ignore[attr-defined]
        raise InputError(f"{file.name} ends early: it was cut short or changed during the run.")
    return out


@dataclass(frozen=True)
class LineFile:
    """Workers open `path` themselves, so on a cluster it must lie on a shared file system."""

    path: Path
    dtype: np.dtype
    panels: tuple[Panel, ...]

    def read(self, lines: np.ndarray, across: Positions, line_values: float) -> Block:
        """Return `lines` at the places `across`. A line stores about `line_values` values."""
        rising, order = np.unique(lines, return_inverse=True)
        apart = (np.diff(rising) - 1) * line_values > _GAP_VALUES * len(self.panels)
        apart |= np.diff((rising - rising[0]) * line_values // _WINDOW_VALUES) > 0
        try:
            file = self.path.open("rb", buffering=2**12)
        except FileNotFoundError:
            raise InputError(
                f"{self.path} is gone, or a worker cannot see it. On a cluster, keep the input "
                "and the output folder on a file system that all machines share."
            ) from None
        blocks = []
        with file:
            for start, stop in pairwise([0, *np.flatnonzero(apart) + 1, len(rising)]):
                first, end = int(rising[start]), int(rising[stop - 1]) + 1
                some = None if end - first == stop - start else rising[start:stop] - first
                block = picked(self._window(file, first, end), some, across)
                # A view of a few columns would keep the whole window alive.
                blocks.append(
                    np.ascontiguousarray(block) if isinstance(block, np.ndarray) else block
                )
        return picked(stacked(blocks, np), None if np.array_equal(rising, lines) else order, None)

    def _window(self, file: BinaryIO, first: int, stop: int) -> Block:
        parts = [self._stretch(file, panel, first, stop) for panel in self.panels]
        if len(parts) == 1:
            return parts[0]
        if not isinstance(parts[0], SparseRows):
            return np.hstack(parts)
        from scipy.sparse import hstack

        return SparseRows.of(hstack([part.to_scipy() for part in parts], format="csr"))

    def _stretch(self, file: BinaryIO, panel: Panel, first: int, stop: int) -> Block:
        width = panel.width
        if panel.index is None:
            flat = _read(file, panel.offset, first * width, stop * width, self.dtype)
            return flat.reshape(-1, width)
        indptr = _read(file, panel.index, first, stop + 1, np.int64)
        records = _read(file, panel.offset, indptr[0], indptr[-1], _record(self.dtype, width))
        places, values = records["place"].astype(np.int32), records["value"].copy()
        return SparseRows(indptr - indptr[0], places, values, width)


def _write_lines(file: BinaryIO, lines: Any) -> np.ndarray | None:
    """Append the rows of a slab; return how many values each stores, if it is sparse."""
    if isinstance(lines, np.ndarray):
        step = max(1, 2**17 // lines.shape[1])
        for start in range(0, len(lines), step):
            file.write(np.ascontiguousarray(lines[start : start + step]).data)
        return None
    rows = lines.tocsr()
    records = np.empty(rows.nnz, _record(lines.dtype, lines.shape[1]))
    records["place"], records["value"] = rows.indices, rows.data
    file.write(records.view(np.uint8).data)
    return np.diff(rows.indptr)


def _end_panel(file: BinaryIO, offset: int, width: int, counts: list) -> Panel:
    if counts[0] is None:
        return Panel(offset, width)
    panel = Panel(offset, width, file.tell())
    file.write(np.concatenate([[0], *counts]).cumsum(dtype=np.int64).data)
    return panel


def write_lines(slabs: Iterable[Any], whole: bool, path: Path) -> LineFile:
    """Append dense or sparse `slabs`: a few `whole` lines each, or a stretch of every line."""
    panels, counts = [], []
    with path.open("ab") as file:
        start = file.tell()
        for slab in slabs:
            offset = file.tell()
            counts.append(_write_lines(file, slab))
            if not whole:
                panels.append(_end_panel(file, offset, slab.shape[1], [counts.pop()]))
        panels = panels or [_end_panel(file, start, slab.shape[1], counts)]
    return LineFile(path.resolve(), slab.dtype, tuple(panels))


class DiskMatrix(Matrix):
    """`lay_out` gives the file by samples or by features, and is asked when one is first needed.

    `n_values` counts the stored values of a sparse matrix, and is None for a dense one.
    """

    in_memory = False

    def __init__(
        self, shape: tuple[int, ...], n_values: int | None, lay_out: Callable[[By], LineFile]
    ) -> None:
        self.shape = (shape[0], shape[1])
        self.sparse = n_values is not None
        self.n_values = shape[0] * shape[1] if n_values is None else n_values
        self.files: dict[By, LineFile] = {}
        self._lay_out = lay_out

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lay_out"}

    @property
    def stored_width(self) -> float:
        return self.n_values / self.shape[0]

    def _file(self, by: By) -> LineFile:
        if by not in self.files:
            self.files[by] = self._lay_out(by)
        return self.files[by]

    def arranged(self, by: By, backend: Backend) -> Matrix:
        self._file(by)
        return self

    def read_rows(self, samples: Positions, features: Positions, backend: Backend) -> Block:
        lines = np.arange(self.shape[0]) if samples is None else samples
        return self._file("samples").read(lines, features, self.stored_width)

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        block = self._file("features").read(features, None, self.n_values / self.shape[1])
        return backend.asarray(expanded(block, np))
