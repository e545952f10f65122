"""MATLAB files: version 5 (also written as 6 and 7), which SciPy reads, and 7.3, which is HDF5."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io import table
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.files import damaged, hdf5_offset
from hdclust_gpu.io.formats import attach_vectors, choose_array, hdf5
from hdclust_gpu.io.names import BYTES_PER_NAME, as_names, decode, quote
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.orientation import from_shape, from_vectors
from hdclust_gpu.io.stored import Stored, checked_sparse, memory_of, sparse_in

_HEADER, _DEEPEST = 128, 100  # SciPy's stack holds thousands of levels, and Python's hundreds.
_LEAST_NODE_BYTES = 8  # No HDF5 node, nor a reference to one, is smaller.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 5, 15
_NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{8 << n}" for u in ("", "u") for n in range(4)
}


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        if len(data) - at < 8:
            raise damaged("it ends inside a variable")
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start, room = at + 8, len(data) - at - 8
        if small := kind >> 16:  # Up to four bytes share the tag.
            kind, size, start, room = kind & 0xFFFF, kind >> 16, at + 4, 4
        if size > room:
            raise damaged(f"a part declares {size:,} bytes, and {room:,} are there")
        yield kind, data[start : start + size]
        at += 8 + (0 if small else size if kind == _COMPRESSED else size + -size % 8)


def _check(matrix: memoryview, order: str, depth: int = 0) -> None:
    """Refuse what SciPy trusts: it crashes on unknown types, on missing parts and on deep nests."""
    if depth > _DEEPEST:
        raise InputError("Its cells or structures are nested too deeply. Save the matrix alone.")
    if not (parts := list(_elements(matrix, order))):
        return
    if (
        len(parts) < 3
        or len(parts[0][1]) != 8
        or {kind for kind, _ in parts} - {*_PLAIN_TYPES, _MATRIX}
    ):
        raise damaged("a variable has parts of no known type")
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    kind, inner = flags & 0xFF, [part for part_type, part in parts if part_type == _MATRIX]
    if kind <= _LAST_NUMERIC:
        shape = np.frombuffer(parts[1][1], f"{order}i4").tolist()
        size = sum(shape) if kind == _SPARSE else math.prod(shape)
        require_memory(size * 8, f"It declares an array of shape {tuple(shape)}, which")
        n_plain = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6}.get(kind, 4) + (flags >> 11 & 1)
        hollow = kind != _SPARSE and size > len(matrix)
        if hollow or len(parts) - len(inner) != n_plain or (inner and kind > _OBJECT):
            raise damaged(f"an array of shape {tuple(shape)} lacks its values")
    for part in inner:
        _check(part, order, depth + 1)


def _from_cells(name: str, cells: np.ndarray, found: dict[str, Any]) -> None:
    """Cells of single texts or numbers are a vector or a table. Others hold arrays of their own."""
    plain = (hasattr(c, "ndim") and c.size <= 1 and c.dtype.kind in "biufU" for c in cells.flat)
    if not all(plain):
        for number, cell in enumerate(cells.ravel(order="F"), start=1):
            _flatten(f"{name}{{{number}}}", cell, found)
        return
    texts = as_names("".join(map(str, np.ravel(cell))).strip() for cell in cells.flat)
    is_table = cells.ndim == 2 and 1 not in cells.shape
    if not is_table or any(cell.dtype.kind != "U" and cell.size for cell in cells.flat):
        found[name] = texts.reshape(cells.shape) if is_table else texts


def _flatten(name: str, value: Any, found: dict[str, Any]) -> None:
    """Collect the matrices, vectors and lists of text, also from cells and structures."""
    if sparse.issparse(value) or isinstance(value, Stored):
        found[name] = value
    elif isinstance(value, dict):
        for key, field in value.items():
            _flatten(f"{name}.{key}".lstrip("."), field, found)
    elif not isinstance(value, np.ndarray) or not value.size:
        return
    elif value.dtype.names:
        for key in value.dtype.names:
            _flatten(f"{name}.{key}", value[key].item() if value.size == 1 else value[key], found)
    elif value.dtype.kind in "biuf":
        found[name] = value
    elif value.dtype.kind == "U":
        found[name] = as_names(text.strip() for text in value.ravel())
    elif value.dtype == object:
        _from_cells(name, value, found)


def _variables_5(path: Path) -> dict[str, Any]:
    require_memory(3 * path.stat().st_size, "Reading it")
    data, found = memoryview(path.read_bytes()), dict[str, Any]()
    order, n_bytes = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">", len(data)
    for kind, part in _elements(data[_HEADER:], order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            kind, size = struct.unpack(f"{order}II", stream.decompress(part, 8))
            require_memory((n_bytes := n_bytes + size) + 3 * size, "Unpacking it")
            part = memoryview(stream.decompress(stream.unconsumed_tail, size + 8))[:size]
            if not stream.eof or len(part) < size:
                raise damaged(f"a variable declares {size:,} bytes, and {len(part):,} are there")
        if kind != _MATRIX:
            raise damaged("a variable is of no known type")
        _check(part, order)
        # Objects such as tables and strings are kept in a form that only MATLAB reads.
        if len(part) and struct.unpack_from(f"{order}I", part, 8)[0] & 0xFF <= _LAST_NUMERIC:
            one = b"".join([data[:_HEADER], struct.pack(f"{order}II", kind, len(part)), part])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                for name, value in scipy.io.loadmat(io.BytesIO(one)).items():
                    if not name.startswith("__"):
                        _flatten(name, value, found)
    return found


def _value_7(node: Any, above: tuple[Any, ...], visits: Iterator[int]) -> Any:
    """Return a node as SciPy would return it. HDF5 sees MATLAB's arrays turned round."""
    kind = as_names([node.attrs.get("MATLAB_class", "")])[0]
    if len(above) > _DEEPEST or node.id in above:
        return None
    if next(visits, None) is None:
        raise damaged("its cells or structures hold each other")
    above = (*above, node.id)
    if "MATLAB_sparse" in node.attrs and "data" in node:
        parts = {"data": node["data"], "indices": node["ir"], "indptr": node["jc"]}
        return sparse_in(parts, (node.attrs["MATLAB_sparse"], len(node["jc"]) - 1))
    if not hasattr(node, "dtype"):
        keys = [key for key in node if key[0] != "#"] if kind in ("", "struct") else []
        return {key: _value_7(node[key], above, visits) for key in keys}
    if "MATLAB_empty" in node.attrs:
        return np.array([], dtype=str)
    if kind in _NUMERIC and node.dtype.kind in "biuf":
        return Stored(node).T if node.size > 1 else node[...]
    if kind == "char":
        rows = Stored(node).load().T.astype("<u2")
        return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
    if kind not in ("", "cell") or node.dtype != object:  # A field of many structures has no class.
        return None
    require_memory(memory_of(node), f"The cell array {quote(node.name)}")
    cells = node[...]
    for place, reference in np.ndenumerate(cells):
        cells[place] = _value_7(node.file[reference], above, visits)
    return cells.T


