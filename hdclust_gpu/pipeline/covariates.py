"""What the user says of the samples: classes, batches and coordinates, matched and checked."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.backend.base import to_host
from hdclust_gpu.errors import InputError, warn
from hdclust_gpu.findings import MIN_SIZE
from hdclust_gpu.labels import in_sample_order, per_sample
from hdclust_gpu.pipeline.data import Data, as_data
from hdclust_gpu.wording import count, plain, series

_MAP_DIMENSIONS = 3  # An embedding with no more is probably a picture, such as UMAP's.


def _as_labels(argument: str, labels: Any, X: Any, data: Data) -> np.ndarray:
    """Return integers, or else a text or None for each sample."""
    values = per_sample(argument, labels, X, data.own_names, len(data.sample_names))
    if (missing := pd.isna(values)).all():
        raise InputError(f"Every value of {argument} is missing. Leave it out.")
    if pd.api.types.infer_dtype(values, skipna=False) == "integer":
        return values.astype(np.int64)
    texts = np.array([str(value) for value in values.tolist()], dtype=object)
    texts[missing] = None
    return texts


def combined(variables: list[np.ndarray]) -> np.ndarray:
    """Return each sample's combination of labels, such as "d1 + v3"; None if it lacks one."""
    if len(variables) == 1:
        return variables[0]
    texts = np.array([" + ".join(map(str, row)) for row in zip(*variables, strict=True)], object)
    texts[np.any([pd.isna(values) for values in variables], axis=0)] = None
    return texts


def _are_names(given: Any) -> bool:
    """Whether a list names annotations. A batch for each sample would repeat itself."""
    texts = isinstance(given, list | tuple) and all(isinstance(item, str) for item in given)
    return texts and 0 < len(set(given)) == len(given)


def _variables(given: Any, n_samples: int) -> list[Any]:
    """Take apart a table with a column for each variable, or a list of variables."""
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()] or [given]
    if isinstance(given, np.ndarray) and given.ndim == 2 and len(given) == n_samples:
        return list(given.T) or [given]
    if isinstance(given, list | tuple) and len(given) < n_samples:
        several = _are_names(given) or any(np.ndim(item) for item in given)
        return list(given) if several else [given]
    return [given]


def _batch_codes(batches: np.ndarray, sample_names: np.ndarray) -> np.ndarray | None:
    codes, names = pd.factorize(batches)
    if (missing := codes < 0).any():
        raise InputError(
            f"The batch to adjust for is missing in {count(missing.sum(), 'sample')} "
            f"({series(map(plain, sample_names[missing]), 3)}). Remove them, or give them a batch "
            "such as 'unknown'."
        )
    sizes = np.bincount(codes)
    alone = sizes[codes] == 1
    if alone.mean() > 0.5:
        raise InputError(
            f"{alone.sum():,} of the {len(codes):,} samples are alone in their batch, so adjusting "
            "would remove every difference. Name what groups the samples, such as donor or plate. "
            "With several variables each combination is a batch, so name fewer."
        )
    cannot = "A batch of one sample cannot be adjusted for"
    lone = series((repr(plain(name, 30)) for name in names[sizes == 1]), 3)
    if alone.any() and sizes.max() < 2 * MIN_SIZE:  # Strangers would spoil a small batch's shift.
        warn(f"{cannot}, so these are left as they are: {lone}.")
    elif alone.any():
        warn(f"{cannot}, so the largest batch stands in for {lone}.")
        codes = pd.factorize(np.where(alone, sizes.argmax(), codes))[0]
    if not codes.any():
        warn("All samples are in one batch, so nothing was adjusted for.")
        return None
    return codes


def stored_embedding(key: str, X: Any) -> Any:
    """Return the coordinates that an AnnData or a `Dataset` holds under `key`."""
    held = getattr(X, "obsm", getattr(X, "embeddings", {}))
    if key not in held:
        others = f"It holds {series(map(repr, held))}." if len(held) else "It holds none."
        raise InputError(
            f"The data has no embedding {key!r}. {others} Name a key of obsm, or give the "
            "coordinates themselves."
        )
    return held[key]


def _coordinates(embedding: Any, data: Data) -> np.ndarray:
    if isinstance(embedding, pd.DataFrame) and (names := data.own_names) is not None:
        embedding = in_sample_order("embedding", embedding, names)
    try:
        values = to_host(embedding.toarray() if hasattr(embedding, "toarray") else embedding)
        values = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(
            "The embedding must hold real numbers only. Keep names and labels out of its columns."
        ) from None
    values, n_samples = values[:, None] if values.ndim == 1 else values, len(data.sample_names)
    if values.ndim != 2 or len(values) != n_samples or not values.size:
        raise InputError(
            f"The embedding must have a row for each of the {n_samples:,} samples, but its shape "
            f"is {values.shape}. Take it from the same samples, in the same order."
        )
    if (broken := ~np.isfinite(values).all(axis=1)).any():
        raise InputError(
            f"The embedding has missing or infinite values in {count(broken.sum(), 'sample')} "
            f"({series(map(plain, data.sample_names[broken]), 3)}). Remove those samples."
        )
    if (values == values[0]).all():
        raise InputError("The embedding puts every sample at one point. Check that it is filled.")
    warn(
        "The p-values are those of the embedding. They assume that it neither made nor widened "
        "gaps between samples: a linear projection such as PCA does not, a learned or "
        "batch-corrected one may, and one that was fitted to labels does."
        + " With so few dimensions it may be UMAP or t-SNE, which tear even noise into islands."
        * (values.shape[1] <= _MAP_DIMENSIONS)
    )
    return values


def with_covariates(data: Data, labels: dict[str, np.ndarray], embedding: Any = None) -> Data:
    """Attach `labels`, under `given`, `known`, `batch` or `adjust_for`, and an embedding."""
    labels, batches = dict(labels), None
    if (adjusted := labels.pop("adjust_for", None)) is not None:
        batches = _batch_codes(adjusted, data.sample_names)
        if not np.array_equal(labels.setdefault("batch", adjusted), adjusted):
            labels["adjusted_for"] = adjusted
    if data.dataset is not None and "file" in data.dataset.annotations:
        labels["file"] = data.dataset.annotations["file"].to_numpy(object)
    coordinates = None if embedding is None else _coordinates(embedding, data)
    return replace(data, labels=labels, batches=batches, embedding=coordinates)


def describe(argument: Any) -> str | None:
    """Return what the record calls an argument that is a name, names, or values."""
    if _are_names(argument):
        return " + ".join(argument)
    return argument if argument is None or isinstance(argument, str) else "as given"


def as_data_with(X: Any, embedding: Any = None, **labels: Any) -> Data:
    """Wrap `X` with the arguments of a function that describe its samples."""
    data = as_data(X)
    found = {}
    for argument, given in labels.items():
        if given is not None:
            each = [given] if argument == "known" else _variables(given, len(data.sample_names))
            found[argument] = combined([_as_labels(argument, one, X, data) for one in each])
    if isinstance(embedding, str):
        embedding = stored_embedding(embedding, X)
    return with_covariates(data, found, embedding)
