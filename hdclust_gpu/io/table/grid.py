"""Read the body of a table: its numbers, and the text of the columns that have any."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.names import BYTES_PER_NAME, quote
from hdclust_gpu.io.options import option
from hdclust_gpu.io.table.cells import OTHER, WORD, Cells, check_remarks
from hdclust_gpu.io.table.layout import Layout

_NUMBER_LIKE = re.compile(r"[-+(<>=~$€£\s]*\d[\d.,'\s]*([eE][-+]?\d+)?[%)$€£\s-]*")
# So many columns with words are one bad row or a wrong dialect, not annotations.
_MAX_MIXED_COLUMNS = 1000


@dataclass
class Grid:
    """A table's body. `values` is NaN where a cell is no number.

    `texts` has whole columns as typed. `words` has the line and text of the first word of each
    column that was expected to hold numbers, and `n_words` counts them.
    """

    layout: Layout
    values: np.ndarray = field(init=False)
    lines: np.ndarray = field(init=False)
    n_words: np.ndarray = field(init=False)
    texts: dict[int, np.ndarray] = field(default_factory=dict)
    words: dict[int, tuple[int, str]] = field(default_factory=dict)
    n_remarks: int = 0

    def keep_rows(self, count: int) -> None:
        """Forget all rows but the first `count`, and the words that only the others had."""
        for column, (line, _) in list(self.words.items()):
            if line >= self.lines[count]:
                del self.words[column]
                self.n_words[column] = 0
        self.values, self.lines = self.values[:count], self.lines[:count]
        self.texts = {column: texts[:count] for column, texts in self.texts.items()}

    def column_text(self, column: int) -> np.ndarray:
        texts = self.texts.get(column)
        return _whole_column({}, self.values[:, column]) if texts is None else texts

    def require_numbers(self) -> None:
        """Refuse the first word outside the layout's columns of text."""
        if self.words:
            raise self.word_error(min(self.words, key=lambda column: self.words[column][0]))

    def word_error(self, column: int, cure: str = "") -> InputError:
        """Describe the first word in a column of numbers."""
        line, text = self.words[column]
        header = self.layout.header
        name = f" ({quote(header[column])})" if header and header[column] else ""
        if is_number_like(text):
            cure = (
                "Save plain numbers, without units or signs such as % and <. If the decimal "
                f"mark was misjudged, name it with {option('decimal')}."
            )
        return InputError(
            f"Line {line:,}, column {column + self.layout.offset + 1:,}{name} has {quote(text)} "
            f"where a number should be. {cure or 'Mend the cell, or leave it empty if missing.'}"
        )


def is_number_like(text: str) -> bool:
    """Whether a word is a number in a form that is not read, such as 12% or <0.5."""
    return len(text) < 40 and bool(_NUMBER_LIKE.fullmatch(text))


def _body_rows(cells: Cells, grid: Grid) -> np.ndarray:
    """Return the rows of a block that belong to the body, and refuse any of the wrong length."""
    layout = grid.layout
    wanted = cells.lines >= layout.first_line
    wrong = (cells.count < layout.width) | (cells.filled > layout.width)
    if layout.offset:
        margin = cells.first[~wrong, None] + np.arange(layout.offset)
        wrong[~wrong] = cells.kinds[margin].any(axis=1)
    remarks = wanted & cells.is_comment & (wrong | (cells.filled == 1)) & (layout.width > 1)
    grid.n_remarks += int(np.count_nonzero(remarks))
    check_remarks(grid.n_remarks)
    wanted &= ~remarks
    if (wanted & wrong).any():
        row = int(np.argmax(wanted & wrong))
        texts, count = cells.row(row), cells.count[row]
        if count < layout.width:
            problem = f"ends at column {count:,} with {quote(texts[-1])}"
        elif len(texts) > layout.width:
            problem = f"has {len(texts):,} cells, with {quote(texts[-1])} in column {len(texts):,}"
        else:
            problem = f"has {quote(next(filter(None, texts)))} left of the table's first column"
        raise InputError(
            f"Line {cells.lines[row]:,} {problem}, but the table has {layout.width:,} columns. "
            f"The line starts {quote(cells.line_text(row))}. Mend or remove it; a file that ends "
            "this way may be cut short."
        )
    return np.flatnonzero(wanted)


