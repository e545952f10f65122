"""Where the samples are, if the format does not say: by names, by vectors, and last by shape."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io import headings
from hdclust_gpu.io.headings import heading_kind
from hdclust_gpu.io.names import as_names, caution, listing, quote
from hdclust_gpu.io.options import option

_FEATURE_ID = re.compile(
    r"ENS[A-Z]*[GTP]\d{6,}.*|.+_at|AFFX-.+|ILMN_\d+|A_\d\d_P\d+|cg\d{8}|[NX][MR]_\d{6,}(\.\d+)?"
    r"|FBgn\d{7}|WBGene\d{8}|AT[1-5CM]G\d{5}(\.\d+)?|ERCC-\d+|[a-z]{3}-(miR|mir|let)-.+"
    r"|UniRef\d+_.+|[kdpg]__[A-Z].+|rs\d{3,}|chr\w{1,2}[:_-]\d+[_-]\d+|.*PWY.*"
    r"|[ACGTN]{50,}"  # An amplicon. No cell barcode is as long.
)
_SAMPLE_ID = re.compile(
    r"(.*[^A-Za-z])?[ACGT]{12,49}([^A-Za-z].*)?|GSM\d+.*|[SED]R[RXS]\d{6,}.*|TCGA[-.].+|GTEX[-.].+"
    r"|.+\.(bam|sam|cel|CEL)(\.gz)?"
)
# Symbols have no common form, but any list of genes has members of several large families.
_GENE_FAMILY = re.compile(
    r"(?i)(?:(M?RP[LS]|ZNF|ZFP|TMEM|KRT|CXCL|CCL|LINC|NDUF[ABSV]|EIF|S100A)\d+[A-Z]?\d?"
    r"|(SLC|COL|CYP)\d+[A-Z]\d+|(HLA|MT)-[A-Z]{2,3}\d|(ACTB|GAPDH|MALAT1))"
)
_LEAST_FAMILIES = 3
_SERIAL_SAMPLE = re.compile(
    r"(?i)(s|p|id|sample|donor|patient|subject|cell|mouse|ctrl|control|case|tumou?r|rep)?[ _.-]?\d+"
)
_MOST_ROWS_WITHOUT_DOUBT = 500
# A panel of genes has dozens of rows, and under six columns would be too few samples to cluster.
_LEAST_GENES, _LEAST_SAMPLES = 50, 6
_Names = np.ndarray | None


class Guess(NamedTuple):
    where: str
    why: str
    weak: bool = False

    def announce(self, notes: list[str]) -> str:
        """Note the choice, or warn of it if the evidence is weak. Return it."""
        if not self.weak:
            notes.append(f"Samples are in {self.where}, because {self.why}.")
            return self.where
        other = "rows" if self.where == "columns" else "columns"
        cure = f"Confirm it with {option('samples', self.where)}, or give --samples {other}."
        caution(notes, f"That the samples are in {self.where} is a guess: {self.why}. {cure}")
        return self.where


def names_kind(names: _Names) -> str | None:
    """Return "features" or "samples" if the names are of a well-known kind, or count one."""
    if names is None or not len(names):
        return None
    some = [name[:200] for name in names[:: 1 + len(names) // 100]]
    for kind, pattern in (("features", _FEATURE_ID), ("samples", _SAMPLE_ID)):
        if sum(bool(pattern.fullmatch(name)) for name in some) > len(some) / 2:
            # Barcodes have one length, and the sequences of small RNAs have many.
            lengths = {len(name) for name in some if re.fullmatch("[ACGT]+", name)}
            return "features" if len(lengths) > 4 else kind
    stems = [heading_kind(re.sub(r"[ _.-]?\d+$", "", n)) for n in some if n[-1:].isdigit()]
    for kind in ("features", "samples"):
        if stems.count(kind) > max(1, len(some) / 2):
            return kind
    members = filter(None, map(_GENE_FAMILY.fullmatch, names[:: 1 + len(names) // 2000]))
    families = {member[member.lastindex or 0].upper() for member in members}
    return "features" if len(families) >= _LEAST_FAMILIES else None


def _are_serial(names: _Names) -> bool:
    return names is None or all(map(_SERIAL_SAMPLE.fullmatch, names[:: 1 + len(names) // 20]))


def from_names(rows: _Names, columns: _Names, heading: str, text_rows: list[str]) -> Guess | None:
    """`heading` stands over the rows' names, and `text_rows` name rows of text under the header."""
    row_kind, column_kind = names_kind(rows), names_kind(columns)
    # A bare "sample" or "gene" in the corner may as well be the title of the header's row.
    headed = None if re.fullmatch(r"(?i)(sample|gene|cell)s?", heading) else heading_kind(heading)
    if (row_kind, headed) == ("samples", "features"):  # Guides and peptides can look like barcodes.
        row_kind = headed
    if row_kind != column_kind:
        side, names = ("row", rows) if row_kind else ("column", columns)
        kind = row_kind or column_kind
        assert names is not None
        where = "rows" if (side == "row") == (kind == "samples") else "columns"
        why = f"{side} names such as {quote(names[len(names) // 2])} are those of {kind}"
        if headed == ("features" if where == "rows" else "samples"):
            return Guess(where, f"{why}, though the rows are headed {quote(heading)}", weak=True)
        return Guess(where, why)
    if classes := next(filter(headings.is_class_row, text_rows), None):
        return Guess("columns", f"the row {quote(classes)} gives a class to each")
    heading = next(filter(heading_kind, [heading, *text_rows]), heading)
    if heading_kind(heading) is None and columns is not None:
        describing = next(filter(headings.only_describes_features, columns[:30]), None)
        if describing:
            return Guess("columns", f"the column {quote(describing)} describes features")
    if heading.lower().startswith("sample") and heading_kind(heading) and not _are_serial(rows):
        assert rows is not None
        assert columns is not None
        if _are_serial(columns) and re.match(r"(?i)[a-z]{3}", columns[-1]):
            why = f"{quote(heading)} stands before names such as {quote(columns[-1])}"
            return Guess("columns", why)
        tall = len(rows) > max(_MOST_ROWS_WITHOUT_DOUBT, len(columns))
        if tall and heading.lower() in ("sample", "samples"):
            return None
    if kind := heading_kind(heading):
        where = "rows" if kind == "samples" else "columns"
        return Guess(where, f"the rows are headed {quote(heading)}")
    return None


