"""Delimited tables, as people really save them.

`dialect` finds the separator and decimal mark, `cells` cuts the text, `layout` finds the header,
`grid` reads the body, and this module sorts its columns into names, annotations and values,
with the help of `columns` where numbers are no measurements.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io import channels, headings, orientation
from hdclust_gpu.io.dataset import Contents, Side, annotation, integers_if_whole, is_whole
from hdclust_gpu.io.files import Unpacked, text_blocks
from hdclust_gpu.io.names import as_names, caution, listing, mostly_distinct, quote
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.table import columns
from hdclust_gpu.io.table.cells import Cells, Dialect, cell_blocks
from hdclust_gpu.io.table.dialect import sniff, take_head
from hdclust_gpu.io.table.grid import Grid, is_number_like, read_grid
from hdclust_gpu.io.table.layout import Layout, find_layout

# Every heading that means something has one of these in it; wide tables skip the full tests.
_NOTABLE = re.compile(
    r"id|index|entrez|unnamed|label|class|cluster|batch|chr|seqname|strand|start|end|length|width"
)
_EXTENT = r"start|end|width|(gene_?|effective_)?length"
_PLINK = ["fid", "iid", "pat", "mat", "sex", "phenotype"]
_MOTHUR = re.compile(r"(?i)label|group|num[ _.-]?(otu|asv)s")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)


def read(path: Path, options: Options) -> Contents:
    with Unpacked(path) as source:
        contents = from_text(text_blocks(source, options.encoding), options, source.afford)
    one_sample = contents.samples_in == "columns" and contents.values.shape[1] == 1
    if one_sample and contents.columns.names is None:
        contents.columns.names = as_names([path.name])
    return contents


def from_frame(frame: Any, kind: str, options: Options) -> Contents:
    """Read a DataFrame by the rules for tables, as if it had been saved as text."""
    import pandas as pd

    has_names = not isinstance(frame.index, pd.RangeIndex)
    # Single precision would be written with too few digits to come back as the same double.
    frame = frame.astype({name: float for name, t in frame.dtypes.items() if t == np.float32})
    step = 1 + 2**16 // (1 + frame.shape[1])
    text = (
        frame.iloc[at : at + step].to_csv(sep="\t", header=not at, index=has_names).encode()
        for at in range(0, max(1, len(frame)), step)
    )
    options = replace(options, separator="\t", decimal=".", header=True, skip_lines=0)
    options = replace(options, row_names=has_names or None)
    contents = from_text(text, options, lambda n_bytes: require_memory(n_bytes, "Reading it"))
    return replace(contents, format=kind)


def open_table(
    blocks: Iterator[bytes], options: Options
) -> tuple[Layout, Dialect, Iterator[Cells]]:
    """Look at the start of a text. Return what it shows, and all the text's cells."""
    head, blocks = take_head(blocks)
    dialect = sniff(head, options)
    return find_layout(Cells(head, dialect), options), dialect, cell_blocks(blocks, dialect)


def from_text(
    blocks: Iterator[bytes], options: Options, afford: Callable[[float], None]
) -> Contents:
    """Read a table from a stream of text."""
    layout, dialect, cells = open_table(blocks, options)
    header = layout.header or []
    named = set(options.set_aside)
    notable = [c for c, name in enumerate(header) if name in named or _NOTABLE.search(name.lower())]
    keep_text = {c for c in notable if header[c] in named or _describes_rows(header[c])}
    by_number = (int(name[7:]) - 1 for name in named if re.fullmatch(r"column [0-9]{1,9}", name))
    keep_text |= {c - layout.offset for c in by_number if layout.offset <= c < layout.width}
    if (
        options.row_names
        or layout.starts_with_codes
        or (header and (header[0] in ("", "X") or headings.is_id_heading(header[0])))
    ):
        keep_text.add(0)
    keep_text |= {*(own := _program_columns(header)).values()}
    if "label" in own:
        cells = _of_one_distance(cells, layout, layout.offset + own["label"])
    grid = read_grid(cells, layout, keep_text, afford)
    if not len(grid.values):
        raise InputError("It has no rows of values under its first line.")
    notes = dialect.notes + layout.notes
    if grid.n_remarks:
        notes.append(f"Skipped {grid.n_remarks:,} line(s) in the table that start with #.")
    return _Table(grid, dialect, options, notable, notes).contents()


