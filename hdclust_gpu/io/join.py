"""Several files as one dataset: finding them in a folder, and joining their samples."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.absent import judge_absent
from hdclust_gpu.io.dataset import Dataset
from hdclust_gpu.io.files import PACKED, reading
from hdclust_gpu.io.formats import tenx, zarr
from hdclust_gpu.io.identity import number_features, symbols
from hdclust_gpu.io.names import as_names, caution, listing, make_unique, numbered, quote
from hdclust_gpu.io.options import Options

_BINARY = "fcs|lmd|h5ad|h5mu|h5seurat|h5|hdf5|loom|rds|rda|rdata|mat|np[yz]|gctx?|biom"
_TEXT = "csv|tsv|txt|tab|xlsx|parquet|feather|sf|results|counts?|shared"
_ABOUT = re.compile(r"(?i)[.~].*|(readme|licen[sc]e|md5|sha\d*sum|manifest|meta_?data).*")
# What a program that writes a folder for each sample calls the one matrix to take from it.
_OUTPUTS = [f"{start}filtered_*bc_matri*" for start in ("", "sample_", "outs/")]
_OUTPUTS += ["quant.sf*", "abundance.tsv*"]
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
        binary, text = (re.compile(rf"(?i).*\.({ends}){PACKED}") for ends in (_BINARY, _TEXT))
        found += [file for file in data if binary.fullmatch(file.name)]
        found = found or [file for file in data if text.fullmatch(file.name)]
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


def _check_scales(names: list[str], datasets: list[Dataset]) -> set[str]:
    """Return the scales of the files, if they can be compared."""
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
    return set(scales)


def _check_common(names: list[str], datasets: list[Dataset], places: np.ndarray) -> None:
    keys, has = [dataset.feature_names for dataset in datasets], places >= 0
    unnamed = any(np.array_equal(one, numbered(len(one))) for one in map(symbols, datasets))
    if unnamed and len(sizes := dict(zip(map(len, keys), names, strict=True))) > 1:
        found = ", ".join(f"{quote(name)} has {size:,}" for size, name in sizes.items())
        raise InputError(
            f"The files do not fit together: their features have no names to match, and {found}."
        )
    common = places[0, has.all(axis=0)]
    if len(common) < _LEAST_SHARED * min(map(len, keys)) or not datasets[0].clustered[common].any():
        odd = min(range(1, len(keys)), key=lambda n: has[0, has[n]].mean())
        only = [keys[a][places[a, has[a] & ~has[b]]] for a, b in ((0, odd), (odd, 0))]
        raise InputError(
            f"The files do not fit together: they have {len(common):,} features in common. Only "
            f"{quote(names[0])} has {listing(only[0], 3) or 'none'}, and only {quote(names[odd])} "
            f"has {listing(only[1], 3) or 'none'}. Pass files that measure the same features; if "
            "those are names of samples, turn the tables round with --samples."
        )


def _joined_features(names: list[str], datasets: list[Dataset], notes: list[str]) -> Dataset:
    """Return the first dataset, with the values and features of all."""
    import pandas as pd

    are_counts, numbers = _check_scales(names, datasets) == {"counts"}, number_features(datasets)
    every, firsts = np.unique(number := np.concatenate(numbers), return_index=True)
    places = np.array([pd.Index(own).get_indexer(every) for own in numbers])
    _check_common(names, datasets, places)
    notable, filtered = judge_absent(datasets, places, are_counts)
    kept = (places >= 0).all(axis=0) | filtered
    called = np.concatenate([dataset.feature_names for dataset in datasets])
    shown = np.concatenate([symbols(dataset) for dataset in datasets])
    if datasets[0].cofactor is not None:
        if moved := np.unique(shown[firsts[number]][called != called[firsts[number]]]).tolist():
            notes.append(f"Matched by marker, though their detectors differ: {listing(moved)}.")
        for detector in dict.fromkeys(called[~kept[number]]):
            if len(carried := np.unique(number[called == detector])) > 1:
                found = f"different markers in different files: {listing(shown[firsts[carried]])}"
                caution(notes, f"The detector {quote(detector)} has {found}.")
    features, shown, order = called[firsts], shown[firsts], np.argsort(~kept, kind="stable")
    features[order] = make_unique(features[order])[0]
    if filtered.any():
        notes.append(
            f"Kept {filtered.sum():,} feature(s) that only some samples express, with 0 in the "
            f"files that lack them, as after a filter: {listing(shown[filtered], 8)}."
        )
    if lost := sorted(shown[~kept]):
        notes.append(f"Dropped {len(lost):,} feature(s) that some file lacks: {listing(lost, 8)}.")
    if len(missed := shown[notable & ~kept]):
        caution(
            notes,
            f"{len(missed):,} feature(s) that are well expressed in one file were dropped, because "
            f"another lacks them: {listing(missed, 8)}. A type that only they mark goes unseen. "
            "Join files that all have them, or run each file alone too.",
        )
    left_out = dict.fromkeys(sorted(features[~kept]), "not in every file")
    for dataset, own in zip(datasets, numbers, strict=True):
        joined_name = dict(zip(dataset.feature_names, features[own], strict=True))
        left_out |= {joined_name.get(name, name): why for name, why in dataset.left_out.items()}
    about = pd.concat(dataset.feature_annotations for dataset in datasets).groupby(number).first()
    about, X = about.set_axis(features)[kept], _stack(datasets, places[:, kept])
    return replace(
        datasets[0], X=X, feature_names=features[kept], feature_annotations=about, left_out=left_out
    )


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
    ends, parts = np.cumsum([dataset.X.shape[0] for dataset in datasets])[:-1], []
    for name, dataset, sums in zip(names, datasets, np.split(prints, ends), strict=True):
        pairs = list(zip(dataset.sample_names, sums.tolist(), strict=True))
        again = [seen[pair] for pair in pairs if pair in seen and pair[1]]
        if len(again) > max(1, len(pairs) / 2):
            caution(
                notes,
                f"{len(again):,} samples of {quote(name)} are also in {quote(again[0])}, "
                "with the same values. Pass only one of the two.",
            )
        seen |= dict.fromkeys(pairs, name)
        parts.append(f"{name}:" + dataset.sample_names)
    notes.append("Sample names recur in several files, so each now starts with its file's.")
    return make_unique(np.concatenate(parts))[0]


def _stack(datasets: list[Dataset], places: np.ndarray) -> Any:
    """Put the features at `places` of each file below each other. Where that is -1, they are 0."""
    from scipy import sparse

    blocks = []
    for X, own in zip((dataset.X for dataset in datasets), places, strict=True):
        if (own < 0).any():
            stack = np.hstack if isinstance(X, np.ndarray) else partial(sparse.hstack, format="csr")
            X = stack([X, np.zeros((X.shape[0], 1), X.dtype)])
        blocks.append(X if np.array_equal(own, np.arange(X.shape[1])) else X[:, own])
    if not any(map(sparse.issparse, blocks)):
        return np.concatenate(blocks)
    X = sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    X.sort_indices()
    return X


def join(paths: list[Path], loaded: Iterable[Dataset]) -> Dataset:
    """Put the samples of several files together, on the features that they can share."""
    import pandas as pd

    names, datasets, n_bytes = _file_names(paths), [], 0
    for dataset in loaded:
        datasets.append(dataset)
        dense = isinstance(dataset.X, np.ndarray)
        n_bytes += dataset.X.nbytes if dense else dataset.X.data.nbytes + dataset.X.indices.nbytes
        require_memory(2 * n_bytes, f"Joining {len(datasets):,} of the {len(paths):,} files")
    said = Counter(note for dataset in datasets for note in set(dataset.notes))
    each = ((name, note) for name, d in zip(names, datasets, strict=True) for note in d.notes)
    own = [f"{name}: {note}" for name, note in each if said[note] < len(names)]
    notes = [note for note in datasets[0].notes if said[note] == len(names)] + own[:8]
    notes += [f"And {len(own) - 8:,} more notes on single files."] * (len(own) > 8)

    joined, sizes = _joined_features(names, datasets, notes), [d.X.shape[0] for d in datasets]
    notes.append(
        f"Joined {len(names):,} files ({listing(names, 3)}) of {min(sizes):,} to {max(sizes):,} "
        f"samples, on {joined.X.shape[1]:,} features. The annotation 'file' tells them apart."
    )
    if embeddings := sorted({key for dataset in datasets for key in dataset.embeddings}):
        notes.append(
            f"Dropped {listing(embeddings)}: embeddings of different files are not comparable."
        )

    samples = _sample_names(names, datasets, joined.X, notes)
    annotations = pd.concat([dataset.annotations for dataset in datasets])
    annotations.columns = make_unique(["file", *annotations.columns])[0][1:]
    annotations.index = pd.Index(samples, dtype=object)
    annotations.insert(0, "file", np.repeat(as_names(names), sizes))
    kinds = " and ".join(dict.fromkeys(dataset.format for dataset in datasets))
    joined = replace(joined, format=kinds, notes=tuple(notes), embeddings={})
    return replace(joined, sample_names=samples, annotations=annotations)
