"""The compiled loop that cuts delimited text into cells and reads the plain numbers.

pandas is not used here: its fast parser pads short rows silently and rounds the last digit
differently for different spellings of a number, and its exact one is several times slower.
"""

from fractions import Fraction

import numpy as np

from hdclust_gpu.backend.kernels import jit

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
