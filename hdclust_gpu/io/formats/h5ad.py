"""AnnData, in HDF5 or Zarr. Only the chosen matrix and its two tables are read."""

import warnings
from typing import Any

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents, Side
from hdclust_gpu.io.files import need
from hdclust_gpu.io.names import as_names, listing, quote
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.stored import Stored, memory_of


def is_anndata(root: Any) -> bool:
    return root.attrs.get("encoding-type") == "anndata" or ("obs" in root and "var" in root)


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


def _axis(node: Any, elements: Any) -> Side:
    import pandas as pd

    require_memory(memory_of(node), "Its table of names and annotations")
    frame = elements.read_elem(node)
    if not isinstance(frame, pd.DataFrame):
        # Before version 0.7 the tables were record arrays, with the names first.
        frame = pd.DataFrame(frame)
        frame = frame.set_index(frame.columns[0])
    return Side(as_names(frame.index), {str(name): frame[name].array for name in frame.columns})


def read(root: Any, kind: str, options: Options) -> Contents:
    elements = need("anndata.io", "AnnData files")
    matrices = _matrices(root)
    layer = options.layer or (
        "X" if "X" in matrices or len(matrices) != 1 else next(iter(matrices))
    )
    if layer not in matrices:
        choices = f"Choose among {listing(matrices, 20)} with {option('layer')}."
        raise InputError(
            f"It has no matrix {quote(layer)}. {choices if matrices else 'It has none.'}"
        )
    node, features = (root[path] for path in matrices[layer])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if hasattr(node, "dtype"):
            values = Stored(node)
        else:
            values = Stored(elements.sparse_dataset(node), int(node["data"].shape[0]))
        rows, columns = _axis(root["obs"], elements), _axis(features, elements)
    note = f"Read the matrix {quote(layer)}"
    if others := [name for name in matrices if name != layer]:
        note += f"; {option('layer')} can choose {listing(others, 12)} instead"
    return Contents(values, kind, "rows", rows, columns, [f"{note}."])
