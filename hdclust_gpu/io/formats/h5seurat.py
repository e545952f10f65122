"""SeuratDisk's h5Seurat files. HDF5 sees R's matrices turned round, with a row for each cell."""

from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.io.dataset import Contents, Side
from hdclust_gpu.io.formats import choose, usual_type
from hdclust_gpu.io.names import as_names
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.stored import Stored, memory_of, sparse_in


def _column(node: Any) -> np.ndarray:
    if hasattr(node, "keys"):  # A factor, whose codes count from 1.
        codes, levels = node["values"][...], np.array([None, *as_names(node["levels"][...])])
        return levels[np.where((codes > 0) & (codes < len(levels)), codes, 0)]
    values = node[...]
    return values if values.dtype.kind in "biuf" else as_names(values)


def read(file: Any, options: Options) -> Contents:
    notes: list[str] = []
    assays = list(file["assays"])
    usual = usual_type(assays) or as_names(np.ravel(file.attrs.get("active.assay", "")))[0]
    assay = file["assays"][
        choose(assays, options.feature_type, usual, "assay", "feature_type", notes)
    ]
    home = assay.get("layers", assay)
    layers = [name for name in ("counts", "data", "scale.data") if name in home]
    layer = choose(layers, options.layer, next(iter(layers), None), "matrix", "layer", notes)
    names = assay["scaled.features" if layer == "scale.data" else "features"]
    table, reductions = file.get("meta.data", {}), file.get("reductions", {})
    parts = (names, file["cell.names"], table, reductions)
    require_memory(sum(map(memory_of, parts)), "Its names, annotations and embeddings")
    genes, cells = as_names(names[...]), Side(as_names(file["cell.names"][...]))
    if hasattr(table, "dtype"):
        table = {name: table[name] for name in table.dtype.names}
    cells.annotations = {name: _column(table[name]) for name in table if name != "_index"}
    if hasattr(node := home[layer], "dtype"):
        values = Stored(node).T
    else:
        values = sparse_in(node, (len(genes), len(file["cell.names"])))
    contents = Contents(values, "h5seurat", "columns", Side(genes), cells, notes)
    contents.embeddings = {name: reductions[name]["cell.embeddings"][...].T for name in reductions}
    return contents
