"""Find a table's titles, header and width in its first rows."""

import re
from dataclasses import dataclass, field

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.headings import heading_kind, is_id_heading, is_label_heading
from hdclust_gpu.io.names import as_names, mostly_distinct, quote
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.table.cells import EMPTY, MISSING, NUMBER, WORD, Cells
from hdclust_gpu.io.table.dialect import usual_rows

_SAMPLE_ROWS = 40


@dataclass
class Layout:
    """Where a table's body is. Lists of cells start at `offset` and end at `width`."""

    first_line: int
    width: int
    offset: int = 0
    header: list[str] | None = None
    header_is_short: bool = False
    starts_with_codes: bool = False
    text_rows: list[list[str]] = field(default_factory=list)
    text_columns: set[int] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def _has_fraction(values: np.ndarray) -> np.ndarray:
    return np.abs(np.modf(values)[0]) > 0


class _Head:
    """The first rows of a file, and what a sample of its body says about each column."""

    def __init__(self, cells: Cells, skip_lines: int) -> None:
        self.cells = cells
        self.rows = np.flatnonzero(cells.lines > skip_lines)
        usual = np.intersect1d(usual_rows(cells), self.rows)
        usual = usual if len(usual) else self.rows
        self.count = int(cells.count[usual].min())
        body = usual[-max(1, min(_SAMPLE_ROWS, len(usual) - 1)) :]
        places = cells.first[body, None] + np.arange(self.count)
        kinds = cells.interpret(places.ravel()).reshape(places.shape)
        with_numbers = (kinds[:, min(1, self.count - 1) :] == NUMBER).any(axis=1)
        has_number = (kinds == NUMBER).any(axis=0)
        if with_numbers.any():
            places, kinds = places[with_numbers], kinds[with_numbers]
        used = np.flatnonzero((kinds != EMPTY).any(axis=0) | has_number)
        self.offset = int(used[0]) if len(used) else 0
        self.width = min(
            self.count, int(cells.filled[usual[1:] if len(usual) > 1 else usual].max())
        )
        numbers, words = (kinds == NUMBER).sum(axis=0), (kinds == WORD).sum(axis=0)
        self.is_text = words > numbers
        self.is_numeric = (numbers > 0) & ~self.is_text
        self.body, self.body_places = np.clip(cells.values[places], -1e300, 1e300), places

    def kinds(self, row: int) -> np.ndarray:
        return self.cells.interpret(self.cells.places(row))

    def n_cells(self, row: int) -> int:
        return int(np.count_nonzero(self.kinds(row) != EMPTY))

    def tally(self, row: int) -> tuple[int, int]:
        """Count a row's numbers and words, in the columns where the body has numbers."""
        kinds = self.kinds(row)[: self.count]
        shift = int(self.is_short(row))
        kinds = kinds[: self.count - shift]
        kinds = kinds[self.is_numeric[shift : shift + len(kinds)]]
        return int(np.count_nonzero(kinds == NUMBER)), int(np.count_nonzero(kinds == WORD))

    def is_short(self, row: int) -> bool:
        """Whether a row, as a header, lacks the cell above the row names, as R writes it."""
        short = self.cells.filled[row] == self.width - 1 and self.cells.count[row] < self.count
        return short and not self.offset

    def fits(self, row: int) -> bool:
        count, filled = self.cells.count[row], self.cells.filled[row]
        return self.is_short(row) or (count >= self.width and filled <= self.count)

    def is_full(self, row: int) -> bool:
        """Whether a row has the table's width, and is no title that a spreadsheet has padded."""
        n_cells = self.n_cells(row)
        needed = (self.width - self.offset - 1) / 2
        return self.fits(row) and n_cells >= needed and (n_cells > 1 or needed <= 0.5)

    def is_dense(self, row: int) -> bool:
        """Whether a row has more cells than a line such as "Exported,2024" above a table."""
        return self.n_cells(row) >= min(3, self.width - self.offset)

    def may_be_header(self, row: int) -> bool:
        """Whether a row is mostly words where the body has numbers. Years may be among them."""
        numbers, words = self.tally(row)
        fractions = _has_fraction(self.cells.values[self.cells.places(row)]).any()
        return self.is_full(row) and words > numbers * (3 if fractions else 1)

    def is_data(self, row: int) -> bool:
        numbers, words = self.tally(row)
        return numbers > 0 and numbers > words and not self.is_remark(row)

    def is_remark(self, row: int) -> bool:
        """Whether a row starts with "#" and is not simply one whose name does."""
        named = self.count > 1 and self.is_text[0] and self.is_full(row)
        if self.cells.is_comment[row]:
            return not named or (self.is_numeric.any() and self.tally(row)[1] > 0)
        return self.cells.filled[row] == 1 and self.cells.line_text(row).lower()[:4] == "sep="

    def starts_with_names(self) -> bool:
        values, places = self.body[:, self.offset], self.body_places[:, self.offset]
        whole = not _has_fraction(values).any()
        varied = mostly_distinct(as_names(self.cells.texts(places)))
        return self.is_text[self.offset] or (
            varied and (whole or bool(self.is_quoted(places).all()))
        )

    def starts_with_codes(self) -> bool:
        """Whether the first column, unlike the next, has names that pass for numbers: 001, NA."""
        places = self.body_places[:, self.offset : self.offset + 2]
        texts = [self.cells.texts(column) for column in places.T]
        padded = [any(re.fullmatch(r"0\d+", text) for text in column) for column in texts]
        only_missing = (self.cells.kinds[places[:, 0]] == MISSING).all() and len(set(texts[0])) > 1
        return len(texts) > 1 and (only_missing or padded[0]) and not padded[1]

    def is_quoted(self, places: np.ndarray) -> np.ndarray:
        return self.cells.bytes[self.cells.spans[places, 0] - 1] == ord('"')

    def merit_as_header(self, row: int) -> tuple[object, ...]:
        """Rank the rows of words above the values: titles, the header, units and classes."""
        texts = self.cells.row(row)[self.offset :] or [""]
        names = texts if self.is_short(row) and self.starts_with_names() else texts[1:]
        separator = self.cells.dialect.separator
        return (
            not self.cells.is_comment[row] or heading_kind(texts[0]) is not None,
            sum(map(bool, names)),
            # A line of units repeats itself, whatever stands in its first cell.
            min(len(set(names)), len(names) // 2 + 1),
            is_id_heading(texts[0]),
            not (self.is_text[0] and is_label_heading(texts[0])),
            len(set(names)),
            not (separator == "," and ", " in self.cells.line_text(row)),
            # Where spaces separate, any sentence of the right length looks like a header.
            row if separator == " " and self.tally(row)[1] > 1 else -row,
        )

    def numbers_are_header(self, row: int) -> bool:
        """Decide whether a first row that is mostly numbers names the columns."""
        corner = self.cells.texts(self.cells.first[[row]] + self.offset)[0]
        if row == self.rows[-1]:
            return False
        if self.is_short(row) or not corner:
            if not self.starts_with_names() or self.width - self.offset == 1:
                return False
            names = np.clip(self.cells.values[self.cells.places(row)], -1e300, 1e300)[
                self.offset + 1 :
            ]
            in_order = (np.diff(names) > 0).all() or (np.diff(self.body[:, self.offset]) > 0).all()
            if corner or self.is_text[self.offset] or in_order:
                return True
            raise _doubt(self, row, "could be a header, or values of which the first is missing")
        if is_id_heading(corner) or is_label_heading(corner):
            return True
        columns = np.flatnonzero(self.is_numeric[: self.cells.filled[row]])
        places = self.cells.first[row] + columns
        if len(places) > 1 and self.is_quoted(places).all():
            quoted_below = self.is_quoted(self.body_places[:, columns]).any()
            if not (quoted_below or "," in "".join(self.cells.texts(places))):
                return True
        return _stands_out(self.cells.values[places], self.body[:, columns])


def _stands_out(values: np.ndarray, body: np.ndarray) -> bool:
    """Whether a row of numbers is unlike those below it: a count, years, or wavelengths."""
    values = values[np.isfinite(values)]
    if len(values) < 2 or len(np.unique(values)) < len(values):
        return False
    whole, fractions = not _has_fraction(values).any(), _has_fraction(body).mean()
    steps, body_steps = np.diff(values), np.diff(body, axis=1)
    if whole and (steps == 1).all() and values[0] in (0, 1):
        counted_rows = (body_steps == 1).all(axis=1).mean() > 0.5
        return bool(fractions > 0.5 or (len(values) > 4 and not counted_rows))
    if (steps > 0).all():
        years = whole and values[0] >= 1900 and values[-1] <= 2100
        if years and np.mean((body >= 1900) & (body <= 2100)) < 0.1 and (steps <= 10).all():
            return True
        if len(values) >= 10 and (body_steps > 0).all(axis=1).mean() <= 0.1:
            return True
    return bool(whole and len(values) >= 4 and fractions > 0.8 and len(body) > 2)


def _doubt(head: _Head, row: int, problem: str) -> InputError:
    return InputError(
        f"Line {head.cells.lines[row]:,} ({quote(head.cells.line_text(row))}) {problem}. Mend "
        f"it, or say what it is with {option('header', True)}, {option('header', False)} or "
        f"{option('skip_lines')}."
    )


def _find_header(head: _Head, options: Options) -> tuple[int | None, int]:
    """Return the header's row, if there is one, and the first row after the titles and it."""
    rows = head.rows.tolist()
    if options.skip_lines is not None and options.header is not None:
        return (rows[0], rows[0] + 1) if options.header else (None, rows[0])
    if not head.is_numeric.any():
        row = next((r for r in rows if head.is_full(r) and not head.is_remark(r)), rows[0])
        return (None, row) if options.header is False else (row, row + 1)
    data = next((row for row in rows if head.is_data(row) and head.is_full(row)), rows[-1] + 1)
    nearby = (row for row in rows if data <= row < data + 10)
    data = next((row for row in nearby if head.is_data(row) and head.is_dense(row)), data)
    above = [row for row in rows if row < data]
    candidates = [row for row in above if head.may_be_header(row)]
    if options.header is False:
        candidates = []
    header = max(candidates, key=head.merit_as_header, default=None)
    if header is not None and not head.cells.is_comment[header]:
        return header, header + 1
    # A row of mostly missing values is data too, unless a header follows it.
    start = next((row for row in above if _may_be_data(head, row)), data)
    if options.header is False or start > rows[-1]:
        return None, start
    if options.header or head.numbers_are_header(start):
        return start, start + 1
    if header is not None and header < start:
        return header, header + 1
    if head.tally(start)[1] and head.fits(start):
        word = head.cells.places(start)[: head.count]
        word = word[(head.cells.kinds[word] == WORD) & head.is_numeric[: len(word)]][:1]
        place = f"column {word[0] - head.cells.first[start] + 1}" if len(word) else "it"
        text = "".join(map(quote, head.cells.texts(word)))
        raise _doubt(head, start, f"has numbers, but also the text {text} in {place}")
    return None, start


def _may_be_data(head: _Head, row: int) -> bool:
    if head.cells.is_comment[row]:
        return False
    numbers, words = head.tally(row)
    if numbers or words:
        return numbers > words or (numbers > 0 and head.fits(row))
    return head.fits(row) and (head.is_full(row) or " " not in head.cells.line_text(row))


def _header_cells(head: _Head, row: int) -> tuple[list[str], bool]:
    """Return a header with a cell for each column, and whether the first had to be added."""
    texts = head.cells.row(row)
    if head.cells.is_comment[row]:
        texts[0] = texts[0].lstrip("#").strip()
    # A spreadsheet pads a short header at the wrong end.
    padded = len(texts) == head.width - 1 > 1 and head.is_text[0] and not is_id_heading(texts[0])
    if head.is_short(row) and not head.starts_with_names():
        raise _doubt(head, row, f"has {len(texts):,} cells, but the rows below have one more")
    if head.is_short(row) or (padded and texts[0]):
        return ["", *texts], True
    return texts + [""] * (head.width - len(texts)), False


def _commented_header(head: _Head, start: int) -> list[str] | None:
    """Return the names in a line such as "# a b c", which numpy.savetxt writes."""
    if head.cells.dialect.separator != " " or start <= head.rows[0]:
        return None
    texts = head.cells.row(start - 1)
    return texts[1:] if texts[0] == "#" and len(texts) == head.width + 1 else None


def find_layout(cells: Cells, options: Options, labels: bool = False) -> Layout:
    """Describe the table whose first rows are `cells`. Any row of `labels` may be all text."""
    if not len(cells) or cells.lines[-1] <= (options.skip_lines or 0):
        raise InputError("It holds no table: there is nothing in its first lines.")
    head = _Head(cells, options.skip_lines or 0)
    header, start = _find_header(head, options)
    layout = Layout(0, head.width, starts_with_codes=head.starts_with_codes())
    titles = [row for row in head.rows.tolist() if row < (start if header is None else header)]
    if header is not None:
        layout.header, layout.header_is_short = _header_cells(head, header)
        layout.width = len(layout.header)
        if head.is_data(header):
            layout.notes.append(
                f"The numbers on line {cells.lines[header]:,} were taken as column names; "
                f"{option('header', False)} reads them as values."
            )
        while not labels and start < len(cells) and _is_text_row(head, start):
            texts = [""] * int(head.is_short(start)) + cells.row(start)
            layout.text_rows.append(texts + [""] * (layout.width - len(texts)))
            start += 1
        # Under a header of several rows, pandas gives the name of the index a row to itself.
        if layout.text_rows and start < len(cells) and cells.filled[start] == 1:
            start += int(head.is_text[0] and head.fits(start))
    elif options.header is None and (names := _commented_header(head, start)):
        layout.header, titles = names, titles[:-1]
    elif titles and options.header is None and _is_broken_header(head, titles[-1]):
        found = cells.filled[titles[-1]]
        raise _doubt(head, titles[-1], f"has {found:,} cells, but the rows have {head.width:,}")
    if titles:
        first = quote(cells.line_text(titles[0]))
        layout.notes.append(f"Skipped {len(titles):,} line(s) above the table, from {first}.")
    layout.first_line = int(cells.lines[start] if start < len(cells) else cells.lines[-1] + 1)
    # Columns at the left that are empty and have no heading are a margin.
    named = [place for place, name in enumerate(layout.header or []) if name]
    layout.offset = min([head.offset, *named[:1]])
    layout.header = layout.header and layout.header[layout.offset :]
    layout.text_rows = [texts[layout.offset : layout.width] for texts in layout.text_rows]
    layout.text_columns = set((np.flatnonzero(head.is_text) - layout.offset).tolist())
    return layout


def _is_text_row(head: _Head, row: int) -> bool:
    """Whether a row under the header, such as units or classes, describes the columns."""
    numbers, words = head.tally(row)
    if numbers or words < 2 or not head.fits(row) or head.cells.is_comment[row]:
        return False
    return not any(re.fullmatch(r"\W*\d[\d.,\s]*%?", text) for text in head.cells.row(row)[1:9])


def _is_broken_header(head: _Head, row: int) -> bool:
    many = head.n_cells(row) > max(1, head.width / 2)
    prose = head.cells.dialect.separator == " " or ", " in head.cells.line_text(row)
    return many and not head.cells.is_comment[row] and not (prose and head.width < 20)
