"""Seurat objects, of version 3 and later."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents, Side
from hdclust_gpu.io.formats import choose, r_tables, usual_type
from hdclust_gpu.io.formats.r_objects import RObject
from hdclust_gpu.io.formats.r_tables import SAVE
from hdclust_gpu.io.names import as_names, listing
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.stored import checked_sparse

# Cell Ranger's other types of feature, which Seurat puts into the names of layers.
_OTHER_TYPE = re.compile(r"(?i)(Antibody|Antigen|CRISPR Guide|Multiplexing) Capture|Peaks|Custom")


class _Layer(NamedTuple):
    name: str
    matrix: RObject
    genes: Any
    cells: Any


def _each_cell_once(layers: list[_Layer]) -> list[_Layer]:
    """Return layers that hold all the cells of these, each once; none if there are no such.

    The samples' layers are smaller than one that was added beside them. Of layers with the same
    cells, the one with the most features is taken.
    """
    everyone = {cell for layer in layers for cell in layer.cells}
    for direction in (1, -1):
        chosen, seen = set(), set[str]()
        for layer in sorted(layers, key=lambda one: (direction * len(one.cells), -len(one.genes))):
            if seen.isdisjoint(layer.cells):
                chosen.add(layer.name)
                seen.update(layer.cells)
        if seen == everyone:
            return [layer for layer in layers if layer.name in chosen]
    return []


def _matrices(assay: RObject) -> dict[str, list[_Layer]]:
    """Return each matrix as its parts. Seurat 5 splits by sample, and by type of feature."""
    if not assay["layers"]:
        slots = {name: assay[name] for name in ("counts", "data", "scale.data")}
        return {k: [_Layer(k, m, *m.dimnames)] for k, m in slots.items() if m and 0 not in m.shape}

    def members(side: str) -> dict[str, np.ndarray]:
        names = assay[side].dimnames[0]
        assert names is not None
        return {layer: names[present == 1] for layer, present in r_tables.columns(assay[side])}

    genes, cells = members("features"), members("cells")
    found = {k: [_Layer(k, m, genes[k], cells[k])] for k, m in assay["layers"].items.items()}
    families: dict[str, list[_Layer]] = {}
    for name, parts in found.items():
        stem, *suffixes = name.split(".")
        if suffixes and stem in ("counts", "data"):
            family = ".".join([stem, *filter(_OTHER_TYPE.fullmatch, suffixes)])
            families.setdefault(family, []).extend(parts)
    joined = {name: parts for name in families if (parts := _each_cell_once(families[name]))}
    return joined | {k: parts for k, parts in found.items() if "." not in k or k not in joined}


def _side_by_side(parts: list[_Layer]) -> tuple[Any, np.ndarray, np.ndarray]:
    """Join layers as Seurat does: a gene that a layer lacks is 0 in its cells."""
    if len(parts) == 1:
        return r_tables.matrix_values(parts[0].matrix), parts[0].genes, parts[0].cells
    genes, blocks = pd.Index(np.concatenate([part.genes for part in parts])).unique(), []
    for part in parts:
        block = sparse.csc_array(r_tables.matrix_values(part.matrix))
        rows = genes.get_indexer(part.genes).astype(np.int32)[block.indices]
        shape = len(genes), block.shape[1]
        blocks.append(sparse.csc_array((block.data, rows, block.indptr), shape))
    cells = np.concatenate([part.cells for part in parts])
    return checked_sparse(sparse.hstack(blocks, format="csc")), as_names(genes), cells


def read(seurat: RObject, options: Options, notes: list[str]) -> Contents:
    assays, asked, layer = seurat["assays"].items, options.feature_type, options.layer
    if asked and asked not in assays and _OTHER_TYPE.fullmatch(asked):
        asked, layer = None, f"{layer or 'counts'}.{asked}"
    usual = usual_type(assays) or "".join(seurat["active.assay"].texts)
    assay = assays[choose(assays, asked, usual, "assay", "feature_type", notes)]
    matrices = _matrices(assay)
    usual = "counts" if "counts" in matrices else "data"
    parts = matrices[name := choose(matrices, layer, usual, "matrix", "layer", notes)]
    if [part.name for part in parts] != [name]:
        notes.append(f"It is made of the layers {listing(part.name for part in parts)}.")
    values, genes, cells = _side_by_side(parts)
    known = pd.Index(seurat["meta.data"]["row.names"].texts)
    places = known.get_indexer(cells)
    if (places < 0).any():
        raise InputError(f"Its meta.data lacks the cells {listing(cells[places < 0])}. {SAVE}")
    order = np.argsort(places)
    if (np.diff(places) < 0).any():
        values, cells = checked_sparse(sparse.csc_array(values)[:, order]), cells[order]
    samples, features = Side(cells), Side(genes)
    r_tables.describe(samples, len(cells), seurat["meta.data"], notes, cells)
    identities = r_tables.vector(seurat["active.ident"])
    if identities is not None and len(identities) == len(known):
        samples.annotate("ident", identities[places[order]])
    about = Side((assay["features"] or assay["data"]).dimnames[0])
    if about.names is not None and set(genes) <= set(about.names):
        table = assay["meta.features"] or assay["meta.data"]
        r_tables.describe(about, len(about.names), table, notes)
        features = about.take(pd.Index(about.names).get_indexer(genes))
    contents = Contents(values, "seurat", "columns", features, samples, notes)
    reductions = {key: one["cell.embeddings"] for key, one in seurat["reductions"].items.items()}
    for name, embedding in r_tables.embeddings(reductions).items():
        rows = pd.Index(reductions[name]["dimnames"].parts[0].texts).get_indexer(cells)
        if (rows >= 0).all():
            contents.embeddings[name] = embedding[rows]
    return contents
