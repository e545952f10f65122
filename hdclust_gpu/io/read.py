"""`read_matrix`: tell a file's format from its contents, open it, then load its values."""

import importlib
import os
import re
import tempfile
import zipfile
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from hdclust_gpu.backend.resources import limit_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents, Dataset, assemble
from hdclust_gpu.io.files import Unpacked, as_path, first_bytes, hdf5_offset, reading, zip_members
from hdclust_gpu.io.formats import tenx, zarr
from hdclust_gpu.io.join import join, members
from hdclust_gpu.io.options import Options, refuse_options
from hdclust_gpu.io.stored import Stored

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_FRAME_OPTIONS = {"columns", "keep", "channels"}
_TABLE_OPTIONS = {*_FRAME_OPTIONS, "decimal", "header", "row_names", "skip_lines"}
_TENX_OPTIONS = {"genome", "feature_type"}
# The options that each reader heeds, besides samples, exclude and annotation_columns.
_HEEDED = {
    "table": {*_TABLE_OPTIONS, "separator", "encoding"},
    "excel": {*_TABLE_OPTIONS, "sheet"},
    "gct": {"encoding", "decimal"},
    "geo": {"encoding", "decimal"},
    "npz": {"layer"},
    "hdf5": {"layer", *_TENX_OPTIONS},
    "zarr": {"layer", *_TENX_OPTIONS},
    "tenx": _TENX_OPTIONS,
    "matrix_market": _TENX_OPTIONS,
    "fcs": {"channels", "compensate", "keep"},
    "parquet": _FRAME_OPTIONS,
    "rds": {*_FRAME_OPTIONS, "layer", "feature_type"},
    "matlab": {"layer"},
}
_NEED_A_PLAIN_FILE = ("npy", "hdf5", "fcs", "parquet", "matlab")
_AS_CSV = "Save the table as CSV"
_READERS = {
    rb"\x93NUMPY": "npy",
    rb"MuData \(": "hdf5",
    rb"FCS\d\.\d ": "fcs",
    rb"RD[XAB]\d\r?\n|X\n\0\0\0|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\s+(131840|197888)": "rds",
    rb"MATLAB \d\.\d MAT-file": "matlab",
    rb'\s*\{\s*"(id|format|type|generated_by|date|comment|rows|columns|shape|data|matrix_)': "biom",
    rb"PAR1\x15": "parquet",
    rb"ARROW1\0": "parquet",
    rb"(?i)\s*%%?MatrixMarket": "matrix_market",
    rb'\s*"?#1\.[23]"?[\s,;]*[\r\n]': "gct",
    rb'(?i)\s*"?!(series|sample)_': "geo",
    rb"\s*(\d+[ \t]+\d+[ \t]+1\s*[\r\n]\s*#|#numeric\s)": "cls",
}
_REFUSED = {
    rb"\x80[\x02-\x05]": "It is a Python pickle, which is never opened because it can run code. "
    f"{_AS_CSV} (DataFrame.to_csv), npy or h5ad.",
    rb"\xd0\xcf\x11\xe0": f"It is an old or password-protected Excel file. {_AS_CSV} or xlsx.",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar": "It is a tar, zstd, 7z or rar "
    "archive. Unpack it and pass the file or folder inside.",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": f"It is a document or picture. {_AS_CSV}.",
    rb"(?i)\s*<(!doctype|html|\?xml)": "It is a web page or XML, as a failed download leaves "
    f"behind. Download it again, or s{_AS_CSV[1:]}.",
    rb'\s*((//|#).*\n\s*)?(\{\s*"|\[\s*[\[{])': f"It is JSON. {_AS_CSV} (DataFrame.to_csv).",
    rb"version https://git-lfs": "It is a Git LFS pointer. Fetch the data with: git lfs pull",
    rb"\^(DATABASE|SERIES|DATASET)": "It is a GEO SOFT file. Use the series matrix file instead.",
}
_BINARY_SUFFIXES = {".npy", ".npz", ".h5", ".h5ad", ".hdf5", ".fcs", ".xlsx", ".parquet"}
_BINARY_SUFFIXES |= {".h5mu", ".rds", ".rda", ".rdata"}


