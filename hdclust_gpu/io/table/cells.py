"""Delimited text as a stream of blocks of cells, cut and read by one compiled loop.

pandas is not used here: its fast parser pads short rows silently and rounds the last digit
differently for different spellings of a number, and its exact one is several times slower.
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

import numpy as np

from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.names import caution, decode
from hdclust_gpu.io.options import option

EMPTY, NUMBER, OTHER = 0, 1, 2
_TAB, _LF, _CR, _SPACE, _QUOTE, _PLUS, _MINUS, _ZERO, _BACKSLASH, _E = b'\t\n\r "+-0\\e'
_MAX_POWER = 250


def _powers_of_ten() -> np.ndarray:
    """Each power of ten as the sum of two doubles, good to 106 bits."""
    exact = [Fraction(10) ** power for power in range(-_MAX_POWER, _MAX_POWER + 1)]
    return np.array([(float(x), float(x - Fraction(float(x)))) for x in exact])


_POWERS = _powers_of_ten()


@jit
def _scale(digits: int, power: int, cut_short: bool) -> float:
    """Return digits * 10**power correctly rounded, or NaN if that is too close to call."""
    if digits == 0:
        return 0.0
    high = float(digits)
    if digits < 2**53 and -22 <= power <= 22:
        # Both operands are exact, so the one operation rounds correctly (Clinger).
        ten = _POWERS[_MAX_POWER + abs(power), 0]
        return high / ten if power < 0 else high * ten
    if abs(power) > _MAX_POWER:
        return np.nan
    low = float(digits - np.int64(high))
    ten, ten_low = _POWERS[_MAX_POWER + power, 0], _POWERS[_MAX_POWER + power, 1]
    # Dekker's product: halves of 26 bits multiply exactly, which gives the rounding error.
    a, b = high * 134217729.0, ten * 134217729.0
    a, b = a - (a - high), b - (b - ten)
    product = high * ten
    rest = ((a * b - product) + a * (ten - b) + (high - a) * b) + (high - a) * (ten - b)
    rest += high * ten_low + low * ten
    doubt = product * (1.1e-17 if cut_short else 1e-29)
    value = product + (rest + doubt)
    return value if value == product + (rest - doubt) else np.nan


@jit(inline="always")
def _number(text: np.ndarray, at: int, decimal: int) -> tuple[float, int]:
    """Read a number that starts at `at`. Return it, or NaN, and the place after it."""
    negative = text[at] == _MINUS
    if negative or text[at] == _PLUS:
        at += 1
    digits, power, n_digits = 0, 0, 0
    in_fraction, cut_short = False, False
    while True:
        digit = np.int64(text[np.uint64(at)]) - _ZERO
        if 0 <= digit <= 9:
            n_digits += 1
            if digits < 10**17:
                digits = 10 * digits + int(digit)
                power -= in_fraction
            else:
                cut_short = True
                power += not in_fraction
        elif digit + _ZERO == decimal and not in_fraction:
            in_fraction = True
        else:
            break
        at += 1
    if n_digits and text[at] | 32 == _E:
        sign = -1 if text[at + 1] == _MINUS else 1
        at += 2 if sign < 0 or text[at + 1] == _PLUS else 1
        exponent, n_digits = 0, 0
        while _ZERO <= text[at] <= _ZERO + 9:
            exponent = min(10 * exponent + int(text[at]) - _ZERO, 10**9)
            n_digits += 1
            at += 1
        power += sign * exponent
    if n_digits == 0:
        return np.nan, at
    value = float(digits) if power == 0 and digits < 2**53 else _scale(digits, power, cut_short)
    return -value if negative else value, at


@jit(inline="always")
def _is_padding(byte: int, separator: int) -> bool:
    return byte == _SPACE or (byte == _TAB and separator != _TAB)


@jit(inline="always")
def _ends_cell(byte: int, separator: int) -> bool:
    if byte == separator or byte == _LF or byte == _CR:  # noqa: SIM109
        return True
    return byte == _TAB and separator == _SPACE


@jit
def _closing_quote(text: np.ndarray, at: int, separator: int) -> tuple[int, int, int]:
    """From inside quotes, return the closing quote, the cell's end, and the line ends passed.

    The quote is -1 if the text ends first, and -2 if the cell goes on after it.
    """
    n_lines = 0
    while at < len(text) - 1:
        if text[at] == _QUOTE:
            after = at + 1
            if text[after] == _QUOTE:
                at += 2
                continue
            while separator != _SPACE and _is_padding(text[after], separator):
                after += 1
            if _ends_cell(text[after], separator):
                return at, after, n_lines
            if text[at - 1] != _BACKSLASH:
                return -2, at, 0
        n_lines += text[at] == _LF
        at += 1
    return -1, at, 0


@jit
def scan(
    text: np.ndarray,
    separator: int,
    decimal: int,
    spans: np.ndarray,
    values: np.ndarray,
    kinds: np.ndarray,
    rows: np.ndarray,
) -> tuple[int, int, int]:
    """Cut `text`, which ends with a line end, into cells. Return the rows, bytes and lines done.

    Each cell gets its span without quotes, its kind and its value. Each row gets its first
    cell, its count of cells, that count without the empty ones at the end, and its line.
    A space as `separator` stands for any run of spaces and tabs. A row whose quotes are still
    open at the end is left undone.
    """
    at, cell, n_rows, line = 0, 0, 0, 0
    while at < len(text):
        row_start, row_line, first, filled = at, line, cell, 0
        while True:
            while _is_padding(text[at], separator):
                at += 1
            start, end = at, -2
            if text[at] == _QUOTE:
                end, after, n_lines = _closing_quote(text, at + 1, separator)
                if end == -1:
                    return n_rows, row_start, row_line
                if end >= 0:
                    start, at, line = at + 1, after, line + n_lines
            value, number_end = _number(text, start, decimal)
            if end < 0:
                at = number_end
                while not _ends_cell(text[at], separator):
                    at += 1
                end = at
            while end > number_end and (text[end - 1] == _SPACE or text[end - 1] == _TAB):
                end -= 1
            if number_end == end and not np.isnan(value):
                kinds[cell], values[cell] = NUMBER, value
            else:
                kinds[cell], values[cell] = OTHER if end > start else EMPTY, np.nan
            spans[cell, 0], spans[cell, 1] = start, end
            cell += 1
            if end > start:
                filled = cell - first
            while separator == _SPACE and _is_padding(text[at], separator):
                at += 1
            if text[at] == _LF or text[at] == _CR:
                break
            at += separator != _SPACE
        at += 2 if text[at] == _CR and at + 1 < len(text) and text[at + 1] == _LF else 1
        rows[n_rows, 0], rows[n_rows, 1] = first, cell - first
        rows[n_rows, 2], rows[n_rows, 3] = filled, row_line
        n_rows += 1
        line += 1
    return n_rows, at, line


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
