"""What headings and names say about the things that they stand for, and where the samples are."""

import re

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.names import listing, quote
from hdclust_gpu.io.options import option

_ID_SUFFIX = r"([ _.-]?(ids?|names?|symbols?|ref|no|nr|number|barcodes?|accession))?"
_FEATURE_HEADING = re.compile(
    r"((ensembl|entrez|hgnc|hugo|mgi)[ _.-]?)?"
    r"(gene|probe|probe[ _.-]?set|transcript|feature|protein|peptide|metabolite|mirna|symbol|otu)s?"
    rf"{_ID_SUFFIX}|id_ref|(ensembl|entrez|target|tracking){_ID_SUFFIX}(?<!target)"
)
_SAMPLE_HEADING = re.compile(
    rf"(sample|cell|barcode|patient|subject|specimen|participant|individual)s?{_ID_SUFFIX}"
)
_PLAIN_ID = re.compile(r"(.*[ _.-])?(id|identifier)|unnamed: ?\d+|\.\.\.1|index|idx|entrez.*")
_NAME_HEADING = re.compile(r"names?|row[ _.-]?(names?|id)?|rn|no\.?|nr\.?|#|key|accession|obs")
_SYMBOL_HEADING = re.compile(
    r"((gene|hgnc|hugo|mgi)[ _.-]?)?symbols?|(external_)?(gene|feature)[ _.-]?name"
)
_FEATURE_ID = re.compile(
    r"ENS[A-Z]*[GTP]\d{6,}.*|.+_at|AFFX-.+|ILMN_\d+|A_\d\d_P\d+|cg\d{8}|[NX][MR]_\d{6,}(\.\d+)?"
    r"|FBgn\d{7}|WBGene\d{8}|AT[1-5CM]G\d{5}(\.\d+)?|ERCC-\d+|[a-z]{3}-(miR|mir|let)-.+"
)
_SAMPLE_ID = re.compile(
    r"(.*[^A-Za-z])?[ACGT]{12,}([^A-Za-z].*)?|GSM\d+.*|[SED]R[RXS]\d{6,}.*|TCGA[-.].+|GTEX[-.].+"
    r"|.+\.(bam|sam|cel|CEL)(\.gz)?"
)
_LABEL_HEADINGS = frozenset(
    {"label", "labels", "class", "classes", "cluster", "clusters", "batch", "batches"}
)
_LOCUS_HEADINGS = frozenset({"chr", "chrom", "chromosome", "seqname", "seqnames", "strand"})
_EXTENT_HEADINGS = frozenset(
    {"start", "end", "length", "width", "gene_length", "genelength", "effective_length"}
)
_MOST_ROWS_WITHOUT_DOUBT = 500


def is_label_heading(heading: str) -> bool:
    return heading.lower() in _LABEL_HEADINGS


def is_locus_heading(heading: str) -> bool:
    return heading.lower() in _LOCUS_HEADINGS


def is_extent_heading(heading: str) -> bool:
    """Whether a column of a gene table measures the gene and not a sample."""
    return heading.lower() in _EXTENT_HEADINGS


def is_symbol_heading(heading: str) -> bool:
    return bool(_SYMBOL_HEADING.fullmatch(heading.lower()))


def is_plain_id(heading: str) -> bool:
    """Whether a heading means an identifier wherever its column stands."""
    return bool(_PLAIN_ID.fullmatch(heading.lower()))


def is_id_heading(heading: str) -> bool:
    """Whether a heading in the first column means names."""
    named = _NAME_HEADING.fullmatch(heading.lower()) or heading_kind(heading)
    return bool(named or is_plain_id(heading) or re.fullmatch(r"\w+[a-z]I[Dd]", heading))


def is_amount_heading(heading: str) -> bool:
    """Whether a heading means names over text, but an amount over numbers."""
    return heading.lower() in ("protein", "proteins", "genes", "cells", "features", "samples")


def heading_kind(heading: str) -> str | None:
    """Return "features" or "samples" if the heading of a column of names says which they are."""
    if _FEATURE_HEADING.fullmatch(heading.lower()):
        return "features"
    return "samples" if _SAMPLE_HEADING.fullmatch(heading.lower()) else None


def names_kind(names: np.ndarray | None) -> str | None:
    """Return "features" or "samples" if most names are of a well-known kind."""
    if names is None or not len(names):
        return None
    sample = names[:: 1 + len(names) // 100]
    for kind, pattern in (("features", _FEATURE_ID), ("samples", _SAMPLE_ID)):
        if sum(bool(pattern.fullmatch(name[:200])) for name in sample) > len(sample) / 2:
            return kind
    return None


def from_names(
    rows: np.ndarray | None, columns: np.ndarray | None, heading: str
) -> tuple[str, str] | None:
    """Return where the samples are and why, if the names settle it."""
    row_kind, column_kind = names_kind(rows), names_kind(columns)
    if row_kind != column_kind:
        side, kind, names = (
            ("row", row_kind, rows) if row_kind else ("column", column_kind, columns)
        )
        assert names is not None
        where = "rows" if (side == "row") == (kind == "samples") else "columns"
        return where, f"{side} names such as {quote(names[len(names) // 2])} are those of {kind}"
    if kind := heading_kind(heading):
        return "rows" if kind == "samples" else "columns", f"the rows are headed {quote(heading)}"
    return None


def by_shape(shape: tuple[int, int], rows: np.ndarray | None, has_header: bool) -> str:
    """Take samples to be rows, unless the table has the look of genes x samples."""
    n_rows, n_columns = shape
    if n_rows > max(_MOST_ROWS_WITHOUT_DOUBT, n_columns) and (rows is not None or not has_header):
        names = "" if rows is None else f" ({listing(rows[:3])}, ...)"
        raise InputError(
            f"It has {n_rows:,} rows{names} and {n_columns:,} columns, and nothing says which "
            f"are the samples. Use {option('samples', 'columns')} for {n_columns:,} samples x "
            f"{n_rows:,} features, as in most gene tables, or {option('samples', 'rows')} for "
            f"{n_rows:,} samples x {n_columns:,} features."
        )
    return "rows"
