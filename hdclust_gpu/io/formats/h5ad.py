"""AnnData and MuData, in HDF5 or Zarr: one matrix, its two tables, and the embeddings."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.io.dataset import Contents, Side
from hdclust_gpu.io.files import need
from hdclust_gpu.io.formats import choose, select_features, usual_type
from hdclust_gpu.io.names import as_names
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.stored import Stored, memory_of

_LARGE_EMBEDDING = 2**26


def is_anndata(root: Any) -> bool:
    declared = root.attrs.get("encoding-type") == "anndata"
    return declared or _is_mudata(root) or ("obs" in root and "var" in root)


def _is_mudata(root: Any) -> bool:
    return "mod" in root and "obs" in root


def _matrices(root: Any) -> dict[str, tuple[str, str]]:
    """Return, for each choice of `layer`, the paths of its values and of its features."""
    found = {"X": ("X", "var"), "raw": ("raw/X", "raw/var")}
    if "raw.X" in root:
        found["raw"] = ("raw.X", "raw.var")
    elif "raw" not in root or hasattr(root["raw"], "dtype"):
        del found["raw"]
    found = {name: paths for name, paths in found.items() if paths[0] in root}
    for name in sorted(root["layers"].keys()) if "layers" in root else ():
        found[f"layers/{name}" if name in found else name] = (f"layers/{name}", "var")
    return found


def _side(root: Any, path: str, elements: Any) -> Side:
    import pandas as pd

    require_memory(memory_of(root[path]), "Its table of names and annotations")
    frame = elements.read_elem(root[path])
    if not isinstance(frame, pd.DataFrame):
        # Before version 0.7 the tables were record arrays, with the names first, and a column of
        # categories held only their codes.
        frame = pd.DataFrame(frame)
        frame = frame.set_index(frame.columns[0])
        for name in frame.columns:
            if frame[name].dtype.kind in "iu" and f"uns/{name}_categories" in root:
                categories = as_names(np.atleast_1d(root[f"uns/{name}_categories"][()]))
                frame[name] = pd.Categorical.from_codes(frame[name], categories)
            elif frame[name].dtype.kind in "SO":
                frame[name] = as_names(frame[name])
    return Side(as_names(frame.index), {str(name): frame[name].array for name in frame.columns})


def _embeddings(root: Any, elements: Any) -> dict[str, Any]:
    """Return the dense matrices of `obsm`. Large ones stay on disk until they are asked for."""
    group, found = root.get("obsm", {}), {}
    if hasattr(group, "dtype"):
        require_memory(memory_of(group), "Its embeddings")
        records = group[...]
        found = {name: records[name] for name in records.dtype.names or ()}
    for name in () if hasattr(group, "dtype") else sorted(group.keys()):
        node = group[name]
        small = memory_of(node) <= _LARGE_EMBEDDING
        if hasattr(node, "dtype"):
            found[name] = node[...] if small else Stored(node)
        elif small and node.attrs.get("encoding-type") == "dataframe":
            found[name] = elements.read_elem(node).to_numpy()
    return {name: e for name, e in found.items() if len(e.shape) == 2 and e.dtype.kind in "iuf"}


def _feature_types(features: Side, options: Options) -> np.ndarray | None:
    for name in ("feature_types", "feature_type", "modality"):
        types = as_names(features.annotations.get(name, ()))
        # CELLxGENE keeps the genes' biotypes under such a heading.
        if len(types) and (options.feature_type or usual_type(set(types))):
            return types
    return None


def _read_mudata(root: Any, kind: str, options: Options, elements: Any) -> Contents:
    import pandas as pd

    names, notes = sorted(root["mod"].keys()), list[str]()
    name = choose(names, options.feature_type, usual_type(names), "modality", "feature_type", notes)
    contents = read(root["mod"][name], kind, replace(options, feature_type=None))
    contents.notes[:0] = notes
    shared = _side(root, "obs", elements)
    cells, index = contents.rows, pd.Index(shared.names)
    same = index.equals(pd.Index(cells.names))
    if same or (index.is_unique and pd.Index(cells.names).isin(index).all()):
        places = np.arange(len(index)) if same else index.get_indexer(cells.names)
        for key, values in shared.take(places).annotations.items():
            if key.removeprefix(f"{name}:") not in cells.annotations:
                cells.annotations[key] = values
        for key, values in _embeddings(root, elements).items():
            contents.embeddings.setdefault(key, values if same else np.asarray(values)[places])
    return contents


def read(root: Any, kind: str, options: Options) -> Contents:
    elements = need("anndata.io", "AnnData files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if _is_mudata(root):
            return _read_mudata(root, "h5mu" if kind == "h5ad" else kind, options, elements)
        matrices, notes = _matrices(root), list[str]()
        path, features = matrices[choose(matrices, options.layer, "X", "matrix", "layer", notes)]
        if hasattr(node := root[path], "dtype"):
            values = Stored(node)
        else:
            values = Stored(elements.sparse_dataset(node), int(node["data"].shape[0]))
        rows, columns = _side(root, "obs", elements), _side(root, features, elements)
        contents = Contents(values, kind, "rows", rows, columns, notes)
        contents.embeddings = _embeddings(root, elements)
    return select_features(contents, _feature_types(columns, options), options)
