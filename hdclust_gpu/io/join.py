"""Several files as one dataset: finding them in a folder, and joining them on common features."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Dataset
from hdclust_gpu.io.files import reading
from hdclust_gpu.io.formats import tenx, zarr
from hdclust_gpu.io.names import as_names, caution, listing, make_unique, numbered, quote
from hdclust_gpu.io.options import Options

_PACKED = r"(\.(gz|bz2|xz|zip))?"
_BINARY = re.compile(
    rf"(?i).*\.(fcs|lmd|h5ad|h5mu|h5seurat|h5|hdf5|loom|rds|rda|rdata|mat|np[yz]|gctx?){_PACKED}"
)
_TEXT = re.compile(rf"(?i).*\.(csv|tsv|txt|tab|xlsx|parquet|feather|sf|results|counts?){_PACKED}")
_ABOUT = re.compile(r"(?i)[.~].*|(readme|licen[sc]e|md5|sha\d*sum|manifest|meta_?data).*")
# What a program that writes a folder for each sample calls the one matrix to take from it.
_OUTPUTS = (
    "filtered_*bc_matri*",
    "sample_filtered_*bc_matri*",
    "outs/filtered_*bc_matri*",
    "quant.sf*",
    "abundance.tsv*",
)
# Files of one experiment share most features even when each was filtered on its own.
_LEAST_SHARED = 0.5


def _matrices_in(folder: Path, options: Options) -> list[Path]:
    """Return the matrices of a folder that a known program wrote; none for another folder."""
    if zarr.is_store(folder) or (options.genome and (folder / options.genome).is_dir()):
        return [folder]
    if matrices := tenx.matrix_files(folder):
        barcodes = {tenx.name_files(matrix)[1] for matrix in matrices} - {None}
        return matrices if len(barcodes) == len(matrices) > 1 else [folder]
    return [path for pattern in _OUTPUTS for path in sorted(folder.glob(pattern))][:1]


def members(path: Path, options: Options, notes: list[str]) -> list[Path]:
    """Return the files that a path stands for. Tables beside other formats only describe them."""
    with reading(path):
        if not path.is_dir():
            return [path]
        if found := _matrices_in(path, options):
            if len(found) == 1 and found != [path]:
                notes.append(f"Took {quote(found[0].relative_to(path))} from {quote(path.name)}.")
            return found
        entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith("."))
        files = [entry for entry in entries if entry.is_file()]
        data = [file for file in files if not _ABOUT.fullmatch(file.name)]
        found = [one for entry in entries if entry.is_dir() for one in _matrices_in(entry, options)]
        found += [file for file in data if _BINARY.fullmatch(file.name)]
        found = found or [file for file in data if _TEXT.fullmatch(file.name)]
    if found and (skipped := [file.name for file in files if file not in found]):
        notes.append(f"In the folder {quote(path.name)}, these were not read: {listing(skipped)}.")
    return sorted(found) or [path]


def _file_names(paths: list[Path]) -> list[str]:
    """Name each file by the last part of its path that tells it from the others."""
    full = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100  Links keep their names.
    if twice := [path for path, count in Counter(full).items() if count > 1]:
        raise InputError(f"{quote(twice[0].name)} is given twice. Give each file once.")
    for back in range(1, min(len(path.parts) for path in full) + 1):
        if len(set(names := [path.parts[-back] for path in full])) == len(full):
            return names
    return [path.relative_to(os.path.commonpath(full)).as_posix() for path in full]


def _scale(dataset: Dataset) -> str | None:
    """Describe the values, where files that differ in this cannot be compared."""
    if dataset.cofactor is not None:
        kind = "mass" if dataset.cofactor < 100 else "flow"
        return f"{'transformed' if dataset.transformed else 'untransformed'} {kind} cytometry"
    values = dataset.X if isinstance(dataset.X, np.ndarray) else dataset.X.data
    values = values[:: 1 + values.size // 2**20]
    values = values[np.isfinite(values) & (values != 0)]
    if len(values) < 200 or dataset.X.shape[1] < 50:
        return None
    if np.mean(values == np.round(values)) > 1 / 3:
        return "counts" if values.min() > 0 and values.max() > 10 else None
    # No logarithm of an expression passes 30, and unlogged expression goes far beyond it.
    top = np.abs(values).max()
    return "logged or scaled values" if top < 30 else "unlogged fractions" if top > 1000 else None


def _check_scales(names: list[str], datasets: list[Dataset]) -> None:
    cytometry = any(dataset.cofactor is not None for dataset in datasets)
    scales: dict[str, str] = {}
    for name, dataset in zip(names, datasets, strict=True):
        if scale := _scale(dataset) or ("no cytometry" if cytometry else None):
            scales.setdefault(scale, name)
    if len(scales) > 1 and scales.keys() != {"counts", "unlogged fractions"}:
        found = " and ".join(f"{quote(name)} holds {scale}" for scale, name in scales.items())
        raise InputError(
            f"The files do not fit together: {found}. Their clusters would be the files. Give all "
            "on one scale; --layer chooses among the matrices of a file."
        )


def _symbols(dataset: Dataset) -> np.ndarray:
    if "symbol" not in dataset.feature_annotations:
        return dataset.feature_names
    symbols = as_names(dataset.feature_annotations["symbol"].astype(object).fillna(""))
    return np.where(symbols == "", dataset.feature_names, symbols)


def _common(keys: list[np.ndarray]) -> list[np.ndarray]:
    """Return, for each file, the places of the keys that all have, in the first one's order."""
    import pandas as pd

    shared = set(keys[0]).intersection(*keys[1:])
    order = [key for key in keys[0] if key in shared]
    return [pd.Index(one).get_indexer(order) for one in keys]


