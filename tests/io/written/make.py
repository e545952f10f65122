"""Writes this folder's h5mu, BIOM and MATLAB 7.3 files, with the same values as make.R.

Run it here, after: pip install mudata biom-format hdf5storage
"""

import lzma
from pathlib import Path

import anndata
import biom
import h5py
import hdf5storage
import mudata
import numpy as np
import pandas as pd

X = np.arange(1.0, 49).reshape(6, 8)
cells, genes = [f"c{n}" for n in range(6)], [f"g{n}" for n in range(8)]
kinds = ["a", "a", "b", "b", "c", ""]

rna = anndata.AnnData(pd.DataFrame(X, cells, genes))
both = mudata.MuData({"prot": anndata.AnnData(pd.DataFrame(-X, cells, [*"stuvwxyz"])), "rna": rna})
both.obs["kind"] = pd.Categorical([kind or None for kind in kinds])
both.write("modalities.h5mu")

lineages = [
    {"taxonomy": ["k__Bacteria", "g__" + letter][: 1 + n % 2]}
    for n, letter in enumerate("ABCDEFGH")
]
table = biom.Table(X.T, genes, cells, lineages, [{"kind": kind, "pH": 7.5} for kind in kinds])
Path("version_1.biom").write_text(table.to_json("make.py"))
with h5py.File("version_2.biom", "w") as file:
    table.to_hdf5(file, "make.py")

nest = {"depth": 1.0}
for _ in range(7):
    nest = {"inner": nest}
parts = np.empty(2, object)
parts[:] = "a title", X.T
variables = {"parts": parts, "settings": nest, "geneList": np.array(genes, object)}
variables["sample_names"] = np.array(cells, object)
hdf5storage.savemat("cells.mat", variables, store_python_metadata=False)

for path in map(Path, ("modalities.h5mu", "version_2.biom", "cells.mat")):
    path.with_name(f"{path.name}.xz").write_bytes(lzma.compress(path.read_bytes()))
    path.unlink()
