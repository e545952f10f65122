"""Tell a file's format from its contents. Names mislead: "x.xls" is often tab-separated text."""

import re
import zipfile
from pathlib import Path

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.source import first_bytes, zip_members

_AS_CSV = "Save the table as CSV"
_READERS = {
    rb"\x93NUMPY": "npy",
    rb"\x89HDF\r\n": "hdf5",
    rb"FCS\d\.\d ": "fcs",
    rb"PAR1\x15": "arrow",
    rb"ARROW1\0": "arrow",
    rb"(?i)\s*%%?MatrixMarket": "matrix_market",
    rb'\s*"?#1\.[23]"?[\s,;]*[\r\n]': "gct",
    rb'(?i)\s*"?!(series|sample)_': "geo",
    rb"\s*(\d+[ \t]+\d+[ \t]+1\s*[\r\n]\s*#|#numeric\s)": "cls",
}
_REFUSED = {
    rb"\x80[\x02-\x05]": "It is a Python pickle, which is never opened because it can run code. "
    f"{_AS_CSV} (DataFrame.to_csv), npy or h5ad.",
    rb"\xd0\xcf\x11\xe0": f"It is an old or password-protected Excel file. {_AS_CSV} or xlsx.",
    rb"RD[XAB]\d\n|[XAB]\n\0\0\0": f"It is an R data file. {_AS_CSV} (write.csv) or h5ad.",
    rb"MATLAB \d": f"It is a MATLAB file. {_AS_CSV} (writematrix).",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar": "It is a tar, zstd, 7z or rar "
    "archive. Unpack it and pass the file or folder inside.",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": f"It is a document or picture. {_AS_CSV}.",
    rb"(?i)\s*<(!doctype|html|\?xml)": "It is a web page or XML, as a failed download leaves "
    f"behind. Download it again, or s{_AS_CSV[1:]}.",
    rb'\s*(\{\s*"|\[\s*[\[{])': f"It is JSON. {_AS_CSV} (DataFrame.to_csv).",
    rb"version https://git-lfs": "It is a Git LFS pointer. Fetch the data with: git lfs pull",
    rb"\^(DATABASE|SERIES|DATASET)": "It is a GEO SOFT file. Use the series matrix file instead.",
}
_BINARY_SUFFIXES = {".npy", ".npz", ".h5", ".h5ad", ".hdf5", ".fcs", ".xlsx", ".parquet"}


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
        marks = ("zarr.json", ".zarray", ".zgroup")
        return "zarr_store" if any((path / mark).exists() for mark in marks) else "tenx", False
    if path.exists() and not path.is_file():
        raise InputError("It is a pipe or a device. Save its contents to a file first.")
    if reader := _zip_reader(path):
        return reader, False
    start, packed = first_bytes(path)
    if not start:
        raise InputError("It is empty.")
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