def _program_columns(header: list[str]) -> dict[str, int]:
    """Return the columns that PLINK or mothur write beside the values of each sample."""
    if [name.lstrip("#").lower() for name in header[: len(_PLINK)]] == _PLINK:
        return {name: place for place, name in enumerate(_PLINK)}
    found = {name.lower(): place for place, name in enumerate(header) if _MOTHUR.fullmatch(name)}
    return found if found.keys() - {"label", "group"} else {}


def _of_one_distance(blocks: Iterator[Cells], layout: Layout, column: int) -> Iterator[Cells]:
    """Refuse a file in which mothur has put the tables of several distances below each other."""
    labels: dict[str, None] = {}
    for cells in blocks:
        body = (cells.lines >= layout.first_line) & (cells.filled > column + 1) & ~cells.is_comment
        labels |= dict.fromkeys(cells.texts(cells.first[body] + column))
        if len(found := [label for label in labels if label != "label"]) > 1:
            cure = "Keep the header and the rows of one, or give make.shared in mothur one label."
            raise InputError(f"It holds a table for each of the labels {listing(found)}. {cure}")
        yield cells


def _describes_rows(heading: str) -> bool:
    tests = headings.is_label_heading, headings.is_plain_id, headings.is_locus_heading
    return any(test(heading) for test in tests)


