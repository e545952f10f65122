"""Excel workbooks. A sheet is written out as text, so that every rule for tables holds."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io import table
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.files import BLOCK, need
from hdclust_gpu.io.names import caution, listing, quote
from hdclust_gpu.io.options import Options, option

_MOST_ROWS = 2**20


def _cell_text(value: Any, decimal: str) -> Any:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    return str(value).upper() if isinstance(value, bool) else value


def _as_text(sheet: Any, decimal: str) -> Iterator[bytes]:
    width = sheet.max_column or 0
    # Some programs record a wrong size, and openpyxl would cut the sheet to it.
    sheet.reset_dimensions()
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter="\t", lineterminator="\n")
    rows = sheet.iter_rows(values_only=True)
    first = list(islice(rows, 200))
    width = max([width if width < 2**14 else 0, *map(len, first)])
    for number, row in enumerate(chain(first, rows)):
        if number == _MOST_ROWS:
            raise InputError(
                f"Its sheet claims more than the {_MOST_ROWS:,} rows that xlsx allows."
            )
        cells = [_cell_text(value, decimal) for value in row]
        filled = _filled(cells)
        writer.writerow((cells + [""] * width)[: max(width, filled)] if filled else [])
        if buffer.tell() > BLOCK:
            yield buffer.getvalue().encode()
            buffer.seek(0)
            buffer.truncate()
    yield buffer.getvalue().encode()


def _filled(cells: list[Any]) -> int:
    return next((len(cells) - back for back, c in enumerate(reversed(cells)) if c is not None), 0)


def _has_cells(sheet: Any) -> bool:
    rows = sheet.iter_rows(values_only=True, max_row=200, max_col=200)
    return any(value is not None for row in rows for value in row)


def _choose_sheet(workbook: Any, wanted: str | int | None) -> Any:
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    if wanted is None:
        used = [s for s in sheets.values() if s.sheet_state == "visible" and _has_cells(s)]
        if len(used) > 1:
            titles = listing((sheet.title for sheet in used), 20)
            raise InputError(f"It has several sheets: {titles}. Choose with {option('sheet')}.")
        return (used or workbook.worksheets)[0]
    by_number = {str(number): sheet for number, sheet in enumerate(sheets.values(), start=1)}
    choices = by_number | sheets if isinstance(wanted, str) else by_number
    if str(wanted) not in choices:
        raise InputError(f"It has no sheet {quote(wanted)}. It has {listing(sheets, 20)}.")
    return choices[str(wanted)]


@contextmanager
def open_sheet(path: Path, options: Options) -> Iterator[tuple[str, Iterator[bytes]]]:
    """Yield the title of a sheet, and its cells as tab-separated text."""
    openpyxl = need("openpyxl", "xlsx files")
    with zipfile.ZipFile(path) as archive:
        require_memory(sum(item.file_size for item in archive.infolist()), "Unpacking it")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        try:
            sheet = _choose_sheet(workbook, options.sheet)
            yield sheet.title, _as_text(sheet, options.decimal or ".")
        finally:
            workbook.close()


def _has_formulas_without_values(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.startswith("xl/worksheets/sheet"):
                with archive.open(name) as sheet:
                    while block := sheet.read(2**22):
                        if re.search(rb"</f>(<v ?/>|<v></v>)?</c>", block):
                            return True
    return False


def read(path: Path, options: Options) -> Contents:
    with open_sheet(path, options) as (title, text):
        as_text = replace(options, separator="\t")
        contents = table.from_text(text, as_text, lambda size: require_memory(size, "Reading it"))
    contents.format = "xlsx"
    contents.notes.insert(0, f"Read the sheet {quote(title)}.")
    if _has_formulas_without_values(path):
        caution(
            contents.notes,
            "The workbook has formulas that were never calculated, and their cells count as "
            "missing. Open and save it in a spreadsheet program to calculate them.",
        )
    return contents