def _pick(array: np.ndarray, first: np.ndarray, width: int) -> np.ndarray:
    """Return rows x columns of one of the arrays of `cells`, where rows start at `first`."""
    if first[-1] - first[0] == (len(first) - 1) * width:
        return array[first[0] : first[-1] + width].reshape(-1, width)
    return np.lib.stride_tricks.sliding_window_view(array, width)[first]


def _count_words(cells: Cells, first: np.ndarray, lines: np.ndarray, grid: Grid) -> set[int]:
    """Read the unusual cells of the columns of numbers. Return the columns that have words."""
    unread = _pick(cells.kinds, first, len(grid.n_words)) == OTHER
    unread[:, list(grid.layout.text_columns)] = False
    if not unread.any():
        return set()
    rows, columns = np.nonzero(unread)
    is_word = cells.interpret(first[rows] + columns) == WORD
    rows, columns = rows[is_word], columns[is_word]
    found, where, counts = np.unique(columns, return_index=True, return_counts=True)
    grid.n_words[found] += counts
    texts = cells.texts(first[rows[where]] + found)
    for column, line, text in zip(found.tolist(), lines[rows[where]].tolist(), texts, strict=True):
        grid.words.setdefault(column, (line, text))
    if len(grid.words) > _MAX_MIXED_COLUMNS:
        grid.require_numbers()
    return set(found.tolist())


def _check_quotes(texts: list[str], lines: np.ndarray, cells: Cells, width: int) -> None:
    """Refuse a cell in which two stray quotation marks have swallowed rows."""
    if cells.n_lines == len(cells) or "\n" not in "".join(texts):
        return
    for text, line in zip(texts, lines, strict=True):
        if "\n" in text and text.count(cells.dialect.separator) >= max(2, width - 1):
            raise InputError(
                f"A quotation mark on line {line:,} is not closed until a later line, so that "
                f"rows run together in the cell {quote(text)}. Remove the mark."
            )


def _whole_column(parts: dict[int, list[str]], values: np.ndarray) -> np.ndarray:
    """Join a column's text. Blocks that had only numbers in it are written out again."""
    column = np.full(len(values), "", dtype=object)
    unwritten = ~np.isnan(values)
    for start, texts in parts.items():
        column[start : start + len(texts)] = texts
        unwritten[start : start + len(texts)] = False
    column[unwritten] = [f"{value:.15g}" for value in values[unwritten]]
    return column


def read_grid(
    blocks: Iterable[Cells], layout: Layout, keep_text: set[int], afford: Callable[[float], None]
) -> Grid:
    """Read a body. `afford` is told the bytes needed so far, and raises if they are too many."""
    grid, width = Grid(layout), layout.width - layout.offset
    grid.n_words = np.zeros(width, dtype=np.int64)
    layout.text_columns = {column for column in layout.text_columns if 0 <= column < width}
    values, lines = [np.empty((0, width))], [np.empty(0, dtype=np.int64)]
    parts: dict[int, dict[int, list[str]]] = {column: {} for column in keep_text}
    n_rows, n_bytes = 0, 0
    for cells in blocks:
        rows = _body_rows(cells, grid)
        if not len(rows):
            continue
        first = cells.first[rows] + layout.offset
        lines.append(cells.lines[rows])
        with_text = _count_words(cells, first, lines[-1], grid) | layout.text_columns | keep_text
        for column in with_text:
            texts = cells.texts(first + column)
            _check_quotes(texts, lines[-1], cells, width)
            parts.setdefault(column, {})[n_rows] = texts
            n_bytes += len(rows) * BYTES_PER_NAME + int(np.diff(cells.spans[first + column]).sum())
        values.append(_pick(cells.values, first, width))
        if cells.values.size > 1.1 * values[-1].size:  # A view would keep the rest alive.
            values[-1] = values[-1].copy()
        # The blocks and their concatenation exist together, and every row will get a name.
        n_bytes += 2 * values[-1].nbytes + len(rows) * BYTES_PER_NAME
        n_rows += len(rows)
        afford(n_bytes)
    grid.values, grid.lines = np.concatenate(values), np.concatenate(lines)
    grid.texts = {c: _whole_column(parts[c], grid.values[:, c]) for c in sorted(parts)}
    return grid