def _contents(variables: dict[str, Any], options: Options) -> Contents:
    shapes = {name: tuple(n for n in v.shape if n != 1) for name, v in variables.items()}
    sizes = {name: math.prod(shape) for name, shape in shapes.items() if len(shape) == 2}
    # Beside a matrix, cells of about its size or less hold its parts, or a copy with headings.
    plain = {k: n for k, n in sizes.items() if "{" not in k and variables[k].dtype != object}
    if plain and options.layer is None and max(sizes.values()) < 2 * max(plain.values()):
        shapes = {
            name: shape for name, shape in shapes.items() if name in plain or name not in sizes
        }
    name = choose_array(shapes, options.layer)
    values = variables[name]
    if sparse.issparse(values):
        require_memory(sum(values.shape) * BYTES_PER_NAME, f"A matrix of shape {values.shape}")
        values = checked_sparse(values)
    vectors = {
        key: np.ravel(v.toarray() if sparse.issparse(v) else v)
        for key, v in variables.items()
        if key != name and len(shapes.get(key, ())) == 1 and shapes[key][0] in values.shape
    }
    notes = [f"Read the array {quote(name)}."]
    if values.dtype == object and values.ndim == 2:
        text = "\n".join("\t".join(" ".join(cell.split()) for cell in row) for row in values)
        options = replace(options, separator="\t", decimal=".")
        contents = table.from_text(iter([text.encode()]), options, lambda _: None)
        return replace(contents, notes=notes + contents.notes)
    contents = Contents(values, "matlab", options.samples, notes=notes)
    if len(values.shape) == 2 and options.samples == "auto":
        guess = from_vectors(values.shape, vectors) or from_shape(values.shape)
        contents.samples_in = guess.announce(notes)
    attach_vectors(contents, vectors)
    return contents


def read(path: Path, options: Options) -> Contents:
    with path.open("rb") as file:
        header = file.read(_HEADER)
    if len(header) < _HEADER:
        raise damaged(f"it ends inside its header, {quote(decode(header[:20]))}")
    if not header.startswith(b"MATLAB 7.3") and hdf5_offset(path) is None:
        return _contents(_variables_5(path), options)
    with hdf5.open_file(path) as file:
        variables, visits = dict[str, Any](), range(path.stat().st_size // _LEAST_NODE_BYTES)
        _flatten("", _value_7(file, (), iter(visits)), variables)
        return _contents(variables, options)
