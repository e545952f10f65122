"""Work out a table's separator and decimal mark from its first lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.names import caution, quote
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.table.cells import (
    EMPTY,
    GROUPED,
    NO_SEPARATOR,
    Cells,
    Dialect,
    check_progress,
    check_remarks,
)

_HEAD_BYTES, _HEAD_LINES, _LONG_HEAD = 2**16, 6, 2**23
_SAMPLE_CELLS = 600
_NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_LINE_END, _BEFORE_ROW = rb"[\r\n]+", rb"[\r\n](?=[^#\r\n])"
_HINT = re.compile(rb'"?sep=(.)"?[ \t,;]*(?=[\r\n])', re.IGNORECASE)


def take_head(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Return the first whole lines of a text, and the stream from its beginning again."""
    text, end, n_lines = bytearray(), _HEAD_BYTES, 0
    for block in blocks:
        searched = max(end, len(text))
        text += block
        if b"\n" in block or b"\r" in block:
            matches = re.finditer(
                _LINE_END if len(text) > _LONG_HEAD else _BEFORE_ROW, bytes(text[searched:])
            )
            for match in islice(matches, _HEAD_LINES - n_lines):
                end, n_lines = searched + match.end(), n_lines + 1
        if n_lines >= (_HEAD_LINES if len(text) < _LONG_HEAD else 3):
            check_remarks(text.count(b"\n#", 0, end) or text.count(b"\r#", 0, end))
            require_memory(60 * end, "Looking at its first lines")
            return bytes(text[:end]) + b"\n", chain([bytes(text)], blocks)
        check_progress(len(text) - end, n_lines + 1, n_lines)
    return bytes(text) + b"\n", iter([bytes(text)])


def usual_rows(cells: Cells) -> np.ndarray:
    """Return the rows that have the commonest number of cells. Long titles must not outvote."""
    rows = np.flatnonzero(~cells.is_comment)
    rows = rows if len(rows) else np.arange(len(cells))
    if len(rows) > 5 and (cells.count[rows[-5:]] > 1).all():
        rows = rows[cells.count[rows] > 1]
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
    regular = len(rows) >= 0.6 * int(np.count_nonzero(~cells.is_comment[rows[0] :]))
    return _Trial(separator, texts, round(share * len(places) / len(last), 6), regular)


def _is_one_column(head: bytes) -> bool | None:
    """Whether lines such as "-0,05" are single numbers and not pairs. None if both would fit."""
    first, *lines = (line.strip() for line in head.strip().splitlines()[:200])
    number = rb"-?\d+(,\d+)?([eE][-+]?\d+)?|NA|"
    if not lines or not all(re.fullmatch(number, line) for line in lines):
        return False
    if not re.fullmatch(number, first):
        counted = all(line.startswith(b"%d," % n) for n, line in enumerate(lines, start=1))
        return False if b"," in first else None if counted else True
    if any(re.match(rb"-0,|.*,0\d|.*,\d{12}", line) for line in lines):
        return True
    # Decimals end in 0 only where all have as many digits.
    tails = [line.partition(b",")[2] for line in (first, *lines)]
    padded = any(tail.endswith(b"0") for tail in tails) and len(set(map(len, tails))) > 1
    return False if padded else True if sum(not tail for tail in tails[1:-1]) > 1 else None


def find_separator(head: bytes) -> str:
    if hint := _HINT.match(head):
        return hint[1].decode("latin-1")
    trials = [_try(head, separator) for separator in "\t;,|" if separator.encode() in head]
    best = max(filter(None, trials), key=lambda trial: trial.numerals, default=None)
    if best and best.separator == "," and best.numerals <= 2:
        # Cutting "1,5;2,5" at its commas leaves two numbers, whatever the table's width.
        best = next((trial for trial in trials if trial and trial.regular and trial.numerals), best)
        if _is_one_column(head):
            return NO_SEPARATOR
    # Names hold spaces too, so spaces separate only where nothing else makes sense.
    if best and best.numerals:
        halves = sum(bool(re.fullmatch(r"\d+\s+[-+]?\d+", text)) for text in best.texts)
        if best.separator != "," or halves < len(best.texts) / 4:
            return best.separator
    spaces = _try(head, " ")
    if spaces and spaces.regular and (spaces.numerals or (not best and b'" "' in head)):
        cut_names = best and best.regular and not best.numerals and spaces.numerals < 2
        # A name may end in a number, but hardly in one with many decimals.
        if not cut_names or any(re.fullmatch(r"-?\d*\.\d{4,}\S*", text) for text in spaces.texts):
            return " "
    if best:
        return best.separator
    return " " if spaces and spaces.numerals >= 2 else NO_SEPARATOR