def _common_features(
    names: list[str], datasets: list[Dataset], notes: list[str]
) -> list[np.ndarray]:
    keys = [dataset.feature_names for dataset in datasets]
    unnamed = [one[0] == "1" and np.array_equal(one, numbered(len(one))) for one in keys]
    if (
        any(unnamed)
        and len(sizes := {len(k): name for k, name in zip(keys, names, strict=True)}) > 1
    ):
        found = ", ".join(f"{quote(name)} has {size:,}" for size, name in sizes.items())
        raise InputError(
            f"The files do not fit together: their features have no names to match, and {found}."
        )
    if datasets[0].cofactor is not None:
        # One detector may carry another marker in another tube.
        markers = [dict(zip(d.feature_names, _symbols(d), strict=True)) for d in datasets]
        for detector in keys[0][datasets[0].clustered]:
            seen = [one.get(detector, detector) for one in markers]
            distinct = {re.sub(r"[\W_]", "", m.lower()): m for m in seen if m != detector}
            if len(distinct) > 1:
                keys = [
                    np.where(k == detector, f"{detector} ({m})", k)
                    for k, m in zip(keys, seen, strict=True)
                ]
                caution(
                    notes,
                    f"The detector {quote(detector)} has different markers in different "
                    f"files: {listing(distinct.values())}.",
                )
    places, least = _common(keys), _LEAST_SHARED * min(map(len, keys))
    if len(places[0]) < least:
        by_symbol = _common([make_unique(_symbols(dataset))[0] for dataset in datasets])
        if len(by_symbol[0]) >= least:
            notes.append("The features' names differ between the files, so symbols matched them.")
            places = by_symbol
    if len(places[0]) < least or not datasets[0].clustered[places[0]].any():
        first = set(keys[0])
        odd = min(
            range(1, len(keys)), key=lambda n: len(first.intersection(keys[n])) / len(keys[n])
        )
        only = [
            [key for key in keys[a] if key not in other]
            for a, other in ((0, set(keys[odd])), (odd, first))
        ]
        raise InputError(
            f"The files do not fit together: they have {len(places[0]):,} features in common. Only "
            f"{quote(names[0])} has {listing(only[0], 3) or 'none'}, and only {quote(names[odd])} "
            f"has {listing(only[1], 3) or 'none'}. Pass files that measure the same features; if "
            "those are names of samples, turn the tables round with --samples."
        )
    return places