def _read_contents(path: Path, options: Options) -> Contents:
    reader, packed = detect(path)
    if reader == "cls":
        raise InputError("It holds classes and no values. Pass the GCT file, and this as --labels.")
    refuse_options(options, *sorted(set().union(*_HEEDED.values()) - _HEEDED.get(reader, set())))
    if reader == "matrix_market" and all(tenx.name_files(path)):
        reader = "tenx"
    module = {"table": "table", "npz": "formats.npy"}.get(reader, f"formats.{reader}")
    read = importlib.import_module(f"hdclust_gpu.io.{module}").read
    if not (packed and reader in _NEED_A_PLAIN_FILE):
        return read(path, options)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        plain = Path(folder) / "unpacked"
        with Unpacked(path) as source, plain.open("wb") as file:
            while block := source.read():
                source.afford(file.tell() + file.write(block))
        contents = read(plain, options)
        if isinstance(contents.values, Stored):
            contents.values = contents.values.load()
        contents.embeddings = {key: np.asarray(e) for key, e in contents.embeddings.items()}
        return contents


def _open_one(path: Path, options: Options) -> Dataset:
    with reading(path):
        return assemble(_read_contents(path, options), options)


def open_matrix(path: Paths, options: Options, sheets: Sequence[Path] = ()) -> Dataset:
    """Read shape, names and annotations. X is a `Stored` if there is one file and it allows it.

    `sheets` hold labels, and are passed over where a folder or a wildcard has brought them in.
    """
    given = [as_path(one) for one in (path if isinstance(path, list | tuple) else [path])]
    if not given:
        raise InputError("The list of files is empty.")
    notes: list[str] = []
    files = [file for one in given for file in members(one, options, notes)]
    apart = {sheet.resolve() for sheet in sheets}
    files = [file for file in files if file.resolve() not in apart] or files
    if len(files) == 1:
        dataset = _open_one(files[0], options)
    else:
        # The joining adds this annotation, so no file needs to have it.
        named = [name for name in options.annotation_columns if name != "file"]
        each = replace(options, annotation_columns=named)
        dataset = join(files, (load(_open_one(file, each), file) for file in files))
    return replace(dataset, notes=(*notes, *dataset.notes))


def load(dataset: Dataset, path: Paths = "the matrix") -> Dataset:
    """Bring the values of an opened dataset into memory, with NaN in place of infinities."""
    with reading(as_path(path[0] if isinstance(path, list | tuple) else path)):
        X = dataset.X.load() if isinstance(dataset.X, Stored) else dataset.X
        if not X.dtype.isnative or X.dtype == np.float16:
            X = X.astype(np.promote_types(X.dtype.newbyteorder("="), np.float32))
        values, notes = X if isinstance(X, np.ndarray) else X.data, dataset.notes
        with np.errstate(all="ignore"):  # The sum spares a mask as long as the values.
            suspect = values.dtype.kind == "f" and not np.isfinite(values.sum())
        if suspect and (infinite := np.isinf(values)).any():
            values[infinite] = np.nan
            notes += (f"{np.count_nonzero(infinite):,} infinite value(s) count as missing.",)
        return replace(dataset, X=X, notes=notes)


