"""Read a file of labels into columns of text."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io import cls, excel, npy
from hdclust_gpu.io.cells import NO_SEPARATOR, Cells, Dialect, cell_blocks
from hdclust_gpu.io.detect import detect
from hdclust_gpu.io.dialect import find_separator, take_head, usual_rows
from hdclust_gpu.io.grid import read_grid
from hdclust_gpu.io.layout import find_layout
from hdclust_gpu.io.names import as_names, decode
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.source import Source, text_blocks


@dataclass
class LabelTable:
    """Columns of text. `header` is a guess where `sure_of_header` is false."""

    columns: list[np.ndarray]
    header: list[str] | None = None
    sure_of_header: bool = True
    notes: list[str] = field(default_factory=list)

    def without_header(self) -> "LabelTable":
        """Return the table with its header as the first row."""
        pairs = zip(self.header or [], self.columns, strict=True)
        return LabelTable(
            [np.append(as_names([top]), rest) for top, rest in pairs], notes=self.notes
        )


def _separator(head: bytes, sample_names: np.ndarray) -> str:
    """Labels such as "cluster 1" and "T cell, naive" must not be taken for two columns."""
    separator = find_separator(head)
    cells = Cells(head, Dialect(" " if separator == NO_SEPARATOR else separator))
    if not len(cells):
        return NO_SEPARATOR
    rows = usual_rows(cells)
    if cells.count[rows[0]] == len(sample_names) and len(cells) == 1:
        return cells.dialect.separator
    if cells.dialect.separator == " ":
        firsts = cells.texts(cells.first[rows])
        named = len(set(firsts) & set(sample_names)) > len(firsts) / 2
        return " " if named or b'" ' in head else NO_SEPARATOR
    lone = np.count_nonzero(cells.count[rows[0] :] == 1)
    return NO_SEPARATOR if separator == "," and lone > len(cells) / 10 else separator


def _from_text(
    blocks: Iterator[bytes], names: np.ndarray, afford: Callable[[float], None], tabs: bool = False
) -> LabelTable:
    head, blocks = take_head(blocks)
    dialect = Dialect("\t" if tabs else _separator(head, names))
    cells = Cells(head, dialect)
    if len(cells) == 1 and cells.filled[0] == len(names):
        return LabelTable([as_names(cells.row(0))])
    layout = find_layout(cells, Options(), labels=True)
    every = set(range(layout.width - layout.offset))
    numeric = every - layout.text_columns
    layout.text_columns = every
    grid = read_grid(cell_blocks(blocks, dialect), layout, every, afford)
    columns = [grid.texts[column] for column in sorted(every)]
    sure = layout.header is None or layout.header_is_short or not layout.header[0]
    return LabelTable(
        columns, layout.header, sure or bool(numeric and len(every) > 2), dialect.notes
    )


def read_label_file(path: Path, sample_names: np.ndarray) -> LabelTable:
    reader = detect(path)[0]
    if reader == "npy":
        values = npy.open_array(path)
        if values.size != len(sample_names):
            raise InputError(f"It has {values.size:,} labels for {len(sample_names):,} samples.")
        return LabelTable([as_names(values.ravel().tolist())])
    if reader == "excel":
        with excel.open_sheet(path, Options()) as (_, text):
            return _from_text(text, sample_names, lambda n: require_memory(n, "Reading it"), True)
    if reader not in ("table", "cls"):
        raise InputError("Labels must be in a table, an xlsx workbook, a CLS file or an npy file.")
    with Source(path) as source:
        if reader == "table":
            return _from_text(text_blocks(source), sample_names, source.afford)
        content = bytearray()
        for block in text_blocks(source):
            content += block
            source.afford(40 * len(content))
    labels, notes = cls.read_classes(decode(bytes(content)))
    return LabelTable([as_names(labels)], notes=notes)
