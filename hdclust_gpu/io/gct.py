"""GCT 1.2 and 1.3: features in rows, with the counts of everything on the second line."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.cells import Cells, cell_blocks, rows_of
from hdclust_gpu.io.columns import annotation
from hdclust_gpu.io.dataset import Axis, Contents
from hdclust_gpu.io.dialect import sniff, take_head
from hdclust_gpu.io.grid import read_grid
from hdclust_gpu.io.layout import Layout
from hdclust_gpu.io.names import as_names, quote
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.source import Source, text_blocks


def _next_row(rows: Iterator[tuple[Cells, int]], what: str) -> tuple[Cells, int]:
    if (found := next(rows, None)) is None:
        raise InputError(f"It ends before {what}, so it is cut short.")
    return found


def _read_counts(rows: Iterator[tuple[Cells, int]]) -> list[int]:
    """Return the numbers of features, samples, feature annotations and sample annotations."""
    cells, row = _next_row(rows, "its first line")
    if (version := cells.row(row)) not in (["#1.2"], ["#1.3"]):
        raise InputError(
            f"A GCT file starts with #1.2 or #1.3, but this with {quote(cells.line_text(row))}."
        )
    cells, row = _next_row(rows, "its second line")
    counts = " ".join(cells.row(row)).split()
    wanted = 2 if version == ["#1.2"] else 4
    if len(counts) != wanted or not all(count.isdecimal() for count in counts):
        raise InputError(
            f"Line {cells.lines[row]} of a GCT {version[0][1:]} file has {wanted} whole numbers, "
            f"but this has {quote(cells.line_text(row))}."
        )
    return [*map(int, counts), 1, 0][:4]


def _full_row(cells: Cells, row: int, width: int, n_samples: int) -> list[str]:
    if cells.count[row] < width or cells.filled[row] > width:
        found = cells.filled[row] - (width - n_samples)
        raise InputError(
            f"Line 2 announces {n_samples:,} samples, but line {cells.lines[row]:,} has {found:,}. "
            "Mend whichever is wrong."
        )
    return cells.texts(cells.first[row] + np.arange(width))


def _gct_annotation(texts: list[str] | np.ndarray) -> np.ndarray:
    """In annotations, and only there, -666 is the Connectivity Map's mark for "none"."""
    return annotation(["" if text == "-666" else text for text in texts])


def read(path: Path, options: Options) -> Contents:
    with Source(path) as source:
        head, text = take_head(text_blocks(source, options.encoding))
        dialect = sniff(head, replace(options, skip_lines=2))
        blocks = cell_blocks(text, dialect)
        rows = rows_of(blocks)
        n_features, n_samples, n_columns, n_rows = _read_counts(rows)
        require_memory(
            16 * n_features * n_samples, f"Line 2 claims {n_features:,} x {n_samples:,}, which"
        )
        start, width = 1 + n_columns, 1 + n_columns + n_samples
        cells, row = _next_row(rows, "the names of its samples")
        header = _full_row(cells, row, width, n_samples)
        samples = Axis(as_names(header[start:]))
        for _ in range(n_rows):
            cells, row = _next_row(rows, "its values")
            texts = _full_row(cells, row, width, n_samples)
            samples.annotate(texts[0], _gct_annotation(texts[start:]))
        layout = Layout(cells.lines[row] + 1, width, header=header, text_columns=set(range(start)))
        grid = read_grid(chain([cells], blocks), layout, set(range(start)), source.afford)
    grid.require_numbers()
    if len(grid.values) != n_features:
        raise InputError(
            f"Line 2 announces {n_features:,} features, but there are {len(grid.values):,}. "
            "If the file is not cut short, mend line 2."
        )
    features = Axis(grid.texts[0])
    for column in range(1, start):
        features.annotate(header[column], _gct_annotation(grid.texts[column]))
    values = np.ascontiguousarray(grid.values[:, start:])
    return Contents(values, "gct", "columns", features, samples, dialect.notes)