def read_matrix(
    path: Paths,
    samples: str = "auto",
    *,
    exclude: Sequence[str] = (),
    annotation_columns: Sequence[str] = (),
    layer: str | None = None,
    channels: Sequence[str] | None = None,
    compensate: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    row_names: bool | None = None,
    skip_lines: int | None = None,
    genome: str | None = None,
    feature_type: str | None = None,
    columns: str | None = None,
    keep: Sequence[str] | None = None,
    max_memory: str | int | None = None,
) -> Dataset:
    """Read a matrix of samples x features, with its names, annotations and embeddings.

    The format is told from the contents: a table (text, xlsx, Parquet, Feather), 10x, h5ad, h5mu,
    Loom, R's rds and rda (also Seurat, Bioconductor and phyloseq), h5Seurat, MATLAB, npy, npz,
    Matrix Market, HDF5, Zarr, BIOM, mothur, GCT, GCTX, a GEO series matrix, or FCS. Most files need
    no option. One that is ambiguous raises an error that names the option.

    Parameters
    ----------
    path : str, path, or list of them
        A file, which may be gzip, bz2, xz or a zip of one file. Several files, or a folder of
        them, are joined on their common features, and the annotation ``file`` tells them apart.
    samples : {"auto", "rows", "columns"}, default="auto"
        Where the file has its samples. "auto" follows the format or the names.
    exclude, annotation_columns : sequence of str
        Columns or features that are not to be clustered. A table's become annotations. In other
        formats they are listed in ``left_out``, and `annotation_columns` are also copied to the
        annotations. `exclude` also takes patterns, as in `discover`.
    layer : str, optional
        The matrix to take where a file has several: a layer or "raw" of an AnnData, a layer of a
        Seurat object or an assay of a SingleCellExperiment (by default the counts), or the name of
        an array or an R object.
    channels : sequence of str, optional
        The cytometry channels to return, by detector or marker. By default all are returned.
    compensate : bool, optional
        Whether to apply an FCS file's spillover matrix. By default it is applied unless the
        values look compensated or transformed already.
    sheet : str or int, optional
        The sheet of a workbook, by name or by number from 1.
    encoding, separator, decimal : str, optional
        How a table is written, where that is not detected.
    header, row_names : bool, optional
        Whether a table's first row, and its first column, hold names.
    skip_lines : int, optional
        The number of lines above a table.
    genome : str, optional
        The genome to take from a 10x matrix or an AnnData.
    feature_type : str, optional
        The type of feature (10x, AnnData; "all" takes all), modality (MuData), assay (Seurat) or
        experiment (SingleCellExperiment, MultiAssayExperiment). By default, gene expression.
    columns : str, optional
        Take only a table's columns whose heading holds this text, or else matches it as wildcards
        or as a regular expression, such as ``"LFQ intensity"``. The others become annotations.
    keep : sequence of str, optional
        Columns or channels to cluster although they look like a clock, a position or the like.
    max_memory : str or int, optional
        The most memory to use, such as "8GB". By default, what the machine has.

    Returns
    -------
    Dataset
        With ``X``, ``sample_names``, ``feature_names``, ``annotations`` and the reader's ``notes``.

    Raises
    ------
    InputError
        If a file is absent, damaged, ambiguous or too large, or if files do not fit together.

    See Also
    --------
    Dataset : What is returned.
    discover : Finds the clusters in it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import hdclust_gpu as hd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.csv").write_text("gene,s1,s2\\nCD4,5,0\\nCD19,1,7\\n")
    ...     _ = pathlib.Path(folder, "b.csv").write_text("gene,s3,s4\\nCD19,9,8\\nCD4,0,2\\n")
    ...     data = hd.read_matrix(folder)
    >>> data
    <Dataset: 4 samples x 2 features, from table>
    >>> data.annotations["file"].tolist()
    ['a.csv', 'a.csv', 'b.csv', 'b.csv']
    """
    given = locals()
    options = Options(**{option.name: given[option.name] for option in fields(Options)})
    with limit_memory(max_memory):
        dataset = load(open_matrix(path, options), path)
        embeddings = {key: np.asarray(values) for key, values in dataset.embeddings.items()}
        return replace(dataset, embeddings=embeddings)


def _zip_reader(path: Path) -> str | None:
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return None
    with zipfile.ZipFile(path) as archive:
        members = zip_members(archive)
    if "xl/workbook.xml" in members:
        return "excel"
    if "content.xml" in members or "xl/workbook.bin" in members:
        raise InputError(f"It is an ods or xlsb workbook. {_AS_CSV} or xlsx.")
    return "npz" if members and all(name.endswith(".npy") for name in members) else None


def detect(path: Path) -> tuple[str, bool]:
    """Return the module that reads `path`, and whether the file is compressed."""
    if path.is_dir():
        return "zarr" if zarr.is_store(path) else "tenx", False
    if path.exists() and not path.is_file():
        raise InputError("It is a pipe or a device. Save its contents to a file first.")
    if reader := _zip_reader(path):
        return reader, False
    start, packed = first_bytes(path)
    if not start:
        raise InputError("It is empty.")
    if not start.startswith(b"MATLAB") and hdf5_offset(path) is not None:
        return "hdf5", packed
    for pattern, reader in _READERS.items():
        if re.match(pattern, start):
            return reader, packed
    for pattern, message in _REFUSED.items():
        if re.match(pattern, start):
            raise InputError(message)
    suffix = Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name.lower())).suffix
    if suffix == ".cls":
        return "cls", packed
    if suffix in (".gct", ".mtx"):
        return "gct" if suffix == ".gct" else "matrix_market", packed
    if suffix in _BINARY_SUFFIXES and (len(start) < 16 or not re.search(rb"[,;\t].*[\r\n]", start)):
        raise InputError(f"It does not start as a {suffix} file does: it is damaged or misnamed.")
    return "table", packed
