"""What a reader finds in a file, and the `Dataset` that is made of it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.genes import is_pattern, matching
from hdclust_gpu.io.guards import find_clocks
from hdclust_gpu.io.headings import is_derived_heading, is_label_heading, is_symbol_heading
from hdclust_gpu.io.names import listing, quote, settle_names, suggestion
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.stored import Stored

if TYPE_CHECKING:
    import pandas as pd
EXCLUDED = "excluded by name"
_TABLES = ("table", "xlsx", "parquet", "feather", "r-data-frame")
_COUNTERS = frozenset(
    {"__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"}
    | {"N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"}
    | {"UNMAPPED", "UNINTEGRATED", "UNGROUPED"}
)


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """A matrix with its names and annotations, as `read_matrix` returns it.

    Attributes
    ----------
    X : ndarray or SciPy sparse array of shape (n_samples, n_features)
        The values. Missing and infinite ones are NaN.
    sample_names, feature_names : ndarray of str
        Unique names; numbers from 1 where the file has none.
    annotations : DataFrame
        What else the file says about each sample, indexed by name. Never clustered.
    feature_annotations : DataFrame
        The same for features. Gene symbols and cytometry markers are in the column ``symbol``.
    format : str
        The kind of file, such as "table", "gct" or "fcs".
    samples_in : {"rows", "columns"}
        Where the samples were taken to be in the file.
    notes : tuple of str
        Each decision of the reader, as a sentence.
    left_out : dict of str to str
        Why each of these features should not be clustered, such as a cytometer's clock.
        Channels that ``channels`` dropped from `X` are listed too.
    cofactor : float or None
        For cytometry, the customary cofactor of the arcsinh transform. Otherwise None.
    transformed : bool
        Whether the values are cytometry that looks transformed already.
    embeddings : dict of str to ndarray of shape (n_samples, n_dimensions)
        Coordinates that the file holds, such as an AnnData's ``obsm`` or Seurat's reductions.
    compensated : bool
        Whether cytometry was compensated, by the reader or, as its channels' names show, before.

    See Also
    --------
    read_matrix : Makes one from a file, or from several.
    discover : Takes one in place of a matrix.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import hdclust_gpu as hd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "oils.csv")
    ...     _ = path.write_text("id,region,oleic,stearic\\na,north,78,2.3\\nb,south,71,2.1\\n")
    ...     data = hd.read_matrix(path)
    >>> data.feature_names.tolist(), data.annotations["region"].tolist()
    (['oleic', 'stearic'], ['north', 'south'])
    """

    X: Any
    sample_names: np.ndarray
    feature_names: np.ndarray
    annotations: pd.DataFrame
    feature_annotations: pd.DataFrame
    format: str
    samples_in: str = "rows"
    notes: tuple[str, ...] = ()
    left_out: dict[str, str] = field(default_factory=dict)
    cofactor: float | None = None
    transformed: bool = False
    embeddings: dict[str, Any] = field(default_factory=dict)
    compensated: bool = False

    @property
    def clustered(self) -> np.ndarray:
        """The mask of the features that are not in `left_out`."""
        return np.array([name not in self.left_out for name in self.feature_names], dtype=bool)

    def __repr__(self) -> str:
        n_samples, n_features = self.X.shape
        return f"<Dataset: {n_samples:,} samples x {n_features:,} features, from {self.format}>"


@dataclass
class Side:
    """The rows or the columns of a file. `left_out` gives reasons by position."""

    names: np.ndarray | None = None
    annotations: dict[str, Any] = field(default_factory=dict)
    left_out: dict[int, str] = field(default_factory=dict)

    def annotate(self, name: str, values: Any) -> None:
        """Add an annotation, under a suffixed name if its own is taken."""
        new, suffix = name, 1
        while new in self.annotations:
            suffix += 1
            new = f"{name}_{suffix}"
        self.annotations[new] = values

    def take(self, keep: np.ndarray) -> Side:
        """Return the entries at the positions `keep`."""
        reasons = self.left_out
        return Side(
            None if self.names is None else self.names[keep],
            {name: values[keep] for name, values in self.annotations.items()},
            {new: reasons[old] for new, old in enumerate(keep.tolist()) if old in reasons},
        )


@dataclass
class Contents:
    """A matrix the way round that the file has it, and where its samples are."""

    values: Any
    format: str
    samples_in: str
    rows: Side = field(default_factory=Side)
    columns: Side = field(default_factory=Side)
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, str] = field(default_factory=dict)
    cofactor: float | None = None
    transformed: bool = False
    embeddings: dict[str, Any] = field(default_factory=dict)
    compensated: bool = False

    @property
    def sides(self) -> tuple[Side, Side]:
        """The samples and the features."""
        return (self.rows, self.columns) if self.samples_in == "rows" else (self.columns, self.rows)


def is_whole(values: np.ndarray) -> bool:
    """Whether every value that is not missing is a whole number."""
    return bool((values == np.round(values))[~np.isnan(values)].all())


def integers_if_whole(values: np.ndarray) -> np.ndarray:
    """Return a copy, as integers if that loses nothing."""
    values = values.astype(np.float64)
    return (
        values.astype(np.int64) if (np.abs(values) < 2**53).all() and is_whole(values) else values
    )


def annotation(texts: Iterable[str]) -> np.ndarray:
    """Turn a column as typed into an annotation: numbers if that loses nothing, else text.

    Empty cells are missing. "NA" is missing among numbers, and text among text.
    """
    import pandas as pd

    codes, distinct = pd.factorize(np.asarray(texts, dtype=object))
    plain = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?|(?i:|na|nan|null|#n/a)")
    if all(plain.fullmatch(text) for text in distinct):
        numbers = np.asarray(pd.to_numeric(distinct, errors="coerce"))
        if len(np.unique(numbers[~np.isnan(numbers)])) == np.count_nonzero(~np.isnan(numbers)):
            return numbers[codes]
    distinct[distinct == ""] = None
    return distinct[codes]


def _check_matrix(contents: Contents) -> None:
    shape, dtype = contents.values.shape, contents.values.dtype
    if len(shape) != 2:
        raise InputError(f"It holds an array of shape {shape}, but a matrix has two dimensions.")
    if dtype.kind not in "biuf":
        raise InputError(f"It holds values of type {dtype}, but real numbers are needed.")
    if 0 in shape:
        raise InputError(f"Its matrix is empty: {shape[0]:,} x {shape[1]:,}.")
    for axis, size in zip((contents.rows, contents.columns), shape, strict=True):
        if axis.names is not None and len(axis.names) != size:
            raise InputError(
                f"It has {len(axis.names):,} names ({listing(axis.names[:2])}, ...) for a side of "
                f"{size:,} of its {shape[0]:,} x {shape[1]:,} matrix. Its parts do not belong "
                "together, or one is cut short."
            )


def _feature_values(X: Any, place: int) -> np.ndarray:
    if isinstance(X, Stored):
        part = X.source[place : place + 1] if X.transposed else X.source[:, place : place + 1]
    else:
        part = X[:, [place]]
    return integers_if_whole(np.ravel(part.toarray() if hasattr(part, "toarray") else part))


def _find_named(features: Side, samples: Side, contents: Contents, options: Options) -> list[int]:
    """Return the features that the options name, by their own name or else by their symbol.

    Those that match a pattern are left out at once: they are measurements, and no annotations.
    """
    assert features.names is not None
    found: list[int] = []
    for name in dict.fromkeys(options.set_aside):
        if name in samples.annotations or name in contents.dropped:
            continue
        places = np.flatnonzero(features.names == name)
        if not len(places) and "symbol" in features.annotations:
            places = np.flatnonzero(np.asarray(features.annotations["symbol"], object) == name)
        if not len(places) and name not in features.annotations and is_pattern(name):
            mask = matching(name, features.names, features.annotations.get("symbol"))
            features.left_out |= dict.fromkeys(np.flatnonzero(mask).tolist(), EXCLUDED)
            contents.notes.append(f"Not clustered, as asked: {listing(features.names[mask], 5)}.")
        elif not len(places) and name not in features.annotations:
            raise InputError(
                f"It has no column, annotation or feature named {quote(name)}. "
                + suggestion(name, [*samples.annotations, *features.names])
            )
        found += places.tolist()
    return found


def _set_aside(X: Any, samples: Side, features: Side, contents: Contents, options: Options) -> Any:
    """Make annotations of the features that are named or are labels. Return X and the features."""
    assert features.names is not None
    names, places = features.names, _find_named(features, samples, contents, options)
    if contents.format not in _TABLES:
        for place in places:
            features.left_out[place] = EXCLUDED
            if names[place] in options.annotation_columns:
                samples.annotate(names[place], _feature_values(X, place))
        if places:
            contents.notes.append(f"Not clustered, as asked: {listing(names[places], 12)}.")
        return X, features
    if contents.samples_in == "columns":
        places += [
            place
            for place, name in enumerate(names)
            if is_label_heading(name) and name not in (options.keep or ())
        ]
        counters = [place for place, name in enumerate(names) if name in _COUNTERS]
        features.left_out |= dict.fromkeys(counters, "counts reads that belong to no gene")
        if counters:
            contents.notes.append(f"Not genes, and not clustered: {listing(names[counters])}.")
    if not (places := sorted(set(places))):
        return X, features
    for place in places:
        samples.annotate(names[place], _feature_values(X, place))
    contents.notes.append(f"Set aside as annotations, not clustered: {listing(names[places], 12)}.")
    keep = np.delete(np.arange(len(names)), places)
    if not len(keep):
        raise InputError("No feature is left after setting those aside.")
    return X[:, keep], features.take(keep)


def _leave_out_strays(X: np.ndarray, features: Side, notes: list[str], options: Options) -> None:
    """Leave out a table's clocks, and what an earlier analysis has added to it."""
    assert features.names is not None
    names, found = features.names, dict[int, str]()
    for place, sure in find_clocks(X, names).items():
        if sure:
            found[place] = "only rises with the row number"
    ends = {*range(min(50, len(names))), *range(max(0, len(names) - 50), len(names))}
    derived = [place for place in sorted(ends) if is_derived_heading(names[place])]
    if len(derived) < len(names) / 2:  # Otherwise they are what the user wants to cluster.
        found |= dict.fromkeys(derived, "from an earlier analysis")
    found = {place: why for place, why in found.items() if names[place] not in (options.keep or ())}
    if len(found) < len(names):
        features.left_out |= found
        for reason in dict.fromkeys(found.values()):
            named = listing((names[place] for place, why in found.items() if why == reason), 12)
            notes.append(f"Not clustered unless {option('keep')} names it: {named} ({reason}).")


