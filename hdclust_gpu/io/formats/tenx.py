"""10x Genomics: a folder with a Matrix Market file and its names, or one HDF5 file."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents, Side
from hdclust_gpu.io.files import PACKED, Unpacked, reading, text_blocks
from hdclust_gpu.io.formats import select_features
from hdclust_gpu.io.formats.matrix_market import read_values
from hdclust_gpu.io.names import BYTES_PER_NAME, as_names, listing, quote
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.stored import memory_of, sparse_in
from hdclust_gpu.io.table.cells import Dialect, cell_blocks

_MATRIX = re.compile(rf"(?!\._).*\.mtx{PACKED}", re.IGNORECASE)
_PARTS = {"data", "indices", "indptr", "shape", "barcodes"}


def name_files(matrix: Path) -> tuple[Path | None, Path | None]:
    """Return the files of features and of barcodes that share a matrix file's prefix."""
    stem = re.sub(rf"(?i)\.mtx{PACKED}$", "", matrix.name)
    before, _, after = stem.rpartition("matrix") if "matrix" in stem else (stem, "", "")
    files = sorted(matrix.parent.iterdir())
    alone = sum(bool(_MATRIX.fullmatch(file.name)) for file in files) == 1
    prefixes = [rf"{re.escape(before.rstrip('._-'))}[._-]?", *[r"(?!\._).*"] * alone]

    def find(kind: str) -> Path | None:
        for prefix in prefixes:
            name = rf"(?i){prefix}{kind}({re.escape(after)})?\.(tsv|txt|csv){PACKED}"
            if found := [file for file in files if re.fullmatch(name, file.name)]:
                return found[0]
        return None

    return find("features") or find("genes"), find("barcodes")


def _read_names(path: Path, count: int) -> list[np.ndarray]:
    """Return the first three columns of a file of names, which should have `count` lines."""
    columns: list[list[str]] = []
    with reading(path), Unpacked(path) as source:
        dialect = Dialect("," if ".csv" in path.suffixes else "\t")
        for cells in cell_blocks(text_blocks(source), dialect):
            columns = columns or [[] for _ in range(min(3, cells.filled.max()))]
            if (short := cells.count < len(columns)).any():
                row = int(np.argmax(short))
                raise InputError(
                    f"Line {cells.lines[row]:,} ({quote(cells.line_text(row))}) has fewer than "
                    f"the {len(columns)} columns of the others."
                )
            for place, column in enumerate(columns):
                column += cells.texts(cells.first + place)
            source.afford(len(columns) * len(columns[0]) * BYTES_PER_NAME + source.n_read)
    if not columns:
        raise InputError(f"{quote(path.name)} is empty.")
    heading = r"(?i)x|v1|0|(gene|feature|cell|barcode)s?[ _.]?(ids?|names?|barcodes?)?|id"
    skip = len(columns[0]) == count + 1 and bool(re.fullmatch(heading, columns[0][0]))
    return [as_names(column[skip:]) for column in columns]


def _contents(values: Any, features: Side, cells: Side, kind: str, options: Options) -> Contents:
    contents = Contents(values, kind, "columns", features, cells)
    return select_features(contents, features.annotations.get("feature_type"), options)


def _read_trio(matrix: Path, options: Options) -> Contents:
    feature_file, barcode_file = name_files(matrix)
    if feature_file is None or barcode_file is None:
        absent = "barcodes.tsv" if feature_file else "features.tsv or genes.tsv"
        raise InputError(
            f"There is no {absent} beside {quote(matrix.name)}. Add it, or pass the mtx file "
            "itself to read it without names."
        )
    with reading(matrix):
        values = read_values(matrix)
    ids, *others = _read_names(feature_file, values.shape[0])
    barcodes = _read_names(barcode_file, values.shape[1])[0]
    turned = values.shape != (len(ids), len(barcodes))
    if turned and values.shape != (len(barcodes), len(ids)):
        raise InputError(
            f"{quote(matrix.name)} is {values.shape[0]:,} x {values.shape[1]:,}, but "
            f"{quote(feature_file.name)} has {len(ids):,} lines and {quote(barcode_file.name)} "
            f"has {len(barcodes):,}. They do not belong together, or one is cut short."
        )
    features = Side(ids, dict(zip(("symbol", "feature_type"), others, strict=False)))
    if len(others) == 2 and all(re.fullmatch(r"\d+", kind) for kind in others[1][:100]):
        # Files of peaks hold a chromosome, a start and an end.
        features = Side(ids + ":" + others[0] + "-" + others[1])
    contents = _contents(values.T if turned else values, features, Side(barcodes), "10x", options)
    if turned:
        contents.notes.append("The matrix has its cells in rows, as the numbers of names show.")
    return contents


def matrix_files(folder: Path) -> list[Path]:
    return [file for file in sorted(folder.iterdir()) if _MATRIX.fullmatch(file.name)]


def read(folder: Path, options: Options) -> Contents:
    if folder.is_file():
        return _read_trio(folder, options)
    matrices = matrix_files(folder)
    # Cell Ranger 2 has a folder for each genome.
    matrices = matrices or sorted(folder.glob("*/matrix.mtx*"))
    genomes = [file for file in matrices if file.parent.name == options.genome]
    if genomes:
        matrices, options = genomes, replace(options, genome=None)
    if len({re.sub(rf"{PACKED}$", "", str(file), count=1) for file in matrices}) > 1:
        found = listing(file.relative_to(folder) for file in matrices)
        raise InputError(f"The folder holds several matrices: {found}. Pass the one that you want.")
    if not matrices:
        raise InputError(
            "It is a folder, but neither a 10x folder (no matrix.mtx) nor a Zarr store, and no "
            "file in it is named as a data file is. Pass the file or files that hold the values."
        )
    return _read_trio(matrices[0], options)


def matrix_groups(file: Any) -> list[str]:
    """Return the groups that hold a 10x matrix."""
    return [name for name in file if hasattr(file[name], "keys") and set(file[name]) >= _PARTS]


def read_hdf5(file: Any, options: Options) -> Contents:
    groups = matrix_groups(file)
    if groups != ["matrix"]:
        if options.genome not in groups and (options.genome or len(groups) > 1):
            raise InputError(
                f"It has the genomes {listing(groups)}: choose with {option('genome')}."
            )
        groups, options = [options.genome or groups[0]], replace(options, genome=None)
    group = file[groups[0]]
    require_memory(2 * memory_of(group), "Its matrix")
    if "features" in group:
        paths = {"symbol": "name", "feature_type": "feature_type", "genome": "genome"}
        names, ids = group["features"], "id"
    else:
        paths, names, ids = {"symbol": "gene_names"}, group, "genes"
    features = Side(
        as_names(names[ids][...]),
        {key: as_names(names[path][...]) for key, path in paths.items() if path in names},
    )
    cells, shape = Side(as_names(group["barcodes"][...])), tuple(group["shape"][...].tolist())
    if shape != (counted := (names[ids].size, group["barcodes"].size)):
        raise InputError(f"It claims the shape {shape}, but its names number {counted}.")
    return _contents(sparse_in(group, shape), features, cells, "10x-hdf5", options)
