"""Small files of each format, all holding `COUNTS`."""

import gzip

import anndata
import h5py
import numpy as np
import pandas as pd
import scipy.io
import zarr
from scipy import sparse

COUNTS = np.random.default_rng(0).poisson(1.5, (6, 4)).astype(np.float64)
CELLS, GENES = [f"c{i}" for i in range(6)], [f"g{i}" for i in range(4)]
FRAME = pd.DataFrame(COUNTS, CELLS, GENES)
TYPES = ["Gene Expression"] * 4


def dense(X):
    return X.toarray() if sparse.issparse(X) else X


def annotated(X=COUNTS):
    obs = pd.DataFrame({"kind": pd.Categorical([*"aabbc", None])}, CELLS)
    return anndata.AnnData(X, obs, pd.DataFrame({"gene_symbols": list("ABCD")}, GENES))


def write_fcs(path, events, names, keywords=(), dtype="<f4", header_offsets=None):
    """Write FCS 3.1 from the standard's layout."""
    data, dtype = np.asarray(events).astype(dtype).tobytes(), np.dtype(dtype)
    start, stop = 2000, 2000 + len(data) - 1
    text = {"$BEGINDATA": start, "$ENDDATA": stop, "$MODE": "L", "$NEXTDATA": 0}
    text |= {"$TOT": len(events), "$PAR": len(names)}
    text["$BYTEORD"] = "4,3,2,1" if dtype.byteorder == ">" else "1,2,3,4"
    text["$DATATYPE"] = "I" if dtype.kind == "u" else "F" if dtype.itemsize == 4 else "D"
    for n, name in enumerate(names, start=1):
        text |= {f"$P{n}N": name, f"$P{n}B": 8 * dtype.itemsize, f"$P{n}E": "0,0", f"$P{n}R": 1024}
    pairs = (text | dict(keywords)).items()
    segment = ("/" + "".join(f"{k}/{str(v).replace('/', '//')}/" for k, v in pairs)).encode()
    offsets = (58, 57 + len(segment), *(header_offsets or (start, stop)), 0, 0)
    header = b"FCS3.1    " + b"".join(b"%8d" % offset for offset in offsets)
    path.write_bytes((header + segment).ljust(start) + data)
    return path


def write_tenx(folder, prefix="", types=TYPES):
    folder.mkdir(exist_ok=True)
    scipy.io.mmwrite(folder / f"{prefix}matrix.mtx", sparse.coo_array(COUNTS.T))
    features = "".join(f"{gene}\tSAME\t{kind}\n" for gene, kind in zip(GENES, types, strict=True))
    (folder / f"{prefix}features.tsv.gz").write_bytes(gzip.compress(features.encode()))
    (folder / f"{prefix}barcodes.tsv").write_text("\n".join(CELLS))
    return folder


def write_tenx_hdf5(path, groups=("matrix",), types=TYPES):
    matrix = sparse.csc_array(COUNTS.T)
    with h5py.File(path, "w") as file:
        for name in groups:
            parts = {part: getattr(matrix, part) for part in ("data", "indices", "indptr", "shape")}
            texts = {"genes": GENES, "gene_names": list("ABCD")}
            if name == "matrix":
                texts = {"features/id": GENES, "features/name": list("ABCD")}
                texts |= {
                    "features/feature_type": types,
                    "features/genome": ["hg", "hg", "mm", "mm"],
                }
            parts |= {key: np.array(v, "S") for key, v in (texts | {"barcodes": CELLS}).items()}
            for key, values in parts.items():
                file[f"{name}/{key}"] = values
    return path


def _write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for key, values in arrays.items():
            file[key] = values


def _gene_rows(filler=""):
    return "".join(f"{g}\t{filler}" + "\t".join(map(str, FRAME[g])) + "\n" for g in GENES)


GCT = "#1.2\n4\t6\nName\tDescription\t" + "\t".join(CELLS) + "\n" + _gene_rows("na\t")
GEO = (
    '!Series_title\t"A study"\n!series_matrix_table_begin\n"ID_REF"\t'
    + "\t".join(f'"{cell}"' for cell in CELLS)
    + f"\n{_gene_rows()}!series_matrix_table_end\n"
)
LOOM = {"matrix": COUNTS.T, "row_attrs/Gene": GENES, "col_attrs/CellID": CELLS}

WRITERS = {
    "table.csv.gz": FRAME.to_csv,
    "table.csv.bz2": FRAME.to_csv,
    "table.csv.xz": FRAME.to_csv,
    "table.csv.zip": FRAME.to_csv,
    "book.xlsx": FRAME.to_excel,
    "array.npy": lambda path: np.save(path, np.asfortranarray(COUNTS.astype(">f4"))),
    "arrays.npz": lambda path: np.savez_compressed(path, X=COUNTS, samples=CELLS, genes=GENES),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(COUNTS)),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, sparse.coo_array(COUNTS)),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, COUNTS),
    "tenx": write_tenx,
    "tenx.h5": write_tenx_hdf5,
    "old.h5": lambda path: write_tenx_hdf5(path, ["hg19"]),
    "plain.h5": lambda path: _write_hdf5(path, {"group/values": COUNTS}),
    "cells.loom": lambda path: _write_hdf5(path, LOOM),
    "dense.h5ad": lambda path: annotated().write_h5ad(path),
    "csr.h5ad": lambda path: annotated(sparse.csr_matrix(COUNTS)).write_h5ad(path),
    "csc.h5ad": lambda path: annotated(sparse.csc_matrix(COUNTS)).write_h5ad(path),
    "array.zarr": lambda path: zarr.save_array(str(path), COUNTS),
    "cells.zarr": lambda path: annotated(sparse.csr_matrix(COUNTS)).write_zarr(path),
    "table.gct": lambda path: path.write_text(GCT),
    "series_matrix.txt": lambda path: path.write_text(GEO),
    "events.fcs": lambda path: write_fcs(path, COUNTS, GENES),
}
