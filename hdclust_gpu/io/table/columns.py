"""Which of a table's columns of numbers are measurements: by pattern, layout, name and value."""

import fnmatch
import re
from dataclasses import dataclass, field

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io import guards, headings
from hdclust_gpu.io.names import as_names, listing, quote
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.table.grid import Grid

# A program's file of one sample: its column of counts, and other headings that identify it.
_ONE_SAMPLE = {
    "salmon": ("NumReads", "EffectiveLength", "TPM"),
    "kallisto": ("est_counts", "eff_length", "tpm"),
    "RSEM": ("expected_count", "effective_length", "TPM"),
    "the GDC's STAR": ("unstranded", "stranded_first", "stranded_second"),
    "StringTie": ("TPM", "Coverage", "FPKM"),
}
_MAXQUANT = ("LFQ intensity ", "Reporter intensity corrected ", "Intensity ")
_MAXQUANT_FLAGS = ("Reverse", "Potential contaminant", "Contaminant", "Only identified by site")
# limma and edgeR head their statistics as others head samples, so these need a p-value beside them.
_SHORT_STATISTICS = ("t", "B", "F", "LR", "z")
_MOST_SAMPLES, _MOST_ROWS = 2000, 300


@dataclass
class KnownLayout:
    """A table with features in rows, whose program fixes where names and values are."""

    values: np.ndarray
    names: int | None = None
    one_sample: bool = False
    left_out: dict[int, str] = field(default_factory=dict)


def _headings(grid: Grid) -> np.ndarray:
    """Return each column's heading with the text under it, or else "column 1" and so on."""
    layout = grid.layout
    if layout.header is None:
        return as_names(f"column {layout.offset + n + 1}" for n in range(grid.values.shape[1]))
    return as_names(map(" ".join, zip(layout.header, *layout.text_rows, strict=True)))


def matching(grid: Grid, pattern: str) -> np.ndarray:
    """Return the mask of the columns that match: as text, wildcards or a regular expression."""
    names = _headings(grid)
    for flags in (re.NOFLAG, re.IGNORECASE):
        for rule in (re.escape(pattern), "^" + fnmatch.translate(pattern), pattern):
            try:
                found = np.array([bool(re.search(rule, name, flags)) for name in names])
            except re.error:
                continue
            if found.any():
                return found
    raise InputError(f"No column matches {quote(pattern)}. They are {listing(names, 60)}.")


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def known_layout(grid: Grid, notes: list[str]) -> KnownLayout | None:
    header, others = grid.layout.header or [], f"{option('columns')} chooses others"
    several = "Pass the files of all samples together, or their folder"
    letters = [_letters(name) for name in header] if len(header) < 20 else []
    for program, wanted in _ONE_SAMPLE.items():
        if set(map(_letters, wanted)) <= set(letters):
            notes.append(f"It is one sample from {program}: took {quote(wanted[0])}. {several}.")
            return KnownLayout(as_names(letters) == _letters(wanted[0]), one_sample=True)
    if not header and grid.values.shape[1] == 4 and "N_unmapped" in grid.texts.get(0, ())[:1]:
        notes.append(f"It is one sample from STAR: took column 2, unstranded; {others}. {several}.")
        return KnownLayout(np.arange(4) == 1, 0, one_sample=True)
    if "Protein IDs" in header and "Majority protein IDs" in header:
        for prefix in _MAXQUANT:
            if (found := np.array([name.startswith(prefix) for name in header])).any():
                notes.append(
                    f"It is from MaxQuant: took the {found.sum():,} columns {quote(prefix + '...')}"
                    f"; {others}. A 0 there means that the protein was not quantified."
                )
                layout = KnownLayout(found, header.index("Protein IDs"))
                for flag in filter(header.__contains__, _MAXQUANT_FLAGS):
                    marked = np.flatnonzero(grid.column_text(header.index(flag)) == "+")
                    layout.left_out |= dict.fromkeys(marked.tolist(), f"marked as {quote(flag)}")
                if n_marked := len(layout.left_out):
                    notes.append(f"Not clustered: {n_marked:,} decoys and contaminants.")
                return layout
    return None


def _summaries(values: np.ndarray) -> np.ndarray:
    """Return the first or last of these samples if it is the sum or the mean of the others."""
    values, found = np.nan_to_num(values), []
    for place in (0, len(values) - 1):
        own, rest = values[place], values.sum(axis=0) - values[place]
        errors = (np.abs(own - rest / share).mean() for share in (1, len(values) - 1))
        if min(errors) < 0.02 * values[np.arange(len(values)) != place].std(axis=0).mean():
            found.append(place)
    return np.array(found, dtype=np.int64)


def describing(grid: Grid, is_value: np.ndarray, options: Options, notes: list[str]) -> list[int]:
    """Of the columns that would be samples, return those that describe the features."""
    places, names = np.flatnonzero(is_value), _headings(grid)
    header = grid.layout.header or names.tolist()
    # Among thousands of cells, only the columns at either end can be something else.
    ends = places if len(places) <= _MOST_SAMPLES else np.append(places[:50], places[-50:])
    found = [place for place in ends.tolist() if headings.is_description(names[place])]
    if any(headings.is_statistic(names[place]) for place in found):
        found += [place for place in ends.tolist() if names[place] in _SHORT_STATISTICS]
    if len(found) == len(places) and options.columns is None and not options.keep:
        raise InputError(
            f"Its columns of numbers ({listing(names[places], 12)}) describe the features, and "
            f"none is a sample. Pass the table of measurements, or choose with {option('columns')}."
        )
    rest = np.setdiff1d(ends, found)
    if options.columns is None and (kinds := headings.quantities(names[rest])):
        raise InputError(
            f"It has several kinds of value for each sample: {listing(kinds)}, as in "
            f"{listing(names[rest], 4)}. Choose one kind with {option('columns')}."
        )
    if len(rest) > 3 and len(grid.values) >= guards.LEAST_FEATURES:
        values = grid.values[:: 1 + len(grid.values) // _MOST_ROWS, rest].T
        with np.errstate(all="ignore"):
            odd = guards.descriptions(values)
            found += [*rest[odd], *np.delete(rest, odd)[_summaries(np.delete(values, odd, 0))]]
    found = sorted({int(place) for place in found if header[place] not in (options.keep or ())})
    if len(found) == len(places):  # They are what the pattern asked for.
        return []
    if found:
        notes.append(
            f"These columns describe the features, and are no samples unless {option('keep')} "
            f"names them: {listing(names[found], 12)}."
        )
    return found