class _Table:
    """Sorts the columns of a grid into names, annotations and values."""

    def __init__(
        self, grid: Grid, dialect: Dialect, options: Options, notable: list[int], notes: list[str]
    ) -> None:
        self.grid, self.dialect, self.options = grid, dialect, options
        self.notable, self.notes = notable, notes
        self.has_header = grid.layout.header is not None
        self.header = grid.layout.header or [""] * grid.values.shape[1]
        self.by_program = _program_columns(self.header)
        self._drop_footer()
        self._drop_totals()

    def _drop_footer(self) -> None:
        """Drop the notes that a spreadsheet has padded to the table's width."""
        grid, end = self.grid, len(self.grid.values)
        if 0 not in grid.texts or len(self.header) < 3:
            return
        while end > 1 and grid.texts[0][end - 1].count(" ") >= 2:
            others = any(texts[end - 1] for column, texts in grid.texts.items() if column)
            if others or not np.isnan(grid.values[end - 1]).all():
                break
            end -= 1
        if end < len(grid.values):
            self.notes.append(f"Skipped the notes under the table: {quote(grid.texts[0][end])}.")
            grid.keep_rows(end)

    def _drop_totals(self) -> None:
        """Drop a last row that is named like a total and is one."""
        grid = self.grid
        if len(grid.values) < 3 or 0 not in grid.texts or not _TOTAL.fullmatch(grid.texts[0][-1]):
            return
        if not (has_number := ~np.isnan(grid.values[-1])).any():
            return
        last, above = grid.values[-1, has_number], grid.values[:-1, has_number]
        sums = np.nansum(above, axis=0)
        means = sums / np.maximum(1, np.count_nonzero(~np.isnan(above), axis=0))
        close = [np.isclose(last, summary, rtol=0.01, atol=0.01) for summary in (sums, means)]
        if np.mean(close, axis=1).max() > 0.8:
            name = quote(grid.texts[0][-1])
            self.notes.append(f"Skipped the last row, {name}: it sums up the rest.")
            grid.keep_rows(len(grid.values) - 1)

    def _is_text(self, column: int) -> bool:
        return column in self.grid.layout.text_columns or self.grid.n_words[column] > 0

    def _name(self, column: int) -> str:
        return self.header[column] or f"column {column + self.grid.layout.offset + 1}"

    def _is_named(self, column: int) -> bool:
        return self._name(column) in self.options.set_aside

    def _first_is_names(self) -> bool:
        heading, values, texts = self.header[0], self.grid.values[:, 0], self.grid.texts.get(0)
        invited = self.has_header and (not heading or headings.is_id_heading(heading))
        if texts is not None and self._is_text(0):
            return invited or (self._mostly_words(0) and mostly_distinct(texts, 0.7))
        if texts is not None and self.grid.layout.starts_with_codes and mostly_distinct(texts):
            return True
        if texts is None or np.isnan(values).all() or headings.is_amount_heading(heading):
            return False
        steps = np.diff(np.clip(values, -1e300, 1e300))
        if heading == "X":  # R gives this heading to row numbers that it has read back.
            return values[0] == 1 and len(values) > 3 and bool((steps == 1).all())
        if invited and is_whole(values):
            return mostly_distinct(texts) or bool(np.mean(steps == 1) > 0.5)
        is_id = headings.is_plain_id(heading) and heading.lower() != "index"
        return is_id and mostly_distinct(texts)

    def _names_column(self) -> int | None:
        grid, heading = self.grid, self.header[0]
        if self.options.row_names is not None:
            return 0 if self.options.row_names else None
        if grid.layout.header_is_short:
            return 0
        if self.by_program:
            return self.by_program.get("iid", self.by_program.get("group"))
        if not (self._is_named(0) or headings.is_label_heading(heading)) and self._first_is_names():
            return 0
        for column, texts in grid.texts.items():
            invited = self._is_text(column) and headings.is_id_heading(self.header[column])
            if invited and not self._is_named(column) and len(set(texts)) == len(texts):
                return column
        return None

    def _mostly_words(self, column: int) -> bool:
        """Whether a column is text, and not numbers with a slip or in a form that is not read."""
        grid = self.grid
        texts, is_number = grid.texts[column], ~np.isnan(grid.values[:, column])
        n_numbers = int(np.count_nonzero(is_number))
        rows = np.flatnonzero(~is_number & (texts != ""))
        sample = rows[:: 1 + len(rows) // 200]
        words = [row for row in sample if self.dialect.number(texts[row]) is None]
        if not words:
            return not n_numbers
        grid.words.setdefault(column, (int(grid.lines[words[0]]), texts[words[0]]))
        real = sum(not is_number_like(texts[row]) for row in words)
        return real > len(words) / 2 and len(rows) * real / len(sample) > n_numbers

    def _annotation_columns(self, names: int | None) -> list[int]:
        """Return the columns of text, and those of numbers that are named or are labels or ids."""
        grid, found = self.grid, []
        for column in sorted({*grid.texts, *self.notable} - {names}):
            heading = self.header[column]
            if heading in (self.options.keep or ()) and not self._is_text(column):
                continue
            is_id = headings.is_plain_id(heading) if column else headings.is_id_heading(heading)
            if (
                self._is_named(column)
                or self._is_text(column)
                or headings.is_label_heading(heading)
                or self._is_locus(heading)
                or column in self.by_program.values()
                or (
                    is_id
                    and not headings.is_amount_heading(heading)
                    and is_whole(grid.values[:, column])
                    and self.options.row_names is not False
                )
            ):
                found.append(column)
        return found

    def _is_locus(self, heading: str) -> bool:
        """Whether this is one of the columns of positions that featureCounts and others write."""
        if not (headings.is_locus_heading(heading) or re.fullmatch(_EXTENT, heading.lower())):
            return False
        return any(headings.is_locus_heading(self.header[column]) for column in self.notable)

    def _require_words(self, aside: list[int]) -> None:
        """Refuse the columns that were set aside for a few words among their numbers."""
        mixed = [
            column
            for column in aside
            if self._is_text(column)
            and not (self._is_named(column) or _describes_rows(heading := self.header[column]))
            and not (self._is_locus(heading) or column in self.by_program.values())
            and not self._mostly_words(column)
        ]
        if not mixed:
            return
        cure = "Mend the cell, or leave it empty if missing. If the column is no measurement, "
        if mixed[0] == 0:
            cure += f"take it as names with {option('row_names', True)}, or "
        cure += f"set it aside with --exclude {quote(self._name(mixed[0]))}."
        error = self.grid.word_error(mixed[0], cure)
        if len(mixed) > 1:
            error = InputError(
                f"{error} Words also stand among the numbers of "
                f"{listing(map(self._name, mixed[1:]), 40)}. {option('columns')} takes only the "
                "columns that match a pattern."
            )
        raise error

    def _orient(self, rows: Side, is_value: np.ndarray, names: int | None) -> str:
        if self.options.samples != "auto":
            return self.options.samples
        header = as_names(self.header)[is_value] if self.has_header else None
        if self.by_program or channels.are_channels(header):
            return orientation.Guess("rows", "the columns' names show it").announce(self.notes)
        text_rows = [texts[0] for texts in self.grid.layout.text_rows]
        heading = "" if names is None else self.header[names]
        shape = len(self.grid.values), int(is_value.sum())
        guess = orientation.from_names(rows.names, header, heading, text_rows)
        return (guess or orientation.from_shape(shape, rows.names, header)).announce(self.notes)

    def _annotate(self, rows: Side, aside: list[int]) -> None:
        for column in aside:
            texts = self.grid.texts.get(column)
            plain = self.dialect.decimal == "." and not self.dialect.grouped
            if texts is not None and (plain or self._is_text(column)):
                values = annotation(texts)
            else:
                values = integers_if_whole(self.grid.values[:, column])
            rows.annotate(self._name(column), values)

    def contents(self) -> Contents:
        grid, header = self.grid, as_names(self.header)
        names = self._names_column()
        aside = self._annotation_columns(names)
        is_value = np.ones(len(header), dtype=bool)
        is_value[aside + ([] if names is None else [names])] = False
        if self.has_header:
            unnamed = np.flatnonzero(is_value & (header == ""))
            is_value[unnamed] = ~np.isnan(grid.values[:, unnamed]).all(axis=0)
        layout = columns.known_layout(grid, self.notes) if self.options.samples != "rows" else None
        chosen = columns.matching(grid, self.options.columns) if self.options.columns else None
        if layout is not None:
            chosen = layout.values if chosen is None else chosen
            if self.options.row_names is None and layout.names is not None:
                names = layout.names
        if chosen is not None:
            aside = sorted({*aside, *np.flatnonzero(is_value & ~chosen).tolist()} - {names})
            is_value &= chosen
        self._require_words([column for column in aside if chosen is None or chosen[column]])
        if not is_value.any():
            raise InputError(
                f"It has no column of numbers{' that matches' * (chosen is not None)}. Its first "
                f"row reads {listing(self._first_row())}. If that was cut wrongly, use "
                f"{option('separator')}, {option('decimal')} or {option('skip_lines')}."
            )
        rows = Side(None if names is None else grid.column_text(names))
        samples_in = "columns" if layout is not None else self._orient(rows, is_value, names)
        self._annotate(rows, aside)
        if aside:
            found = listing(rows.annotations, 12)
            self.notes.append(f"Set aside as annotations, not clustered: {found}.")
        if samples_in == "columns" and layout is None:
            others = columns.describing(grid, is_value, self.options, self.notes)
            self._annotate(rows, others)
            is_value[others] = False
        side = self._column_axis(header, is_value, names)
        values = grid.values if is_value.all() else np.compress(is_value, grid.values, axis=1)
        self._check_rows(values, rows)
        contents = Contents(values, "table", samples_in, rows, side, self.notes)
        if layout is not None:
            rows.left_out = layout.left_out
            side.names = None if layout.one_sample and values.shape[1] == 1 else side.names
        elif samples_in == "rows" and (self.options.channels or channels.are_channels(side.names)):
            channels.as_events(contents, self.options)
        return contents

    def _column_axis(self, header: np.ndarray, is_value: np.ndarray, names: int | None) -> Side:
        side = Side(header[is_value] if self.has_header else None)
        for place, texts in enumerate(self.grid.layout.text_rows, start=2):
            name = (texts[names] if names is not None else "") or f"header {place}"
            cells = as_names(texts)[is_value]
            side.annotate(name, annotation(cells))
            self.notes.append(
                f"A row of text under the header ({listing(cells[:3])}, ...) was set aside as "
                f"the annotation {quote(name)}."
            )
        return side

    def _check_rows(self, values: np.ndarray, rows: Side) -> None:
        """Warn of rows that may be headings or totals."""
        if rows.names is not None and _TOTAL.fullmatch(rows.names[-1]):
            name = quote(rows.names[-1])
            caution(
                self.notes, f"The last row, {name}, was read as data. If it is none, remove it."
            )
        empty = np.flatnonzero(np.isnan(values[:, :1]).all(axis=1))
        if values.shape[1] > 1 and len(empty := empty[np.isnan(values[empty]).all(axis=1)]):
            caution(
                self.notes,
                f"{len(empty):,} row(s) have no number at all, the first on line "
                f"{self.grid.lines[empty[0]]:,}. If they are headings or notes, remove them.",
            )

    def _first_row(self) -> list[str]:
        return [texts[0] for texts in self.grid.texts.values()]