def _sample_names(
    names: list[str], datasets: list[Dataset], X: Any, notes: list[str]
) -> np.ndarray:
    own = np.concatenate([dataset.sample_names for dataset in datasets])
    if len(set(own)) == len(own):
        return own
    if len(own) == len(names):
        return as_names(names)
    # Barcodes and row numbers recur by chance, but not with the same values.
    prints = X @ np.sqrt(np.arange(2, X.shape[1] + 2, dtype=np.float32))
    seen: dict[tuple[str, float], str] = {}
    start, parts = 0, []
    for name, dataset in zip(names, datasets, strict=True):
        pairs = list(
            zip(dataset.sample_names, prints[start:][: dataset.X.shape[0]].tolist(), strict=True)
        )
        again = [seen[pair] for pair in pairs if pair in seen and pair[1]]
        if len(again) > max(1, len(pairs) / 2):
            caution(
                notes,
                f"{len(again):,} samples of {quote(name)} are also in {quote(again[0])}, "
                "with the same values. Pass only one of the two.",
            )
        seen |= dict.fromkeys(pairs, name)
        start += len(pairs)
        parts.append(f"{name}:" + dataset.sample_names)
    notes.append("Sample names recur in several files, so each now starts with its file's.")
    return make_unique(np.concatenate(parts))[0]


def _stack(datasets: list[Dataset], places: list[np.ndarray]) -> Any:
    from scipy import sparse

    blocks = [
        d.X if np.array_equal(p, np.arange(d.X.shape[1])) else d.X[:, p]
        for d, p in zip(datasets, places, strict=True)
    ]
    if not any(map(sparse.issparse, blocks)):
        return np.concatenate(blocks)
    X = sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    X.sort_indices()
    return X


def join(paths: list[Path], loaded: Iterable[Dataset]) -> Dataset:
    """Put the samples of several files together, on their common features."""
    import pandas as pd

    names, datasets, n_bytes = _file_names(paths), [], 0
    for dataset in loaded:
        datasets.append(dataset)
        dense = isinstance(dataset.X, np.ndarray)
        n_bytes += dataset.X.nbytes if dense else dataset.X.data.nbytes + dataset.X.indices.nbytes
        require_memory(2 * n_bytes, f"Joining {len(datasets):,} of the {len(paths):,} files")
    said = Counter(note for dataset in datasets for note in set(dataset.notes))
    own = [
        f"{name}: {note}"
        for name, d in zip(names, datasets, strict=True)
        for note in d.notes
        if said[note] < len(names)
    ]
    notes = [note for note in datasets[0].notes if said[note] == len(names)] + own[:8]
    notes += [f"And {len(own) - 8:,} more notes on single files."] * (len(own) > 8)

    _check_scales(names, datasets)
    places = _common_features(names, datasets, notes)
    first, X = datasets[0], _stack(datasets, places)
    features, left_out, dropped = first.feature_names[places[0]], dict[str, str](), dict[str, str]()
    for dataset, kept in zip(datasets, places, strict=True):
        joined_name = dict(zip(dataset.feature_names[kept], features, strict=True))
        left_out |= {joined_name.get(name, name): why for name, why in dataset.left_out.items()}
        dropped |= dict.fromkeys(np.delete(dataset.feature_names, kept), "not in every file")
    dropped = {name: dropped[name] for name in dropped.keys() - set(features)}
    sizes = [dataset.X.shape[0] for dataset in datasets]
    notes.append(
        f"Joined {len(names):,} files ({listing(names, 3)}) of {min(sizes):,} to {max(sizes):,} "
        f"samples, on {len(features):,} common features. The annotation 'file' tells them apart."
    )
    if dropped:
        notes.append(
            f"Dropped {len(dropped):,} feature(s) that some file lacks: "
            f"{listing(sorted(dropped), 8)}."
        )
    if embeddings := sorted({key for dataset in datasets for key in dataset.embeddings}):
        notes.append(
            f"Dropped {listing(embeddings)}: embeddings of different files are not comparable."
        )

    samples = _sample_names(names, datasets, X, notes)
    annotations = pd.concat([dataset.annotations for dataset in datasets])
    annotations.columns = make_unique(["file", *annotations.columns])[0][1:]
    annotations.index = pd.Index(samples, dtype=object)
    annotations.insert(0, "file", np.repeat(as_names(names), sizes))
    return replace(
        first,
        X=X,
        sample_names=samples,
        feature_names=features,
        annotations=annotations,
        feature_annotations=first.feature_annotations.iloc[places[0]],
        format=" and ".join(dict.fromkeys(dataset.format for dataset in datasets)),
        notes=tuple(notes),
        left_out=dict(sorted(dropped.items())) | left_out,
        embeddings={},
    )
