"""What headings and names say about the things that they stand for."""

import re

import numpy as np

_ID_SUFFIX = r"([ _.-]?(ids?|names?|symbols?|ref|no|nr|number|barcodes?|accession))?"
_FEATURE_HEADING = re.compile(
    r"((ensembl|entrez|hgnc|hugo|mgi)[ _.-]?)?"
    r"(gene|probe|probe[ _.-]?set|transcript|feature|protein|peptide|metabolite|mirna|symbol|z?otu"
    r"|asv|taxon|taxa|clade|pathway|sgrna|cpg|snp|representative[ _.]sequence)s?"
    rf"{_ID_SUFFIX}|gene[ _.-]?famil(y|ies)|taxonomy|id_ref|hybridization ref"
    r"|composite element ref"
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
# The next two are searched for in a heading's words.
_TECHNICAL = re.compile(
    r"batch|plate|donor|patient|subject|individual|mouse|animal|chip|slide|flow_?cell|library|kit"
    r"|chemistry|platform|instrument|sequencer|operator|replicate|orig_ident|plex|(?<![a-z])"
    r"(date|run|lane|well|site|cent(er|re)|lab|study|pool|order|injection|rin|tech\w*)(?![a-z])"
)
_BIOLOGICAL = re.compile(
    r"type|cluster|class|label|annot|ident|leiden|louvain|snn_res|hdclust|lineage|population|gate"
    r"|ontology|tissue|organ|region|condition|treat|stim|diagnos|disease|histolog|stage|grade"
    r"|status|state|species|predicted|(?<![a-z])(groups?|kind|truth|target|y|cell_?line)(?![a-z])"
)


def is_technical(heading: object) -> bool:
    """Whether an annotation is named as a part of the experiment's making, such as a plate."""
    return bool(_TECHNICAL.search(_words(str(heading))))


def is_biological(heading: object) -> bool:
    """Whether an annotation is named as one that groups should follow, such as a cell type."""
    return bool(_BIOLOGICAL.search(_words(str(heading))))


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


def only_describes_features(heading: str) -> bool:
    """Whether a column is one that no table of samples in rows would have."""
    sure = rf"{_MASS}|base_?mean|log2?_?(fc|fold_?change)|map_?info|.*detection_?p.*"
    sure += r"|(gene|transcript)_(start|length)|start_position"
    return bool(re.fullmatch(sure, _words(heading)))


def is_class_row(name: str) -> bool:
    return bool(_CLASS_ROW.fullmatch(name))


def is_class_name(name: str) -> bool:
    """Whether a vector is called as the samples' classes are."""
    return is_class_row(name) or name.lower() in ("y", "gnd")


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
    # R reads "#OTU ID" as "X.OTU.ID", and a spreadsheet may keep the mark.
    heading = re.sub(r"^(# ?|x\.+)", "", heading.lower())
    if _FEATURE_HEADING.fullmatch(heading):
        return "features"
    return "samples" if _SAMPLE_HEADING.fullmatch(heading) else None
