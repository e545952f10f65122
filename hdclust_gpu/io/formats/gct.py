"""GCT 1.2 and 1.3, with features in rows, and the CLS files that hold their samples' classes."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents, Side, annotation
from hdclust_gpu.io.files import Unpacked, text_blocks
from hdclust_gpu.io.names import as_names, listing, quote
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.table.cells import Cells, cell_blocks, rows_of
from hdclust_gpu.io.table.dialect import sniff, take_head
from hdclust_gpu.io.table.grid import read_grid
from hdclust_gpu.io.table.layout import Layout

_COUNTS = re.compile(r"(\d+)\s+(\d+)\s+1")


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
    with Unpacked(path) as source:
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
        samples = Side(as_names(header[start:]))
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
    features = Side(grid.texts[0])
    for column in range(1, start):
        features.annotate(header[column], _gct_annotation(grid.texts[column]))
    values = np.ascontiguousarray(grid.values[:, start:])
    return Contents(values, "gct", "columns", features, samples, dialect.notes)


def read_classes(text: str) -> tuple[list[str], list[str]]:
    """Return each sample's class, and notes."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if lines and lines[0].lower() == "#numeric":
        raise InputError("It is a continuous CLS file, which holds measurements and no classes.")
    if len(lines) < 2 or not (counts := _COUNTS.fullmatch(lines[0])):
        raise InputError(
            "A CLS file has three lines: the numbers of samples and classes and a 1, then # and "
            f"the class names, then the labels. This one starts {quote(text[:40])}."
        )
    has_names = lines[1].startswith("#")
    names = lines[1][1:].split() if has_names else []
    labels = " ".join(lines[1 + has_names :]).split()
    used = list(dict.fromkeys(labels))
    if len(labels) != int(counts[1]) or len(used) > int(counts[2]):
        raise InputError(
            f"Line 1 announces {counts[1]} samples in {counts[2]} classes, but there are "
            f"{len(labels):,} labels in {len(used):,} ({listing(used)}). Mend whichever is wrong."
        )
    if not names or set(used) <= set(names):
        return labels, []
    if len(names) != len(used):
        return labels, [f"The labels were kept as typed: line 2 has {len(names)} class names."]
    if all(label.isdecimal() for label in used) and used != sorted(used, key=int):
        # GSEA names classes in order of appearance and GenePattern by number.
        return labels, [
            f"The labels were kept as numbers: they first appear as {listing(used)}, so it is "
            f"not clear which of {listing(names)} each one means."
        ]
    pairs = dict(zip(used, names, strict=True))
    note = ", ".join(f"{quote(label)} is {quote(name)}" for label, name in list(pairs.items())[:5])
    return [pairs[label] for label in labels], [f"Classes were named as on line 2: {note}."]
