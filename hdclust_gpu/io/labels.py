"""Known classes or batches, from an annotation or a file, in the order of a dataset's samples."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Dataset
from hdclust_gpu.io.files import PACKED, Unpacked, as_path, reading, text_blocks
from hdclust_gpu.io.formats import excel, gct, npy
from hdclust_gpu.io.headings import is_id_heading
from hdclust_gpu.io.names import (
    as_names,
    caution,
    decode,
    listing,
    make_unique,
    mostly_distinct,
    numbered,
    quote,
    suggestion,
)
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.read import detect
from hdclust_gpu.io.table.cells import NO_SEPARATOR, Cells, Dialect, cell_blocks
from hdclust_gpu.io.table.dialect import find_separator, take_head, usual_rows
from hdclust_gpu.io.table.grid import read_grid
from hdclust_gpu.io.table.layout import find_layout
from hdclust_gpu.labels import as_in_r, as_typed, match_names

_UNLABELLED = ("", "NA", "NaN", "nan", "N/A", "#N/A", "null", "NULL", "<NA>")
# Headings to look for when no column is named, the surest first.
_LIKELY = {
    "labels": (
        r"labels?|class(es)?|clusters?",
        r"(cell[ _.]?(type|line)|group|sub[ _.]?type|type|condition|diagnosis|population)s?",
        r"cell[ _.]?(type|line).*|.*[ _.](label|class|cluster)s?",
    ),
    "batch": (r"batch(es)?", r"batch.*|.*batch"),
}
_LIKELY["adjust-for"] = _LIKELY["batch"]
_INTEGER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]*(e\+0[0-9])?)?")


@dataclass
class LabelTable:
    """Columns of text. `header` is a guess where `sure_of_header` is false."""

    columns: list[np.ndarray]
    header: list[str] | None = None
    sure_of_header: bool = True
    notes: list[str] = field(default_factory=list)

    def without_header(self) -> "LabelTable":
        """Return the table with its header as the first row."""
        pairs = zip(self.header or [], self.columns, strict=True)
        return LabelTable(
            [np.append(as_names([top]), rest) for top, rest in pairs], notes=self.notes
        )


def _separator(head: bytes, sample_names: np.ndarray) -> str:
    """Labels such as "cluster 1" and "T cell, naive" must not be taken for two columns."""
    separator = find_separator(head)
    cells = Cells(head, Dialect(" " if separator == NO_SEPARATOR else separator))
    if not len(cells):
        return NO_SEPARATOR
    rows = usual_rows(cells)
    if cells.count[rows[0]] == len(sample_names) and len(cells) == 1:
        return cells.dialect.separator
    if cells.dialect.separator == " ":
        firsts = cells.texts(cells.first[rows])
        named = len(set(firsts) & set(sample_names)) > len(firsts) / 2
        return " " if named or b'" ' in head else NO_SEPARATOR
    lone = np.count_nonzero(cells.count[rows[0] :] == 1)
    return NO_SEPARATOR if separator == "," and lone > len(cells) / 10 else separator


def _from_text(
    blocks: Iterator[bytes], names: np.ndarray, afford: Callable[[float], None], tabs: bool = False
) -> LabelTable:
    head, blocks = take_head(blocks)
    dialect = Dialect("\t" if tabs else _separator(head, names))
    cells = Cells(head, dialect)
    if len(cells) == 1 and cells.filled[0] == len(names):
        return LabelTable([as_names(cells.row(0))])
    layout = find_layout(cells, Options(), labels=True)
    every = set(range(layout.width - layout.offset))
    numeric = every - layout.text_columns
    layout.text_columns = every
    grid = read_grid(cell_blocks(blocks, dialect), layout, every, afford)
    columns = [grid.texts[column] for column in sorted(every)]
    sure = layout.header is None or layout.header_is_short or not layout.header[0]
    sure = sure or bool(numeric and len(every) > 2)
    return LabelTable(columns, layout.header, sure, dialect.notes)


def read_label_file(path: Path, sample_names: np.ndarray) -> LabelTable:
    reader, packed = detect(path)
    if reader == "npy" and not packed:
        values = npy.open_array(path)
        if values.size != len(sample_names):
            raise InputError(f"It has {values.size:,} labels for {len(sample_names):,} samples.")
        return LabelTable([as_names(values.ravel().tolist())])
    if reader == "excel":
        with excel.open_sheet(path, Options()) as (_, text):
            return _from_text(text, sample_names, lambda n: require_memory(n, "Reading it"), True)
    if reader not in ("table", "cls"):
        raise InputError("Labels must be in a table, an xlsx workbook, a CLS file or an npy file.")
    with Unpacked(path) as source:
        if reader == "table":
            return _from_text(text_blocks(source), sample_names, source.afford)
        content = source.whole(text_blocks(source), 40)
    labels, notes = gct.read_classes(decode(bytes(content)))
    return LabelTable([as_names(labels)], notes=notes)


@dataclass(frozen=True, eq=False)
class Labels:
    """A label for each sample of a dataset.

    Attributes
    ----------
    values : ndarray of shape (n_samples,)
        Integers if every label is one. Otherwise objects: str, or None for a sample with no label.
    name : str
        The column that they came from, or else the file.
    notes : tuple of str
        How they were found and matched.
    """

    values: np.ndarray
    name: str
    notes: tuple[str, ...] = ()

    @property
    def known(self) -> np.ndarray:
        """The mask of the samples that have a label."""
        return np.array([value is not None for value in self.values.tolist()], dtype=bool)


def _finish(texts: np.ndarray, name: str, notes: list[str]) -> Labels:
    import pandas as pd

    codes, distinct = pd.factorize(texts)
    absent = np.isin(distinct, _UNLABELLED)
    if absent.all():
        raise InputError(f"{quote(name)} has no labels: every entry is empty or NA.")
    present = [as_typed(text) for text in distinct[~absent]]
    if all(_INTEGER.fullmatch(text) and float(text).is_integer() for text in present):
        present = [str(int(float(text))) for text in present]
        if not absent.any():
            return Labels(np.array(present, dtype=np.int64)[codes], name, tuple(notes))
    elif len(present) > max(20, len(texts) / 2) and all(_is_decimal(text) for text in present):
        raise InputError(
            f"{quote(name)} holds measurements ({listing(present, 3)}), and no classes. "
            "Choose a column that puts the samples in groups."
        )
    spellings: dict[str, str] = {}
    for text in present:
        first = spellings.setdefault(" ".join(text.casefold().split()), text)
        if first != text and len(text) > 2:  # "AA", "Aa" and "aa" are genotypes.
            caution(
                notes,
                f"The labels {quote(first)} and {quote(text)} count as two classes. "
                "If they are one, spell them alike.",
            )
            break
    distinct[~absent], distinct[absent] = present, None
    if n_absent := np.count_nonzero(absent[codes]):
        notes.append(f"{n_absent:,} sample(s) have no label in {quote(name)}: it is empty or NA.")
    return Labels(distinct[codes], name, tuple(notes))


def _is_decimal(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text))


def _names_column(table: LabelTable, names: np.ndarray, chosen: int | None) -> int | None:
    """Return the column that holds sample names, whether or not they are the dataset's."""
    if len(table.columns) == 1:
        return None
    wanted = {as_in_r(name) for name in names[:: 1 + len(names) // 1000]}
    overlaps = [0] * len(table.columns)
    counted = np.array_equal(names, numbered(len(names)))
    for place, column in enumerate(table.columns):
        invited = place == 0 or (table.header is not None and is_id_heading(table.header[place]))
        if place != chosen and (invited or not counted) and mostly_distinct(column):
            overlaps[place] = len(set(column) & set(names)) or len(wanted & {*map(as_in_r, column)})
    best, first = int(np.argmax(overlaps)), table.columns[0]
    row_numbers = len(first) == len(names) and any(
        np.array_equal(first, as_names(range(start, start + len(first)))) for start in (0, 1)
    )
    if counted:
        # A matrix without names can be matched only by its rows' numbers, or by order.
        complete = overlaps[best] == len(names)
        return best if complete or (overlaps[best] and len(first) != len(names)) else None
    if overlaps[best]:
        return best
    heading = table.header[0] if table.header else ""
    distinct = len(set(first)) == len(first) and not all(map(_is_decimal, first))
    return 0 if chosen != 0 and not row_numbers and (distinct or is_id_heading(heading)) else None


def _match(keys: np.ndarray, names: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return, for each sample, its row in the file."""
    unique, changes = make_unique(keys)
    wanted = set(names.tolist())
    if twice := [old for old, new in changes if old in wanted and new not in wanted]:
        raise InputError(
            f"It lists {listing(dict.fromkeys(twice))} more than once. Keep one row each."
        )
    rows = match_names(unique, names)
    extra = np.delete(keys, rows[rows >= 0])
    if len(absent := names[rows < 0]):
        raise InputError(
            f"{len(absent):,} of the {len(names):,} samples are not in it: {listing(absent)}. "
            + (f"It has these, which are no samples: {listing(extra)}. " if len(extra) else "")
            + "Make the names agree, and give a sample with no label a row with an empty one."
        )
    respelt = [name for name, key in zip(names, unique[rows], strict=True) if name != key]
    if respelt := [name for name in respelt[:100] if f"'{name}" not in keys]:
        notes.append(f"Names such as {quote(respelt[0])} were matched in spite of punctuation.")
    else:
        notes.append("Labels were matched to samples by name.")
    if len(extra):
        notes.append(f"Ignored {len(extra):,} row(s) for no sample: {listing(extra)}.")
    return rows


def _settle_header(table: LabelTable, names: np.ndarray, column: str | None) -> LabelTable:
    """Where all is text, a first row is data if it names a sample or its labels come again."""
    if table.header is None or table.sure_of_header or column in table.header:
        return table
    tops = list(zip(table.header, table.columns, strict=True))
    names_a_sample = len(tops) > 1 and any(
        as_typed(top) in names and top not in rest and mostly_distinct(rest) for top, rest in tops
    )
    return table.without_header() if names_a_sample or tops[-1][0] in tops[-1][1] else table


def _default_column(table: LabelTable, key: int | None, role: str, notes: list[str]) -> int:
    places = [place for place in range(len(table.columns)) if place != key]
    if len(places) > 1 and len(set(table.columns[0])) == len(table.columns[0]) and key is None:
        places = places[1:]
    if len(places) == 1:
        return places[0]
    header = table.header or numbered(len(table.columns)).tolist()
    groups = [
        p for p in places if 1 < len(set(table.columns[p])) <= max(2, len(table.columns[p]) / 2)
    ]
    likely = (p for rule in _LIKELY[role] for p in places if re.fullmatch(rule, header[p].lower()))
    place = next(likely, groups[0] if len(groups) == 1 else None)
    if place is None:
        found = listing((header[p] for p in groups or places), 20)
        raise InputError(f"Its columns {found} could all be meant. Use --{role}-column (column=).")
    if others := [header[p] for p in groups if p != place]:
        notes.append(
            f"Took the column {quote(header[place])}. Others that group the samples are "
            f"{listing(others, 8)}; --{role}-column chooses one."
        )
    return place


def _rows_of_files(column: np.ndarray, files: np.ndarray) -> np.ndarray:
    """Return the one row that names each file, or -1. Folders and extensions may be left out."""
    rows, found = defaultdict(list), []
    for row, text in enumerate(map(as_typed, column)):
        for name in {text, *re.split(r"[/\\]", text)}:
            rows[name].append(row)
    for file in map(as_typed, files):
        stem = re.sub(rf"(\.[A-Za-z]\w*)?{PACKED}$", "", file, count=1)
        named = rows[file] or rows[stem] or rows[re.split(r"[./]", file)[0]]
        found.append(named[0] if len(named) == 1 else -1)
    return np.array([row if found.count(row) == 1 else -1 for row in found])


def _by_file(table: LabelTable, dataset: Dataset) -> tuple[LabelTable, int] | None:
    """Give each sample its file's row, if the table has those. Also return the column of files."""
    if "file" not in dataset.annotations or len(table.columns) < 2:
        return None
    names, (codes, files) = set(dataset.sample_names), dataset.annotations["file"].factorize()
    files, columns = as_names(files), (table.without_header() if table.header else table).columns
    by_order = len(files) < len(names) == len(table.columns[0])
    if by_order or (codes < 0).any() or any(names <= set(column) for column in columns):
        return None
    found = [_rows_of_files(column, files) for column in columns]
    key = max(range(len(found)), key=lambda n: (sum(found[n] >= 0), files[0] in columns[n]))
    if len(absent := files[found[key] < 0]) == len(files):
        return None
    if len(absent):
        raise InputError(f"It has no row, or several, for {listing(absent)}. Give each file one.")
    header = table.header if found[key].all() else None
    notes = [*table.notes, "Each sample took the row of its file."]
    return LabelTable([column[found[key][codes]] for column in columns], header, notes=notes), key


def _from_file(path: Path, dataset: Dataset, column: str | None, role: str) -> Labels:
    names = dataset.sample_names
    table = read_label_file(path, names)
    table, files = _by_file(table, dataset) or (_settle_header(table, names, column), None)
    header, notes, place = table.header or numbered(len(table.columns)).tolist(), table.notes, None
    if column is not None:
        if column not in header:
            raise InputError(f"It has no column {quote(column)}. {suggestion(column, header)}")
        place = header.index(column)
    key = _names_column(table, names, place) if files is None else files
    place = _default_column(table, key, role, notes) if place is None else place
    texts = table.columns[place]
    if key is not None:
        texts = texts[_match(table.columns[key], names, notes)] if files is None else texts
    elif len(texts) == len(names):
        notes.append("Labels were matched to samples by their order.")
    else:
        under = f" under the header {quote(header[place])}" if table.header else ""
        raise InputError(
            f"It has {len(texts):,} labels{under}, but there are {len(names):,} samples. Give one "
            "label a line, with NA for none and a word as the header, or add the samples' names."
        )
    return _finish(texts, header[place] if table.header else path.name, notes)


def read_labels(
    source: str | os.PathLike[str],
    dataset: Dataset,
    column: str | None = None,
    *,
    role: str = "labels",
) -> Labels:
    """Return the labels of a dataset's samples.

    Parameters
    ----------
    source : str or path
        One of the dataset's annotations, or else a file: CLS, npy, one label a line, or a table
        (text or xlsx). A table with the names of the samples, or of their files, is matched by
        name, and anything else by order.
    dataset : Dataset
        What `read_matrix` returned.
    column : str, optional
        The column of the table. By default the only one that can be meant, or one with a heading
        such as "label", "cluster" or "cell_type".
    role : {"labels", "batch"}, default="labels"
        With "batch", the default column is the one with that heading.
    """
    annotations = dataset.annotations
    if isinstance(source, str) and source in annotations and not (column and Path(source).exists()):
        if column not in (None, source):
            raise InputError(f"{quote(source)} is a column already. Leave out --{role}-column.")
        values = annotations[source]
        return _finish(as_names(values.astype(object).where(values.notna(), "")), source, [])
    if not (path := as_path(source)).exists():
        raise InputError(
            f"{quote(source)} is neither a file nor an annotation of the samples. "
            + suggestion(str(source), annotations).replace("The names", "The annotations")
        )
    with reading(path):
        return _from_file(path, dataset, column, role)
