"""Delimited text as a stream of blocks of cells."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.names import caution, decode
from hdclust_gpu.io.options import option
from hdclust_gpu.io.scan import EMPTY, NUMBER, OTHER, scan

WORD, MISSING = OTHER, 3
NO_SEPARATOR = "\0"
_MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "<na>", "?", ".", "#n/a", "#na"}
    | {"#value!", "#div/0!", "#num!", "#null!", "#ref!", "#name?", "#nv", "missing"}
    | {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
)
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_SPACED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([ '\u2019\xa0\u202f]\d{3})+([.,]\d+)?")
GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_MAX_REMARKS = 10**6
_MAX_LINE = 2**27
_MAX_EMPTY_LINES = 2**23


@dataclass
class Dialect:
    """How a file is written. `grouped` allows the other mark between thousands."""

    separator: str
    decimal: str = "."
    grouped: bool = False
    notes: list[str] = field(default_factory=list)

    def number(self, text: str) -> float | None:
        """Read a cell that the fast loop passed over: NaN if it is missing, None if a word."""
        text = text.lower().replace("\u2212", "-")
        if text in _MISSING_WORDS:
            return math.nan
        other = "," if self.decimal == "." else "."
        if _SPACED_THOUSANDS.fullmatch(text):
            text = re.sub(r"[^-+\d.,]", "", text)
        elif self.grouped and GROUPED[self.decimal].fullmatch(text):
            text = text.replace(other, "")
        if other in text or not _PLAIN_NUMBER.fullmatch(text := text.replace(",", ".")):
            return None
        return float(text)

    def decode(self, raw: bytes) -> str:
        try:
            return raw.decode()
        except UnicodeDecodeError:
            note = (
                "The text is not UTF-8 and was read as Windows-1252. If names look wrong, "
                f"use {option('encoding')}."
            )
            # Western words seldom have three accented letters in a row.
            if re.search(rb"[\x80-\xff]{3}", raw):
                caution(self.notes, note)
            elif note not in self.notes:
                self.notes.append(note)
            return decode(raw)


class Cells:
    """The cells of some whole lines, in one flat sequence. Empty rows are not among the rows.

    For each row, `first` is its first cell, `count` its cells, `filled` its cells up to the
    last that is not empty, and `lines` its line in the file.
    """

    def __init__(self, text: bytes | bytearray, dialect: Dialect, first_line: int = 1) -> None:
        self.dialect, self._text = dialect, bytes(text)
        self.bytes = np.frombuffer(self._text, dtype=np.uint8)
        is_end = (self.bytes == 10) | (self.bytes == 13)
        most_rows = np.count_nonzero(is_end)
        is_end = (
            self.bytes <= 32 if dialect.separator == " " else self.bytes == ord(dialect.separator)
        )
        most = most_rows + np.count_nonzero(is_end)
        self.spans = np.empty((most, 2), dtype=np.int32)
        self.values, self.kinds = np.empty(most), np.empty(most, dtype=np.uint8)
        rows = np.empty((most_rows, 4), dtype=np.int64)
        marks = ord(dialect.separator), ord(dialect.decimal)
        # Inside quotes a comma can be a decimal mark even where it is also the separator.
        quoted_marks = marks[0] == marks[1]
        n_rows, self.n_bytes, self.n_lines = scan(
            self.bytes,
            marks[0],
            0 if quoted_marks else marks[1],
            self.spans,
            self.values,
            self.kinds,
            rows,
        )
        rows = rows[:n_rows]
        self.first, self.count, self.filled, lines = (
            rows if rows[:, 2].all() else rows[rows[:, 2] > 0]
        ).T
        self.lines = lines + first_line

    def __len__(self) -> int:
        return len(self.first)

    def keep_rows(self, count: int) -> None:
        """Forget all rows but the first `count`."""
        self.first, self.count = self.first[:count], self.count[:count]
        self.filled, self.lines = self.filled[:count], self.lines[:count]

    def texts(self, cells: np.ndarray) -> list[str]:
        """Return the text of the cells at these places, without quotes and padding."""
        if not len(cells):
            return []
        starts, ends = self.spans[cells].T
        sizes = ends - starts + 1
        stops = np.cumsum(sizes)
        joined = self.bytes[np.arange(stops[-1]) + np.repeat(starts - (stops - sizes), sizes)]
        joined[stops - 1] = 0
        text = self.dialect.decode(joined[:-1].tobytes())
        if '"' in text:
            text = text.replace('\\"', '"') if '""' not in text else text.replace('""', '"')
        texts = text.split("\0")
        return list(map(str.strip, texts)) if " " in text or not text.isascii() else texts

    def row(self, row: int) -> list[str]:
        """Return the text of a row, without the empty cells at its end."""
        return self.texts(self.places(row))

    def places(self, row: int) -> np.ndarray:
        return np.arange(self.first[row], self.first[row] + self.filled[row])

    def line_text(self, row: int) -> str:
        """Return the start of a row as it stands in the file."""
        start = self.spans[self.first[row], 0]
        end = self.spans[self.first[row] + self.filled[row] - 1, 1]
        return decode(self.bytes[start : min(end, start + 200)].tobytes())

    @cached_property
    def is_comment(self) -> np.ndarray:
        """For each row, whether it starts with "#", but not with a spreadsheet's "#N/A"."""
        if b"#" not in self._text:
            return np.zeros(len(self), dtype=bool)
        found = self.bytes[self.spans[self.first, 0]] == ord("#")
        texts = self.texts(self.first[found])
        found[found] = [text.lower() not in _MISSING_WORDS for text in texts]
        return found

    def interpret(self, cells: np.ndarray) -> np.ndarray:
        """Sort the unread among these cells into numbers, missing values and words."""
        unread = cells[self.kinds[cells] == OTHER]
        if len(unread):
            import pandas as pd

            codes, texts = pd.factorize(np.array(self.texts(unread), dtype=object))
            numbers = [self.dialect.number(text) for text in texts]
            values = np.array(numbers, dtype=np.float64)
            kinds = np.where(np.isnan(values), MISSING, NUMBER)
            kinds[[number is None for number in numbers]] = WORD
            kinds[texts == ""] = EMPTY
            self.values[unread], self.kinds[unread] = values[codes], kinds[codes]
        return self.kinds[cells]