def assemble(contents: Contents, options: Options) -> Dataset:
    import pandas as pd

    _check_matrix(contents)
    if options.samples not in ("auto", contents.samples_in):
        contents.notes.append(
            f"This format has its samples in {contents.samples_in}; it was turned round as asked."
        )
        contents.samples_in, contents.embeddings = options.samples, {}
    X = contents.values.T if contents.samples_in == "columns" else contents.values
    samples, features = contents.sides
    sample_names = settle_names(samples.names, X.shape[0], "sample", contents.notes)
    features.names = settle_names(features.names, X.shape[1], "feature", contents.notes)
    symbols = [name for name in features.annotations if is_symbol_heading(name)]
    if symbols:  # As plain objects: a column of categories could not be filled in later.
        own = features.annotations.get("symbol", features.annotations[symbols[0]])
        features.annotations["symbol"] = np.asarray(own, dtype=object)
    X, features = _set_aside(X, samples, features, contents, options)
    assert features.names is not None
    if contents.cofactor is None and contents.format in _TABLES:
        _leave_out_strays(X, features, contents.notes, options)
    sides = (sample_names, features.names, features.annotations.get("symbol", ()))
    known = [name for side in sides for name in side] if options.keep else []
    if absent := [name for name in options.keep or () if name not in known]:
        raise InputError(
            f"It has no column {quote(absent[0])} to keep. {suggestion(absent[0], known)}"
        )
    left_out = {features.names[place]: why for place, why in sorted(features.left_out.items())}
    return Dataset(
        X,
        sample_names,
        features.names,
        pd.DataFrame(samples.annotations, index=pd.Index(sample_names, dtype=object)),
        pd.DataFrame(features.annotations, index=pd.Index(features.names, dtype=object)),
        contents.format,
        contents.samples_in,
        tuple(contents.notes),
        left_out | contents.dropped,
        contents.cofactor,
        contents.transformed,
        {key: e for key, e in contents.embeddings.items() if e.shape[0] == len(sample_names)},
        contents.compensated,
    )
