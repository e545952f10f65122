"""GEO series matrix files: lines about the series and its samples, then a table between markers."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents, Side, annotation
from hdclust_gpu.io.files import Unpacked, text_blocks
from hdclust_gpu.io.names import BYTES_PER_NAME, as_names, listing
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.table.cells import Cells, Dialect, cell_blocks, rows_of
from hdclust_gpu.io.table.dialect import sniff, take_head
from hdclust_gpu.io.table.grid import read_grid
from hdclust_gpu.io.table.layout import Layout

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_MOST_LINES = 20_000


def _cut_short(marker: str) -> InputError:
    return InputError(f"It has no line {marker}, so it is cut short. Download it again.")


def _dialect(head: bytes, options: Options) -> Dialect:
    """GEO writes tabs and points, but a spreadsheet may have saved the file since."""
    mark = re.search(rb"[\t,;]", head)
    table = head.partition(_BEGIN.encode())[2] + b"\n"
    return sniff(table, replace(options, separator=mark[0].decode() if mark else "\t"))


def _until_end(blocks: Iterator[Cells], first_line: int) -> Iterator[Cells]:
    for cells in blocks:
        marked = cells.bytes[cells.spans[cells.first, 0]] == ord("!")
        for row in np.flatnonzero(marked & (cells.lines >= first_line)).tolist():
            if cells.row(row)[0].lower() == _END:
                cells.keep_rows(row)
                yield cells
                # Reading on to the end makes gzip compare its checksum.
                if any(_BEGIN.encode() in rest.bytes.tobytes() for rest in blocks):
                    raise InputError("It holds several tables. Pass one series matrix at a time.")
                return
        yield cells
    raise _cut_short(_END)


def _sample_annotations(lines: list[list[str]], names: list[str]) -> Side:
    """Collect the !Sample_ lines. Cells like "tissue: liver" go to the column that they name."""
    samples = Side(as_names(names))
    traits: dict[str, list[str]] = {}
    for key, *cells in lines:
        if not key.lower().startswith("!sample_") or len(cells) > len(names):
            continue
        cells += [""] * (len(names) - len(cells))
        if "characteristics" not in key or not all(":" in cell for cell in cells if cell):
            samples.annotate(key[len("!sample_") :], annotation(cells))
            continue
        channel = "" if key.endswith("ch1") else f" ({key.rpartition('_')[2]})"
        # One line can hold different traits for different samples.
        for place, cell in enumerate(cells):
            trait, _, value = cell.partition(":")
            if cell:
                column = traits.setdefault(trait.strip() + channel, [""] * len(names))
                column[place] += "; " * bool(column[place]) + value.strip()
    for trait, cells in traits.items():
        samples.annotate(trait, annotation(cells))
    return samples


def _no_values(lines: list[list[str]]) -> InputError:
    addresses = [
        cell
        for kind in ("!series_supplementary_file", "!sample_supplementary_file")
        for key, *cells in lines
        for cell in cells
        if key.lower().startswith(kind) and cell.upper() != "NONE"
    ]
    files = ", ".join(repr(address.rpartition("/")[2]) for address in addresses[:5])
    where = f"Download and pass a supplementary file: {files}." if files else "See its page at GEO."
    return InputError(f"Its table has no values, as is usual for a sequencing series. {where}")


def read(path: Path, options: Options) -> Contents:
    with Unpacked(path) as source:
        head, text = take_head(text_blocks(source, options.encoding))
        dialect = _dialect(head, options)
        blocks = cell_blocks(text, dialect)
        rows, lines, n_cells = rows_of(blocks), [], 0
        for cells, row in rows:
            lines.append(cells.row(row))
            source.afford((n_cells := n_cells + len(lines[-1])) * BYTES_PER_NAME + source.n_read)
            if len(lines) > _MOST_LINES:
                raise InputError(f"It has no line {_BEGIN} among its first {_MOST_LINES:,}.")
            if len(lines) > 1 and lines[-2][0].lower() == _BEGIN:
                break
        else:
            raise _cut_short(_END if lines and lines[-1][0].lower() == _BEGIN else _BEGIN)
        header = lines.pop()
        if header[0].lower() == _END:
            raise _no_values(lines)
        layout = Layout(cells.lines[row] + 1, len(header), header=header, text_columns={0})
        body = _until_end(chain([cells], blocks), layout.first_line)
        grid = read_grid(body, layout, {0}, source.afford)
    grid.require_numbers()
    if not len(grid.values):
        raise _no_values(lines)
    samples = _sample_annotations(lines, header[1:])
    varied = [name for name, v in samples.annotations.items() if 1 < len(set(v)) <= len(v) / 2]
    notes = [f"Annotations that group the samples: {listing(varied, 8)}."] if varied else []
    values = np.ascontiguousarray(grid.values[:, 1:])
    return Contents(values, "geo", "columns", Side(grid.texts[0]), samples, dialect.notes + notes)