def _marked_numerals(cells: Cells) -> tuple[list[str], float]:
    """Return a sample of the numerals with a point or comma, and the largest with neither."""
    rows = usual_rows(cells)
    rows = rows[1:] if len(rows) > 1 else rows
    width = cells.count[rows[0]]
    marks = np.cumsum((cells.bytes == ord(",")) | (cells.bytes == ord(".")), dtype=np.int32)
    places = cells.first[rows, None] + np.arange(width)
    starts, ends = cells.spans[places, 0], cells.spans[places, 1]
    marked = (marks[ends - 1] > np.where(starts > 0, marks[starts - 1], 0)) & (ends > starts)
    # The first column may be names, such as 1.1 and 1.2, so it is asked last.
    if any(map(_NUMERAL.fullmatch, cells.texts(places[:, 1:][marked[:, 1:]][:_SAMPLE_CELLS]))):
        places, marked = places[:, 1:], marked[:, 1:]
    texts = cells.texts(places[marked][:: 1 + np.count_nonzero(marked) // _SAMPLE_CELLS])
    texts = [re.sub(r"(?<=\d)[ '\u2019\xa0\u202f](?=\d{3})", "", text) for text in texts]
    bare = float(np.fmax.reduce(np.abs(cells.values[places[~marked]]), initial=-1))
    return [text for text in texts if _NUMERAL.fullmatch(text)], bare


def _find_marks(head: bytes, separator: str) -> Dialect:
    """Find the decimal mark, and whether the other mark stands between thousands."""
    if (separator == "," and b'"' not in head) or not len(cells := Cells(head, Dialect(separator))):
        return Dialect(separator)
    texts, largest_bare = _marked_numerals(cells)
    doubtful = [text for text in texts if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text)]
    sure = set(texts) - set(doubtful)
    votes = {
        mark: sum(Dialect(separator, mark, True).number(text) is not None for text in sure)
        for mark in ".,"
    }
    if any(votes.values()):
        mark = max(votes, key=lambda mark: votes[mark])
        return Dialect(separator, mark, any(GROUPED[mark].fullmatch(text) for text in sure))
    dialect = Dialect(separator, "," if any("," in text for text in doubtful) else ".")
    customary = "," if separator == ";" else "."
    unusual = [text for text in doubtful if customary not in text]
    cure = f"Name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
    if unusual and (0 <= largest_bare < 1000 or len(unusual) < len(doubtful) or separator == ","):
        raise InputError(
            f"The number {quote(unusual[0])} may have a decimal mark or a mark between thousands. "
            + cure
        )
    if doubtful and 100 <= largest_bare < 1000:
        caution(
            dialect.notes,
            f"Numbers such as {quote(doubtful[0])} were read as decimals, but they could be "
            f"thousands. {cure}",
        )
    return dialect


def sniff(head: bytes, options: Options) -> Dialect:
    """Return the dialect of a text that starts with `head`."""
    if options.skip_lines:
        head = b"".join(head.splitlines(keepends=True)[options.skip_lines :]) + b"\n"
    separator = options.separator or find_separator(head)
    doubtful = separator == "," and not options.separator and _is_one_column(head) is None
    if doubtful and options.decimal == ",":
        separator = NO_SEPARATOR
    if options.decimal:
        return Dialect(separator, options.decimal, grouped=True)
    dialect = _find_marks(head, separator)
    if doubtful:
        caution(
            dialect.notes,
            f"Lines such as {quote(head.strip().splitlines()[1].decode())} were read as two "
            f"cells. If each is one number with a decimal comma, use {option('decimal', ',')}.",
        )
    if dialect.decimal == ",":
        dialect.notes.append("Commas in numbers were read as decimal marks.")
    return dialect
