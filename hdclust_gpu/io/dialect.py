"""Work out a table's separator and decimal mark from its first lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.cells import GROUPED, NO_SEPARATOR, Cells, Dialect
from hdclust_gpu.io.names import quote
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.scan import EMPTY

_HEAD_BYTES, _HEAD_LINES, _MAX_HEAD_BYTES = 2**16, 6, 2**24
_SAMPLE_CELLS = 600
_NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_HINT = re.compile(rb'"?sep=(.)"?[ \t,;]*(?=[\r\n])', re.IGNORECASE)


def take_head(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Return the first whole lines of a text, and the stream from its beginning again."""
    text, end, n_lines = bytearray(), _HEAD_BYTES, 0
    for block in blocks:
        searched = max(end, len(text))
        text += block
        for match in re.finditer(rb"[\r\n]+", bytes(text[searched:])):
            end, n_lines = searched + match.end(), n_lines + 1
            if n_lines == _HEAD_LINES:
                break
        if n_lines == _HEAD_LINES or len(text) > _MAX_HEAD_BYTES:
            head = bytes(text[:end]) + b"\n"
            return head, chain([bytes(text)], blocks)
    return bytes(text) + b"\n", iter([bytes(text)])


def usual_rows(cells: Cells) -> np.ndarray:
    """Return the rows that have the commonest number of cells. Long titles must not outvote."""
    rows = np.flatnonzero(~cells.is_comment)
    rows = rows if len(rows) else np.arange(len(cells))
    later = rows[len(rows) // 2 :]
    counts = cells.count[rows]
    candidates = np.unique(cells.count[later])[::-1]
    votes = [np.count_nonzero(counts == count) for count in candidates]
    return rows[counts == candidates[np.argmax(votes)]]


@dataclass
class _Trial:
    """What a separator makes of the last rows of the head."""

    separator: str
    texts: list[str]
    numerals: float
    regular: bool


def _try(head: bytes, separator: str) -> _Trial | None:
    cells = Cells(head, Dialect(separator))
    if not len(cells):
        return None
    rows = usual_rows(cells)
    width = cells.count[rows[0]]
    if width == 1 and separator != NO_SEPARATOR:
        return None
    last = rows[-max(1, min(len(rows) - 1, _SAMPLE_CELLS // width)) :]
    places = (cells.first[last, None] + np.arange(width)).ravel()
    places = places[cells.kinds[places] != EMPTY]
    texts = cells.texts(places[:_SAMPLE_CELLS])
    share = sum(bool(_NUMERAL.fullmatch(text)) for text in texts) / len(texts)
    regular = len(rows) >= 0.6 * np.count_nonzero(~cells.is_comment[rows[0] :])
    return _Trial(separator, texts, round(share * len(places) / len(last), 6), regular)


def find_separator(head: bytes) -> str:
    if hint := _HINT.match(head):
        return hint[1].decode("latin-1")
    trials = [_try(head, separator) for separator in "\t;,|" if separator.encode() in head]
    best = max(filter(None, trials), key=lambda trial: trial.numerals, default=None)
    # Names hold spaces too, so spaces separate only where nothing else makes sense.
    if best and best.numerals:
        halves = sum(bool(re.fullmatch(r"\d+\s+[-+]?\d+", text)) for text in best.texts)
        if best.separator != "," or halves < len(best.texts) / 4:
            return best.separator
    spaces = _try(head, " ")
    if spaces and spaces.regular and (spaces.numerals or (not best and b'" "' in head)):
        cut_names = best and best.regular and not best.numerals and spaces.numerals < 2
        if not cut_names:
            return " "
    if best:
        return best.separator
    return " " if spaces and spaces.numerals >= 2 else NO_SEPARATOR


def _marked_numerals(cells: Cells) -> tuple[list[str], bool]:
    """Return a sample of the numerals with a point or comma, and whether any has neither."""
    rows = usual_rows(cells)
    rows = rows[1:] if len(rows) > 1 else rows
    width = cells.count[rows[0]]
    # The first column may be names, such as 1.1 and 1.2.
    places = (cells.first[rows, None] + np.arange(min(1, width - 1), width)).ravel()
    marks = np.cumsum((cells.bytes == ord(",")) | (cells.bytes == ord(".")), dtype=np.int32)
    starts, ends = cells.spans[places].T
    marked = marks[ends - 1] > np.where(starts > 0, marks[starts - 1], 0)
    step = 1 + np.count_nonzero(marked) // _SAMPLE_CELLS
    texts = cells.texts(places[marked & (ends > starts)][::step])
    bare = not np.isnan(cells.values[places[~marked]]).all()
    return [text for text in texts if _NUMERAL.fullmatch(text)], bare


def _find_decimal(head: bytes, separator: str) -> tuple[str, bool]:
    """Return the decimal mark, and whether the other mark stands between thousands."""
    if separator == "," and b'"' not in head:
        return ".", False
    cells = Cells(head, Dialect(separator))
    if not len(cells):
        return ".", False
    texts, bare = _marked_numerals(cells)
    doubtful = [text for text in texts if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text)]
    sure = set(texts) - set(doubtful)
    votes = {
        mark: sum(Dialect(separator, mark, True).number(text) is not None for text in sure)
        for mark in ".,"
    }
    if any(votes.values()):
        mark = max(votes, key=lambda mark: votes[mark])
        return mark, any(GROUPED[mark].fullmatch(text) for text in sure)
    commas = [text for text in doubtful if "," in text]
    customary = "," if separator == ";" else "."
    unusual = [text for text in doubtful if customary not in text]
    if unusual and (bare or len(unusual) < len(doubtful) or separator == ","):
        raise InputError(
            f"The number {quote(unusual[0])} may have a decimal mark or a mark between thousands. "
            f"Name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
        )
    return "," if commas else ".", False


def sniff(head: bytes, options: Options) -> Dialect:
    """Return the dialect of a text that starts with `head`."""
    if options.skip_lines:
        head = b"".join(head.splitlines(keepends=True)[options.skip_lines :]) + b"\n"
    separator = options.separator or find_separator(head)
    if options.decimal:
        return Dialect(separator, options.decimal, grouped=True)
    dialect = Dialect(separator, *_find_decimal(head, separator))
    if dialect.decimal == ",":
        dialect.notes.append("Commas in numbers were read as decimal marks.")
    return dialect
