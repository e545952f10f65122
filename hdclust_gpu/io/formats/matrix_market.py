"""The values of a Matrix Market file.

scipy.io.mmread stops reading a value at the first character that it does not expect, so that
"2,5" and "2x" become 2 without a word. The scanner for tables checks every cell.
"""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.files import Unpacked, damaged, text_blocks
from hdclust_gpu.io.names import BYTES_PER_NAME, quote
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.orientation import from_shape
from hdclust_gpu.io.table.cells import WORD, Cells, Dialect, cell_blocks

_BANNER = re.compile(
    r"%%?matrixmarket matrix (coordinate|array) (real|double|integer|unsigned-integer|pattern) "
    r"(general|symmetric|skew-symmetric)"
)


def _data_rows(cells: Cells) -> np.ndarray:
    return np.flatnonzero(cells.bytes[cells.spans[cells.first, 0]] != ord("%"))


def _numbers(cells: Cells, rows: np.ndarray, width: int) -> np.ndarray:
    wrong = cells.count[rows] != width
    if not wrong.any():
        places = cells.first[rows, None] + np.arange(width)
        values = cells.values[places]
        if not np.isnan(values).any():
            return values
        wrong = (cells.interpret(places.ravel()).reshape(places.shape) == WORD).any(axis=1)
        if not wrong.any():
            return cells.values[places]
    row = rows[np.argmax(wrong)]
    raise InputError(
        f"Line {cells.lines[row]:,} should hold {width} number(s), but it reads "
        f"{quote(cells.line_text(row))}. The file is damaged or cut short."
    )


def _read_sizes(blocks: Iterator[Cells], first: Cells, count: int) -> tuple[list[int], Cells, int]:
    """Return the numbers on the size line, its block and its line."""
    for cells in chain([first], blocks):
        if len(rows := _data_rows(cells)):
            sizes = _numbers(cells, rows[:1], count)[0]
            if not (np.isfinite(sizes) & (sizes >= 0) & (sizes == np.round(sizes))).all():
                raise InputError(f"Line {cells.lines[rows[0]]:,} should give the matrix's size.")
            return [int(size) for size in sizes], cells, int(cells.lines[rows[0]])
    raise InputError("It ends before the line that gives the matrix's size.")


def _entries(
    blocks: Iterator[Cells], after_line: int, width: int, total: int
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield each block's place among the entries, its numbers and its lines."""
    done = 0
    for cells in blocks:
        rows = _data_rows(cells)
        rows = rows[cells.lines[rows] > after_line]
        if done + len(rows) > total:
            raise InputError(f"It has more than the {total:,} entries that its header announces.")
        yield slice(done, done + len(rows)), _numbers(cells, rows, width), cells.lines[rows]
        done += len(rows)
    if done < total:
        raise damaged(f"its header announces {total:,} entries, but it has {done:,}")


def _read_sparse(entries: Iterator[Any], shape: tuple[int, int], total: int, mirror: int) -> Any:
    from scipy import sparse

    places = np.empty((2, total), dtype=np.int32 if max(shape) < 2**31 else np.int64)
    values = np.ones(total)
    for part, numbers, lines in entries:
        where = numbers[:, :2]
        valid = (where >= 1) & (where <= shape) & (where == np.floor(where))
        if not valid.all():
            row = np.argmin(valid.all(axis=1))
            raise InputError(
                f"Line {lines[row]:,} names row {where[row, 0]:g} and column {where[row, 1]:g}, "
                f"outside a matrix of {shape[0]:,} x {shape[1]:,} that counts from 1."
            )
        places[:, part] = where.T - 1
        if numbers.shape[1] == 3:
            values[part] = numbers[:, 2]
    matrix = sparse.coo_array((values, tuple(places)), shape=shape).tocsc()
    if not mirror:
        return matrix
    return matrix + mirror * (sparse.tril(matrix, -1) + sparse.triu(matrix, 1)).T


def _read_dense(entries: Iterator[Any], shape: tuple[int, int], total: int, mirror: int) -> Any:
    values = np.empty(total)
    for part, numbers, _ in entries:
        values[part] = numbers[:, 0]
    if not mirror:
        return values.reshape(shape, order="F")
    upper = np.zeros(shape)
    upper[np.triu_indices(shape[0], int(mirror < 0))] = values
    return upper.T + mirror * np.triu(upper, 1)


def read_values(path: Path) -> Any:
    """Return the matrix as stored: a sparse array for coordinates, otherwise an ndarray."""
    with Unpacked(path) as source:
        blocks = cell_blocks(text_blocks(source), Dialect(" "))
        first = next(blocks, None)
        banner = first and _BANNER.fullmatch(" ".join(first.row(0)).lower())
        if not first or not banner:
            raise InputError(
                "Its first line should declare a real Matrix Market matrix, like '%%MatrixMarket "
                f"matrix coordinate real general', but it is {quote(first and first.line_text(0))}."
            )
        is_sparse = banner[1] == "coordinate"
        mirror = {"general": 0, "symmetric": 1, "skew-symmetric": -1}[banner[3]]
        sizes, cells, line = _read_sizes(blocks, first, 2 + is_sparse)
        n, p = sizes[:2]
        total = sizes[2] if is_sparse else n * (n + mirror) // 2 if mirror else n * p
        require_memory(
            total * (28 if is_sparse else 8) * (4 if mirror else 1) + (n + p) * BYTES_PER_NAME,
            f"Its header claims {n:,} x {p:,} with {total:,} entries, which",
        )
        width = (2 if banner[2] == "pattern" else 3) if is_sparse else 1
        entries = _entries(chain([cells], blocks), line, width, total)
        return (_read_sparse if is_sparse else _read_dense)(entries, (n, p), total, mirror)


def read(path: Path, options: Options) -> Contents:
    if options.genome or options.feature_type:
        raise InputError("No features.tsv and barcodes.tsv lie beside it to choose features by.")
    values = read_values(path)
    if options.samples != "auto":
        return Contents(values, "mtx", options.samples)
    notes = ["Single-cell matrices usually have their samples in columns."]
    return Contents(values, "mtx", from_shape(values.shape).announce(notes), notes=notes)
