"""Turn what a reader found into a `Dataset`: samples in rows, unique names, annotations apart."""

from typing import Any

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.columns import integers_if_whole
from hdclust_gpu.io.dataset import Axis, Contents, Dataset
from hdclust_gpu.io.headings import is_label_heading, is_symbol_heading
from hdclust_gpu.io.names import listing, quote, settle_names, suggestion
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.stored import Stored

_TABLES = ("table", "xlsx", "parquet", "feather")
_COUNTERS = frozenset(
    {"__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"}
    | {"N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"}
)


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


def _find_named(features: Axis, samples: Axis, contents: Contents, options: Options) -> list[int]:
    """Return the features that the options name, by their own name or else by their symbol."""
    assert features.names is not None
    found: list[int] = []
    for name in dict.fromkeys(options.set_aside):
        if name in samples.annotations or name in contents.dropped:
            continue
        places = np.flatnonzero(features.names == name)
        if not len(places) and "symbol" in features.annotations:
            places = np.flatnonzero(np.asarray(features.annotations["symbol"], object) == name)
        if not len(places) and name not in features.annotations:
            raise InputError(
                f"It has no column, annotation or feature named {quote(name)}. "
                + suggestion(name, [*samples.annotations, *features.names])
            )
        found += places.tolist()
    return found


def _set_aside(X: Any, samples: Axis, features: Axis, contents: Contents, options: Options) -> Any:
    """Make annotations of the features that are named or are labels. Return X and the features."""
    assert features.names is not None
    names, places = features.names, _find_named(features, samples, contents, options)
    if contents.format not in _TABLES:
        for place in places:
            features.left_out[place] = "excluded by name"
            if names[place] in options.annotation_columns:
                samples.annotate(names[place], _feature_values(X, place))
        if places:
            contents.notes.append(f"Not clustered, as asked: {listing(names[places], 12)}.")
        return X, features
    if contents.samples_in == "columns":
        places += [place for place, name in enumerate(names) if is_label_heading(name)]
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


def assemble(contents: Contents, options: Options) -> Dataset:
    import pandas as pd

    _check_matrix(contents)
    if options.samples not in ("auto", contents.samples_in):
        contents.notes.append(
            f"This format has its samples in {contents.samples_in}; it was turned round as asked."
        )
        contents.samples_in = options.samples
    X, samples, features = contents.values, contents.rows, contents.columns
    if contents.samples_in == "columns":
        X, samples, features = X.T, features, samples
    sample_names = settle_names(samples.names, X.shape[0], "sample", contents.notes)
    features.names = settle_names(features.names, X.shape[1], "feature", contents.notes)
    symbols = [name for name in features.annotations if is_symbol_heading(name)]
    if symbols and "symbol" not in features.annotations:
        features.annotations["symbol"] = features.annotations[symbols[0]]
    X, features = _set_aside(X, samples, features, contents, options)
    assert features.names is not None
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
    )
