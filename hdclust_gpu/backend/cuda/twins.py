"""The device half of each kernel pair. A twin has its host half's name and signature."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.cuda.launcher import (
    MAX_SHARED_BYTES,
    WARP,
    blocks_for,
    empty,
    launch,
    power_of_two_above,
    threads_for,
    upload,
    workspace,
)
from hdclust_gpu.backend.kernels.assignment import CHUNK_ROWS
from hdclust_gpu.backend.kernels.cosci import BELOW_CROSSING, TIE_TOLERANCE
from hdclust_gpu.backend.kernels.sparse import Block, SparseRows, values_of
from hdclust_gpu.backend.kernels.two_means import LEAST_GAIN, MAX_SWEEPS, N_STARTS, POWER_STEPS

#: The largest power of two whose doubles fit in a block's shared memory.
MAX_SHARED_WIDTH = 4096
_DRAW_THREADS = 256
#: Of a kernel with a thread per item. Small blocks spread a small job over more multiprocessors.
_THREADS = 128
#: Blocks that a sum over rows is cut into: a few for each multiprocessor of a large GPU.
_SUMMING_BLOCKS = 1024
#: A device cannot scatter without atomics, so a transposed product reads the transposed block.
_transposed: WeakKeyDictionary[SparseRows, SparseRows] = WeakKeyDictionary()


def sort_rows(rows: Array) -> Array:
    n_rows, width = rows.shape
    if width > MAX_SHARED_WIDTH:
        rows.sort(axis=1)
    elif width > 1:
        padded = power_of_two_above(width)
        n_threads = threads_for(padded, each=4)
        launch("sort_rows", n_rows, n_threads, rows, n_rows, width, padded, shared_bytes=8 * padded)
    return rows


def ks_scan(rows: Array, n_zeros: int = 0) -> Array:
    n_features, width = rows.shape
    scores = empty(n_features)
    n_threads = threads_for(width, each=8)
    launch("ks_scan", n_features, n_threads, sort_rows(rows), n_features, width, n_zeros, scores)
    return scores


def cosci_merge(rows: Array, n_zeros: int = 0) -> Array:
    n_features, width = rows.shape
    scores = empty(n_features)
    n_blocks, spill, shared_bytes = workspace(n_features, 2 * (width + 2), np.float64)
    # Most steps of the search cover a small part of the row, so blocks are kept small.
    n_threads = min(256, threads_for(width, each=16))
    args = rows, n_features, width, n_zeros, TIE_TOLERANCE, BELOW_CROSSING, spill, scores
    launch("cosci_merge", n_blocks, n_threads, *args, shared_bytes=shared_bytes)
    return scores


def dip_scan(sorted_rows: Array) -> Array:
    n_features, n = sorted_rows.shape
    dips = empty(n_features)
    n_blocks, spill, shared_bytes = workspace(n_features, 3 * n, np.int32)
    args = sorted_rows, n_features, n, spill, dips
    launch("dip_scan", n_blocks, threads_for(n, each=16), *args, shared_bytes=shared_bytes)
    return dips


def spread_ties(sorted_rows: Array, features: np.ndarray, seed: int) -> None:
    n_features, n = sorted_rows.shape
    n_blocks, spill, shared_bytes = workspace(n_features, 2 * n, np.float64)
    args = sorted_rows, upload(features, np.int64), n_features, n, seed, spill
    launch("spread_ties", n_blocks, threads_for(n, each=8), *args, shared_bytes=shared_bytes)


def draw_replicates(
    scales: Array, floor: float, n_floor: int, n_samples: int, seed: int, replicates: range
) -> Array:
    n_scales, count = len(scales), len(replicates)
    n_rows = n_scales + min(n_floor, n_samples)
    out = empty((count, n_rows, n_samples), np.float32)
    stream = seed, replicates.start, count

    n_blocks = blocks_for(count * -(-n_rows * n_samples // 8), _DRAW_THREADS)
    args = scales, n_scales, floor, *stream, n_rows, n_samples, out
    launch("draw_normals", n_blocks, _DRAW_THREADS, *args)
    if n_floor:
        n_blocks = blocks_for(count * (n_rows - n_scales), _DRAW_THREADS)
        triangle = n_scales, floor, n_floor
        launch(
            "draw_diagonals", n_blocks, _DRAW_THREADS, *triangle, *stream, n_rows, n_samples, out
        )
    return out


def two_means(batch: Array, is_gram: bool) -> tuple[Array, Array]:
    import cupy

    n_sets, n, width = batch.shape
    lanes = 1 if is_gram else min(WARP, power_of_two_above(width // 8))
    n_threads = threads_for(n * lanes, each=2)
    n_blocks, spill, shared = workspace(n_sets * N_STARTS, n + width, np.float32)
    sets = batch, n_sets, n, width, is_gram, lanes, empty((n_sets, n), np.float32), spill
    totals = empty(n_sets)
    launch("centre_sets", min(n_sets, n_blocks), n_threads, *sets, totals, shared_bytes=shared)
    between, sides = empty((n_sets, N_STARTS)), empty((n_sets, N_STARTS, n), np.uint8)
    search = upload(POWER_STEPS, np.int32), N_STARTS, MAX_SWEEPS, LEAST_GAIN
    launch("two_means", n_blocks, n_threads, *sets, *search, between, sides, shared_bytes=shared)
    indices = cupy.where(totals > 0, 1 - between.max(axis=1) / totals, 1.0)
    return indices, sides[cupy.arange(n_sets), between.argmax(axis=1)]


def assign_rows(data: Array, rows: Array, means: Array, weights: Array, offsets: Array) -> Array:
    n_features, n_rows, n_clusters = data.shape[1], len(rows), len(means) - 1
    labels = empty(n_rows, np.int32)
    pitch = n_features | 1
    n_threads = min(_THREADS, MAX_SHARED_BYTES // (8 * pitch * WARP) * WARP)
    if n_threads == 0:
        n_threads, pitch = _THREADS, 0
    model = means, weights, offsets, n_clusters, math.log(n_clusters)
    args = data, n_features, rows, n_rows, *model, pitch, labels
    n_blocks = blocks_for(n_rows, n_threads)
    launch("assign_rows", n_blocks, n_threads, *args, shared_bytes=8 * pitch * n_threads)
    return labels


def cluster_sums(data: Array, rows: Array, labels: Array, origins: Array) -> Array:
    sums = empty((-(-len(rows) // CHUNK_ROWS), 2, *origins.shape))
    args = data, data.shape[1], rows, labels, len(rows), CHUNK_ROWS, origins, len(origins), sums
    launch("cluster_sums", blocks_for(sums.size // 2, _THREADS), _THREADS, *args)
    return sums


def _row_threads(block: Block) -> int:
    return threads_for(values_of(block).size // max(1, block.shape[0]), each=8)


def pick_entries(
    block: SparseRows, rows: Array | None, places: Array | None, width: int
) -> SparseRows:
    import cupy

    rows = cupy.arange(block.shape[0]) if rows is None else rows
    places = cupy.arange(width, dtype=np.int32) if places is None else places
    given = block.indptr, block.indices.astype(np.int32, copy=False), rows, len(rows), places
    counts = cupy.zeros(len(rows) + 1, np.int64)
    launch("count_picked", len(rows), _row_threads(block), *given, counts[1:])
    indptr = counts.cumsum()
    n_kept = int(indptr[-1])
    indices, sources = empty(n_kept, np.int32), empty(n_kept, np.int64)
    launch("list_picked", len(rows), _row_threads(block), *given, indptr, indices, sources)
    return SparseRows(indptr, indices, block.data[sources], width)


def transpose_entries(block: SparseRows) -> SparseRows:
    import cupy

    order = block.indices.argsort(kind="stable")
    columns = cupy.arange(block.width + 1, dtype=block.indices.dtype)
    indptr = cupy.searchsorted(block.indices[order], columns)
    rows = cupy.searchsorted(block.indptr[1:], order, side="right").astype(np.int32)
    return SparseRows(indptr, rows, block.data[order], block.shape[0])


def _add_product(block: SparseRows, weights: Array, out: Array) -> None:
    import cupy

    if (len(out), len(weights), out.shape[1]) != (*block.shape, weights.shape[1]):
        raise ValueError(f"{block.shape} times {weights.shape} does not give {out.shape}.")
    rows = block.indptr, block.indices, block.data, len(out)
    args = *rows, cupy.ascontiguousarray(weights), out.shape[1], out
    n_blocks = blocks_for(out.size, _THREADS)
    launch(f"add_product_{out.dtype}", n_blocks, _THREADS, *args)


def sparse_product(block: SparseRows, weights: Array) -> Array:
    import cupy

    out = cupy.zeros((block.shape[0], weights.shape[1]), weights.dtype)
    _add_product(block, weights, out)
    return out


def add_transposed_product(block: SparseRows, vectors: Array, out: Array) -> None:
    if block not in _transposed:
        _transposed[block] = transpose_entries(block)
    _add_product(_transposed[block], vectors, out)


def _as_rows(block: Block) -> tuple[Array, Array | None, Array]:
    import cupy

    if isinstance(block, SparseRows):
        return block.indptr, block.indices, block.data
    return cupy.arange(len(block) + 1) * block.shape[1], None, cupy.ascontiguousarray(block)


def _by_segment(
    kernel: str, block: Block, order: Array, edges: Array, start: list[float], *args: Array
) -> Array:
    """Run `kernel` on pieces of each group of rows, `order[edges[g]:edges[g + 1]]`.

    Return groups x pieces x len(start) x width. The cuts follow from shapes and labels alone,
    so that a rerun adds in the same order.
    """
    import cupy

    width, n_groups, n_threads = block.shape[1], len(edges) - 1, _row_threads(block)
    n_tiles = 1 if isinstance(block, SparseRows) else blocks_for(width, n_threads)
    affordable = 2 * values_of(block).size // (len(start) * width)  # Twice the block's memory.
    n_pieces = max(1, min(_SUMMING_BLOCKS // n_tiles, affordable) // n_groups)
    cuts = edges[:-1, None] + cupy.diff(edges)[:, None] * cupy.arange(n_pieces) // n_pieces
    bounds = cupy.concatenate([cuts.ravel(), edges[-1:]])
    found = empty((n_groups, n_pieces, len(start), width))
    found[...] = upload(start, np.float64)[:, None]
    segments = order, bounds, cuts.size, n_tiles
    launch(kernel, cuts.size * n_tiles, n_threads, *_as_rows(block), width, *segments, found, *args)
    return found


def add_moments(block: Block, groups: Array, origin: Array, out: Array) -> None:
    import cupy

    order = groups.argsort(kind="stable")
    edges = cupy.searchsorted(groups[order], cupy.arange(out.shape[1] + 1))
    sums = _by_segment("segment_moments", block, order, edges, [0.0] * len(out), origin, len(out))
    out += sums.sum(axis=1).transpose(1, 0, 2)


def add_survey(block: Block, out: Array) -> None:
    import cupy

    order, edges = cupy.arange(block.shape[0]), cupy.arange(2) * block.shape[0]
    found = _by_segment("segment_survey", block, order, edges, [0, 0, 0, 0, np.inf, -np.inf])[0]
    out[:4] += found[:, :4].sum(axis=0)
    out[4] = cupy.minimum(out[4], found[:, 4].min(axis=0))
    out[5] = cupy.maximum(out[5], found[:, 5].max(axis=0))


def summarize_rows(block: Block) -> tuple[Array, Array, Array]:
    n_rows = block.shape[0]
    out = empty(n_rows), empty(n_rows, np.int64), empty(n_rows, np.int64)
    launch("summarize_rows", n_rows, _row_threads(block), *_as_rows(block), n_rows, *out)
    return out


def log_scaled(block: Block, scales: Array) -> Array:
    indptr, _, data = _as_rows(block)
    n_rows, out = block.shape[0], empty(data.shape)
    launch("log_scaled", n_rows, _row_threads(block), indptr, data, n_rows, scales, out)
    return out


def find_ties(ordered: Array) -> Array:
    n_rows, n = ordered.shape
    found = empty((n_rows, 2))
    launch("find_ties", n_rows, threads_for(n, each=16), ordered, n_rows, n, found)
    return found


def largest_in_rows(scores: Array, count: int) -> Array:
    n_rows, width = scores.shape
    found, n_threads = empty((n_rows, count), np.int32), threads_for(width, each=32)
    launch("largest_in_rows", n_rows, n_threads, scores, n_rows, width, count, found)
    return found


def count_shared(neighbours: Array) -> Array:
    found, n_blocks = empty(neighbours.shape, np.int32), blocks_for(neighbours.size, _THREADS)
    launch("count_shared", n_blocks, _THREADS, neighbours, *neighbours.shape, found)
    return found
