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
    rf"{_ID_SUFFIX}|id_ref|hybridization ref|composite element ref"
    rf"|(ensembl|entrez|target|tracking){_ID_SUFFIX}(?<!target)"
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
# The next three are matched against a heading's words, joined by "_".
_STATISTIC = (
    r"(adj(usted)?_?|raw_|fdr_|neg_?|detection_?)?(log(10)?_?)?[pq]_?(val(ue)?|adj(ust(ed)?)?)s?"
    r"|fdr|base_?mean|lfc_?se|(avg_)?log_?(2|10)?_?(fc|fold_?change|cpm)|fold_?change|ave_?expr"
)
_MASS = r"(row_|average_)?m_?z(med|min|max)?"
_DESCRIPTION = re.compile(
    rf"{_STATISTIC}|{_MASS}|((gene|tx|transcript|cds|exon|chr|chrom|peak|probe|eff|effective|sequence)_?)?"
    r"(start|end|stop|length|len|width|pos|position)(_?(pos|position|bp|kb))?|bp|map_?info|tss"
    r"|coordinate(_\d+)?|c_m|(percent(age)?_)?(gene_)?gc(_content|_percent)?"
    r"|(entrez|ncbi)(_?gene)?(_?id)?|(gene|tax|taxon|hgnc|row|alignment)_?id"
    r"|(row_|average_)?(rt(med|min|max)?|ret(ention)?_?time)(_(min|s|sec|seconds))?|npeaks"
    r"|(neutral_|monoisotopic_)?mass(_da)?|(calc_)?(mw|mol(ecular)?_weight)(_k?da)?|charge"
    r"|((grand|row)_?)?(totals?|sums?|means?|average|median|sd|stdev|variance)|(t_?)?stat(istic)?"
    r"|score|coverage|(unique_)?peptides|psms?"
)
_COMPANION = re.compile(
    rf"(.*_)?({_STATISTIC}|detection|abs_call|std_?err|stdev|(avg_)?n_?beads|n_?arrays)(_.*)?"
)
_QUANTITY = re.compile(
    r"(?<![a-z])(tpm|[fr]pkm|cpm|(raw_|read_|expected_|norm(ali[sz]ed)?_)?counts?|num_?reads"
    r"|scaled_estimate|(avg_)?beta|signal(_[ab])?|((un)?methylated|lfq|max_?lfq|total|unique)_"
    r"(signal|intensity)|intensity|ibaq|area|height|abundances?(_normalized)?)(?![a-z])"
)
_DERIVED = re.compile(
    r"(?i)(.*[ _.-])?((t|vi|bh|opt|fit)[ _.-]?sne|umap|embedsom|trimap|pacmap)([ _.-].*|\d|[xy])?"
    r"|(.*[ _.-])?(flowsom|phenograph|x-?shift|leiden|louvain|snn_res|meta[ _]?clust(er|ering)s?)"
    r"([ _.\d-].*)?|(seurat|som|kmeans|spade)[ _.]clusters?|cluster[ _.]?id"
)
_CLASS_ROW = re.compile(
    r"(?i)(label|class|group|condition|phenotype|treatment|(sub)?type|batch)(e?s)?"
)
_SERIAL_SAMPLE = re.compile(
    r"(?i)(s|p|id|sample|donor|patient|subject|cell|mouse|ctrl|control|case|tumou?r|rep)?[ _.-]?\d+"
)
_MOST_ROWS_WITHOUT_DOUBT = 500


def is_label_heading(heading: str) -> bool:
    return heading.lower() in _LABEL_HEADINGS


def is_locus_heading(heading: str) -> bool:
    return heading.lower() in _LOCUS_HEADINGS


def _words(heading: str) -> str:
    return re.sub(r"[\W_]+", "_", heading[:200].lower()).strip("_")


def is_description(heading: str) -> bool:
    """Whether a column of a table with features in rows describes them, and is no sample."""
    words = _words(heading)
    return bool(_DESCRIPTION.fullmatch(words) or _COMPANION.fullmatch(words))


def is_class_name(name: str) -> bool:
    """Whether a row or a vector is called as the samples' classes are."""
    return bool(_CLASS_ROW.fullmatch(name)) or name.lower() in ("y", "gnd")


def is_statistic(heading: str) -> bool:
    return bool(re.fullmatch(_STATISTIC, _words(heading)))


def is_derived_heading(heading: str) -> bool:
    """Whether a feature is named as the coordinates or clusters of an earlier analysis are."""
    return bool(_DERIVED.fullmatch(heading[:200]))


def quantities(headings: np.ndarray) -> list[str]:
    """Return the kinds of value, such as TPM and counts, if the same samples have several."""
    samples: dict[str, set[str]] = {}
    for words in map(_words, headings):
        if match := _QUANTITY.search(words):
            rest = (words[: match.start()] + words[match.end() :]).strip("_")
            samples.setdefault(match[0], set()).add(rest)
    first, *others = sorted(samples, key=lambda kind: -len(samples[kind])) or [""]
    repeated = [kind for kind in others if len(samples[kind] & samples[first]) > 1]
    return [first, *repeated] if repeated else []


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


def _are_serial(names: np.ndarray | None) -> bool:
    return names is None or all(map(_SERIAL_SAMPLE.fullmatch, names[:: 1 + len(names) // 20]))


def from_names(
    rows: np.ndarray | None, columns: np.ndarray | None, heading: str, text_rows: list[str]
) -> tuple[str, str] | None:
    """Return where the samples are and why, if the names settle it.

    `heading` stands over the rows' names, and `text_rows` name the rows of text under the header.
    """
    row_kind, column_kind = names_kind(rows), names_kind(columns)
    if row_kind != column_kind:
        side, kind, names = (
            ("row", row_kind, rows) if row_kind else ("column", column_kind, columns)
        )
        assert names is not None
        where = "rows" if (side == "row") == (kind == "samples") else "columns"
        return where, f"{side} names such as {quote(names[len(names) // 2])} are those of {kind}"
    if classes := next(filter(_CLASS_ROW.fullmatch, text_rows), None):
        return "columns", f"the row {quote(classes)} gives a class to each"
    heading = next(filter(heading_kind, [heading, *text_rows]), heading)
    if heading_kind(heading) is None and columns is not None:
        sure = rf"{_MASS}|base_?mean|log2?_?(fc|fold_?change)|map_?info|.*detection_?p.*"
        sure += r"|(gene|transcript)_(start|length)|start_position"
        if found := [name for name in columns[:30] if re.fullmatch(sure, _words(name))]:
            return "columns", f"the column {quote(found[0])} describes features"
    if heading.lower().startswith("sample") and heading_kind(heading) and not _are_serial(rows):
        # In the corner, "sample" may as well be the title of the header's row.
        assert rows is not None
        assert columns is not None
        if _are_serial(columns) and re.match(r"(?i)[a-z]{3}", columns[-1]):
            return "columns", f"{quote(heading)} stands before names such as {quote(columns[-1])}"
        tall = len(rows) > max(_MOST_ROWS_WITHOUT_DOUBT, len(columns))
        if tall and heading.lower() in ("sample", "samples"):
            return None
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
