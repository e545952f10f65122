"""MATLAB files: version 5 (also written as 6 and 7), which SciPy reads, and 7.3, which is HDF5."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io import headings
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.formats import attach_vectors, by_vectors, choose_array, hdf5
from hdclust_gpu.io.names import BYTES_PER_NAME, as_names, decode, quote
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.stored import Stored, checked_sparse, memory_of, sparse_in

_HEADER, _DEEPEST = 128, 20
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 5, 15
_NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{8 << n}" for u in ("", "u") for n in range(4)
}


def _damaged(problem: str) -> InputError:
    return InputError(f"It is damaged or cut short: {problem}. Copy, download or save it again.")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        if len(data) - at < 8:
            raise _damaged("it ends inside a variable")
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start, room = at + 8, len(data) - at - 8
        if small := kind >> 16:  # Up to four bytes share the tag.
            kind, size, start, room = kind & 0xFFFF, kind >> 16, at + 4, 4
        if size > room:
            raise _damaged(f"a part declares {size:,} bytes, and {room:,} are there")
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
        raise _damaged("a variable has parts of no known type")
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    kind, inner = flags & 0xFF, [part for part_type, part in parts if part_type == _MATRIX]
    if kind <= _LAST_NUMERIC:
        shape = np.frombuffer(parts[1][1], f"{order}i4").tolist()
        size = sum(shape) if kind == _SPARSE else math.prod(shape)
        require_memory(size * 8, f"It declares an array of shape {tuple(shape)}, which")
        n_plain = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6}.get(kind, 4) + (flags >> 11 & 1)
        hollow = kind != _SPARSE and size > len(matrix)
        if hollow or len(parts) - len(inner) != n_plain or (inner and kind > _OBJECT):
            raise _damaged(f"an array of shape {tuple(shape)} lacks its values")
    for part in inner:
        _check(part, order, depth + 1)


def _flatten(name: str, value: Any, found: dict[str, Any]) -> None:
    """Collect the matrices, vectors and lists of text, also from the fields of a structure."""
    if sparse.issparse(value):
        found[name] = value
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            _flatten(f"{name}.{key}", value[key].item(), found)
    elif value.dtype.kind in "biuf":
        found[name] = value
    elif value.dtype.kind == "U":
        found[name] = as_names(text.strip() for text in value.ravel())
    elif value.dtype == object and all(np.size(cell) <= 1 for cell in value.flat):
        found[name] = as_names("".join(map(str, np.ravel(cell))) for cell in value.flat)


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
                raise _damaged(f"a variable declares {size:,} bytes, and {len(part):,} are there")
        if kind != _MATRIX:
            raise _damaged("a variable is of no known type")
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


def _text(array: Any) -> list[str]:
    codes = np.zeros((0, 1), "<u2") if "MATLAB_empty" in array.attrs else Stored(array).load()
    return [row.astype("<u2").tobytes().decode("utf-16-le", "replace").strip() for row in codes.T]


def _variables_7(group: Any, prefix: str = "") -> dict[str, Any]:
    """HDF5 sees MATLAB's arrays turned round."""
    found: dict[str, Any] = {}
    for key, node in group.items():
        if key.startswith("#"):
            continue
        name, kind = prefix + key, as_names([node.attrs.get("MATLAB_class", "")])[0]
        if "MATLAB_sparse" in node.attrs and "data" in node:
            parts = {"data": node["data"], "indices": node["ir"], "indptr": node["jc"]}
            found[name] = sparse_in(parts, (node.attrs["MATLAB_sparse"], len(node["jc"]) - 1))
        elif kind == "struct" and hasattr(node, "keys"):
            if name.count(".") > 3:
                raise InputError("Its structures are nested too deeply. Save the matrix alone.")
            found |= _variables_7(node, f"{name}.")
        elif not hasattr(node, "dtype") or "MATLAB_empty" in node.attrs:
            continue
        elif kind in _NUMERIC and node.dtype.kind in "biuf":
            found[name] = Stored(node).T
        elif kind == "char":
            found[name] = as_names(_text(node))
        elif kind == "cell" and 1 in node.shape:
            require_memory(memory_of(node), f"The cell array {quote(name)}")
            cells = [node.file[reference] for reference in node[...].flat]
            if all(cell.attrs.get("MATLAB_class") in (b"char", "char") for cell in cells):
                found[name] = as_names("".join(_text(cell)) for cell in cells)
    return found


def _contents(variables: dict[str, Any], options: Options) -> Contents:
    shapes = {name: tuple(n for n in v.shape if n != 1) for name, v in variables.items()}
    name = choose_array(shapes, options.layer)
    values = variables[name]
    if sparse.issparse(values):
        require_memory(sum(values.shape) * BYTES_PER_NAME, f"A matrix of shape {values.shape}")
        values = checked_sparse(values)
    vectors = {
        key: np.ravel(v.toarray() if sparse.issparse(v) else v)
        for key, v in variables.items()
        if key != name and len(shapes[key]) == 1 and shapes[key][0] in values.shape
    }
    contents = Contents(values, "matlab", options.samples, notes=[f"Read the array {quote(name)}."])
    if len(values.shape) == 2:
        if options.samples == "auto":
            where, why = by_vectors(values.shape, vectors) or (
                headings.by_shape(values.shape, None, False),
                "no name says otherwise",
            )
            contents.samples_in = where
            contents.notes.append(f"Samples are in {where}, because {why}.")
        attach_vectors(contents, {key: len(v) for key, v in vectors.items()}, vectors.__getitem__)
    return contents


def read(path: Path, options: Options) -> Contents:
    with path.open("rb") as file:
        header = file.read(_HEADER)
    if len(header) < _HEADER:
        raise _damaged(f"it ends inside its header, {quote(decode(header[:20]))}")
    if not header.startswith(b"MATLAB 7.3"):
        return _contents(_variables_5(path), options)
    with hdf5.open_file(path, 512) as file:
        return _contents(_variables_7(file), options)