def cell_blocks(blocks: Iterable[bytes], dialect: Dialect) -> Iterator[Cells]:
    """Cut a stream of text into `Cells` that each hold at least one row."""
    pending, line, n_rows, wanted = bytearray(), 1, 0, 0
    stream = iter(blocks)
    while True:
        try:
            block = next(stream, None)
        except EOFError:
            raise InputError(
                f"The compressed data is cut short, after about line {line - 1:,}. "
                "Copy or download the file again."
            ) from None
        pending += b"\n" if block is None else block
        if block is not None and len(pending) < wanted:
            continue
        # A carriage return at the very end may be the first half of a line end.
        end = max(pending.rfind(b"\n"), pending.rfind(b"\r", 0, -1)) + 1
        cells = Cells(pending[:end], dialect, line)
        del pending[: cells.n_bytes]
        line, n_rows, wanted = line + cells.n_lines, n_rows + len(cells), 2 * len(pending)
        if len(cells):
            yield cells
        if block is None:
            break
        check_progress(len(pending), line, n_rows)
    if pending:
        raise InputError(
            f"A quotation mark on line {line:,} is never closed: the file is cut short, or the "
            "mark is a stray one."
        )


def rows_of(blocks: Iterator[Cells]) -> Iterator[tuple[Cells, int]]:
    """Yield rows one by one. The blocks that are not reached stay in `blocks`."""
    return ((cells, row) for cells in blocks for row in range(len(cells)))


def check_remarks(n_remarks: int) -> None:
    """Refuse comment lines without end."""
    if n_remarks > _MAX_REMARKS:
        raise InputError(
            f"More than {_MAX_REMARKS:,} of its lines start with #, so it is no table."
        )


def check_progress(n_pending: int, line: int, n_rows: int) -> None:
    """Refuse a line without end, and empty lines without end."""
    if n_pending > 2**20:
        require_memory(60 * n_pending, f"Line {line:,}, which has no end in sight,")
    if n_pending > _MAX_LINE:
        raise InputError(f"Line {line:,} is longer than 128 MB, or a quotation mark is not closed.")
    if line > _MAX_EMPTY_LINES + 3 * n_rows:
        raise InputError(f"Of its first {line:,} lines nearly all are empty, so it is no table.")