def names_what(path: str) -> str | None:
    """Return "samples" or "features" if an array is called as their names are."""
    name = re.sub(r"(?i)[ _]?list$", "", re.split(r"[/.]", path)[-1])
    if re.fullmatch(r"(?i)(obs|var|variable|feat)_?names", name):
        return "samples" if name[0] in "oO" else "features"
    return heading_kind(name)


def from_vectors(shape: tuple[int, ...], vectors: Mapping[str, np.ndarray]) -> Guess | None:
    """Go by a vector of names or classes that fits only one side. The surest one decides."""
    guesses = []
    for name, values in vectors.items():
        if shape.count(len(values)) != 1:
            continue
        words = re.findall(r"[A-Z]?[a-z]+", re.split(r"[/.]", name)[-1])
        classes = 1 < len(set(values.tolist())) <= min(len(values) / 2, 50)
        hints = [
            names_what(name) or names_kind(as_names(values) if values.dtype == object else None),
            "samples" if classes and headings.is_class_name(name) else None,
            next(filter(None, map(heading_kind, reversed(words))), None),  # As in "cell_type".
            # Features have classes too, but seldom does the shorter side hold features.
            "samples" if classes and len(values) == min(shape) else None,
        ]
        for rank, kind in enumerate(hints):
            if kind:
                where = "rows" if (len(values) == shape[0]) == (kind == "samples") else "columns"
                why = f"{quote(name)} has an entry for each of the {kind}"
                unusual = where == "columns" or shape[0] > shape[1]
                guesses.append((rank, Guess(where, why, rank > 1 and unusual)))
    return min(guesses, key=lambda guess: guess[0])[1] if guesses else None


def from_shape(shape: tuple[int, ...], rows: _Names = None, columns: _Names = None) -> Guess:
    """Take samples to be rows. Doubt or refuse that if it has the look of genes x samples."""
    n_rows, n_columns = shape
    like_genes = rows is not None or columns is None
    if like_genes and n_rows > max(_MOST_ROWS_WITHOUT_DOUBT, n_columns):
        names = "" if rows is None else f" ({listing(rows[:3])}, ...)"
        raise InputError(
            f"It has {n_rows:,} rows{names} and {n_columns:,} columns, and nothing says which "
            f"are the samples. Use {option('samples', 'columns')} for {n_columns:,} samples x "
            f"{n_rows:,} features, as in most gene tables, or {option('samples', 'rows')} for "
            f"{n_rows:,} samples x {n_columns:,} features."
        )
    if like_genes and n_columns >= _LEAST_SAMPLES and (rows is None or not _are_serial(rows)):
        if columns is not None and _are_serial(columns) and not columns[-1].isdigit():
            return Guess("rows", f"columns such as {quote(columns[-1])} may be samples", weak=True)
        if n_rows >= max(_LEAST_GENES, 2 * n_columns):
            why = f"{n_rows:,} rows and {n_columns:,} columns are also the shape of a gene table"
            return Guess("rows", why, weak=True)
    return Guess("rows", "no name says otherwise")
