"""Matrices that stay on disk and are read block by block."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hdclust_gpu.backend import Matrix
from hdclust_gpu.backend.matrix.disk import DiskMatrix, Panel, copy_by_features
from hdclust_gpu.backend.parallel.progress import track
from hdclust_gpu.backend.resources import memory_limit, require_memory
from hdclust_gpu.io.source import reading
from hdclust_gpu.io.stored import Stored, checked_sparse

_MAX_SLAB_BYTES = 2**28
_BYTES_PER_SAMPLE = 400  # Names, labels, embeddings and a block of one feature.


def is_too_large(stored: Stored) -> bool:
    """Tell whether loading would leave too little of the memory limit to work in."""
    return stored.nbytes > memory_limit() // 5


def _slab_axis(stored: Stored) -> tuple[int, int]:
    """Return the axis of the source that is cheap to slice, and the thickness of its chunks."""
    source = stored.source
    if stored.sparse:
        return int(source.format == "csc"), 1
    if isinstance(source, np.ndarray):
        return int(not source.flags.c_contiguous), 1
    chunks = source.chunks or (1, source.shape[1])
    axis = int(chunks[1] * source.shape[0] < chunks[0] * source.shape[1])
    return axis, chunks[axis]


def _read_slab(source: Any, axis: int, start: int, stop: int) -> Any:
    if isinstance(source, np.memmap):
        # Read rather than mapped, so that the pages do not stay resident.
        width = source.shape[1 - axis]
        offset = source.offset + start * width * source.itemsize
        flat = np.fromfile(
            str(source.filename), source.dtype, (stop - start) * width, offset=offset
        )
        return flat.reshape(-1, width).T if axis else flat.reshape(-1, width)
    slab = source[:, start:stop] if axis else source[start:stop]
    return slab if isinstance(slab, np.ndarray) else checked_sparse(slab)


def _slabs(stored: Stored, path: Path, axis: int, step: int) -> Iterator[Any]:
    length = stored.source.shape[axis]
    with track("Copying the matrix by features", length, "auto") as advance:
        for start in range(0, length, step):
            stop = min(start + step, length)
            with reading(path):
                slab = _read_slab(stored.source, axis, start, stop)
            yield slab.T if stored.transposed else slab
            advance(stop - start)


def open_lazily(stored: Stored, path: Path, scratch: Path) -> Matrix:
    """Return the matrix of the file `path`, to be read by blocks of features.

    An npy file that is stored by features is read in place. Any other is first copied to the
    file `scratch`, which takes about the size of the uncompressed values.
    """
    n_samples, n_features = stored.shape
    require_memory(_BYTES_PER_SAMPLE * n_samples, f"Keeping track of {n_samples:,} samples")
    source = stored.source
    axis, thickness = _slab_axis(stored)
    along = 1 - axis if stored.transposed else axis
    if isinstance(source, np.memmap) and along == 1:
        panels = [Panel(source.offset, n_samples)]
        return DiskMatrix(Path(str(source.filename)), source.dtype, n_features, panels)
    budget = min(_MAX_SLAB_BYTES, memory_limit() // (32 if stored.sparse else 12))
    step = max(1, budget * source.shape[axis] // stored.nbytes)
    step -= step % thickness if step > thickness else 0
    return copy_by_features(_slabs(stored, path, axis, step), along, stored.shape, scratch)
