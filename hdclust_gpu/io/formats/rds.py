"""R's rds and rda files: matrices, data frames, Seurat, and Bioconductor's experiments.

rdata parses a file into a tree of plain records. Only values and attributes are taken from it:
functions and promises stay records, and nothing is evaluated.
"""

import re
import warnings
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io import headings, table
from hdclust_gpu.io.dataset import Contents, Side
from hdclust_gpu.io.files import Unpacked, need
from hdclust_gpu.io.formats import attach_vectors, by_vectors, choose, usual_type
from hdclust_gpu.io.names import BYTES_PER_NAME, as_names, decode, listing, quote
from hdclust_gpu.io.options import Options, option, refuse_options
from hdclust_gpu.io.stored import checked_sparse
from hdclust_gpu.io.table.grid import is_number_like

_ABOUT_SAMPLES = r"(?i)meta|pheno|col.?data|targets|design|sample|clinical"
_SAVE = "In R, save the matrix alone: saveRDS(as(counts, 'CsparseMatrix'), 'counts.rds')."


class _R:
    """An R object. Asking it for a part that it lacks gives an empty one, as NULL does in R."""

    def __init__(self, record: Any = None) -> None:
        while record is not None and record.referenced_object is not None:
            record = record.referenced_object
        self.record = record
        self.type = "NILVALUE" if record is None else record.info.type.name

    def __bool__(self) -> bool:
        return self.type not in ("NILVALUE", "SYM")  # A slot that is NULL holds a symbol.

    def __getitem__(self, name: str) -> "_R":
        """Return a slot or an attribute."""
        return self.slots.get(name) or _R()

    @cached_property
    def slots(self) -> dict[str, "_R"]:
        return _R(self.record.attributes).items if self else {}

    @cached_property
    def items(self) -> dict[str, "_R"]:
        """The members of a list of any kind, or of an environment."""
        if self.type == "VEC":
            names = self["names"].texts or [""] * len(self.parts)
            pairs = enumerate(zip(names, self.parts, strict=True), start=1)
            return {name or str(number): part for number, (name, part) in pairs}
        if self.type == "ENV":
            chains = [_R(self.record.value.frame), *_R(self.record.value.hash_table).parts]
            return {name: item for chain in chains for name, item in chain.items.items()}
        if self.type == "S4":
            return (self["listData"] or self[".xData"]).items
        found, link = {}, self
        while link.type == "LIST":
            if (tag := _R(link.record.tag)).type == "SYM":
                found[decode(tag.record.value.value)] = _R(link.record.value[0])
            link = _R(link.record.value[1])
        return found

    @property
    def parts(self) -> list["_R"]:
        return list(map(_R, self.record.value)) if self.type == "VEC" else []

    @property
    def texts(self) -> list[str]:
        cells = self.record.value if self.type == "STR" else ()
        return ["NA" if cell.value is None else decode(cell.value) for cell in cells]

    @property
    def kind(self) -> str:
        words = {"VEC": "list", "CLO": "function", "STR": "character", "ENV": "environment"}
        return next(iter(self["class"].texts), words.get(self.type, "vector"))

    @property
    def numbers(self) -> np.ndarray:
        if self.type not in ("REAL", "INT", "LGL"):
            return np.empty(0)
        values = self.record.value
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        if self.type == "REAL" and (missing := np.isnan(values)).any():
            values[missing] = np.nan  # R's NA is a signalling NaN.
        return values

    @property
    def vector(self) -> Any:
        """A column of numbers, text or a factor. None for anything else."""
        if self.type == "STR":
            cells = self.record.value
            return np.array(
                [c.value if c.value is None else decode(c.value) for c in cells], object
            )
        if self["levels"] and self.type == "INT":
            levels = np.array([None, *self["levels"].texts], dtype=object)
            return levels[np.nan_to_num(self.numbers).astype(np.int64)]
        return self.numbers if self.type in ("REAL", "INT", "LGL") and not self["dim"] else None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, (self["dim"] or self["Dim"]).numbers))

    @property
    def is_matrix(self) -> bool:
        return len(self.shape) == 2 and self.type in ("REAL", "INT", "LGL", "S4")

    @property
    def is_frame(self) -> bool:
        return "data.frame" in self["class"].texts

    @property
    def dimnames(self) -> list[np.ndarray | None]:
        sides = (self["dimnames"] or self["Dimnames"]).parts or [_R(), _R()]
        return [_names(side) for side in sides]


def _names(*candidates: _R) -> np.ndarray | None:
    return next((as_names(texts) for one in candidates if (texts := one.texts)), None)


def _columns(frame: _R, length: int) -> dict[str, Any]:
    vectors = {name: item.vector for name, item in frame.items.items()}
    return {name: v for name, v in vectors.items() if v is not None and len(v) == length}


def _values(matrix: _R) -> Any:
    """Return a matrix of base R or of the package Matrix as an ndarray or a sparse array."""
    if matrix.is_frame:
        return np.column_stack([part.numbers for part in matrix.parts])
    if not matrix.is_matrix or (matrix.type == "S4" and matrix.kind[1:2] != "g"):
        raise InputError(
            f"Its values are a {quote(matrix.kind)}, which is no plain matrix or has its values "
            f"in another file. {_SAVE}"
        )
    shape, x = matrix.shape, (matrix["x"] if matrix.type == "S4" else matrix).numbers
    require_memory(sum(shape) * BYTES_PER_NAME, f"A matrix of {shape[0]:,} x {shape[1]:,}")
    i, j, p = (matrix[slot].numbers for slot in "ijp")
    if not (matrix["i"] or matrix["j"]):
        if len(x) != shape[0] * shape[1]:
            raise InputError(f"Its matrix claims the shape {shape}, but has {len(x):,} values.")
        return x.reshape(shape, order="F")
    x = x.astype(np.float64, copy=False) if matrix["x"] else np.ones(max(len(i), len(j)))
    if not matrix["p"]:
        return checked_sparse(sparse.coo_array((x, (i, j)), shape=shape))
    make, indices = (sparse.csc_array, i) if matrix["i"] else (sparse.csr_array, j)
    return checked_sparse(make((x, indices, p), shape=shape))


def _embeddings(matrices: dict[str, _R]) -> dict[str, Any]:
    return {name: _values(m) for name, m in matrices.items() if m.is_matrix and m.type != "S4"}


def _seurat_layers(assay: _R) -> dict[str, list[tuple[_R, Any, Any]]]:
    """Return each matrix as its parts, with their genes and cells. Seurat 5 splits by sample."""
    if not assay["layers"]:
        slots = {name: assay[name] for name in ("counts", "data", "scale.data")}
        return {k: [(m, *m.dimnames)] for k, m in slots.items() if m and 0 not in m.shape}  # type: ignore[list-item]

    def members(side: str, layer: str) -> np.ndarray:
        names, layers = assay[side].dimnames
        assert names is not None
        assert layers is not None
        present = assay[side].numbers.reshape(assay[side].shape, order="F")
        return names[present[:, layers.tolist().index(layer)] == 1]

    layers = assay["layers"].items
    found = {k: [(m, members("features", k), members("cells", k))] for k, m in layers.items()}
    for stem in ("counts", "data"):
        if split := [found[name][0] for name in layers if name.startswith(f"{stem}.")]:
            found.setdefault(stem, split)
    return found


def _side_by_side(parts: list[tuple[_R, Any, Any]]) -> tuple[Any, np.ndarray, np.ndarray]:
    """Join layers as Seurat does: a gene that a layer lacks is 0 in its cells."""
    if len(parts) == 1:
        return _values(parts[0][0]), parts[0][1], parts[0][2]
    genes, blocks = pd.Index(np.concatenate([part[1] for part in parts])).unique(), []
    for matrix, own, _ in parts:
        block = sparse.csc_array(_values(matrix))
        arrays = block.data, genes.get_indexer(own).astype(np.int32)[block.indices], block.indptr
        blocks.append(sparse.csc_array(arrays, shape=(len(genes), block.shape[1])))
    cells = np.concatenate([part[2] for part in parts])
    return checked_sparse(sparse.hstack(blocks, format="csc")), as_names(genes), cells


def _read_seurat(seurat: _R, layer: str | None, options: Options, notes: list[str]) -> Contents:
    assays = seurat["assays"].items
    usual = usual_type(assays) or "".join(seurat["active.assay"].texts)
    assay = assays[choose(assays, options.feature_type, usual, "assay", "feature_type", notes)]
    layers = _seurat_layers(assay)
    usual = "counts" if "counts" in layers else "data"
    values, genes, cells = _side_by_side(
        layers[choose(layers, layer, usual, "matrix", "layer", notes)]
    )
    known = pd.Index(seurat["meta.data"]["row.names"].texts)
    places = known.get_indexer(cells)
    if (places < 0).any():
        raise InputError(f"Its meta.data lacks the cells {listing(cells[places < 0])}. {_SAVE}")
    order = np.argsort(places)
    if (np.diff(places) < 0).any():
        values, cells = checked_sparse(sparse.csc_array(values)[:, order]), cells[order]
    samples = Side(as_names(known), _columns(seurat["meta.data"], len(known))).take(places[order])
    if (identities := seurat["active.ident"].vector) is not None and len(identities) == len(known):
        samples.annotate("ident", identities[places[order]])
    about = _columns(assay["meta.features"] or assay["meta.data"], len(genes))
    every_gene = (assay["features"] or assay["data"]).dimnames[0]
    features = Side(genes, about if np.array_equal(genes, every_gene) else {})  # type: ignore[arg-type]
    contents = Contents(values, "seurat", "columns", features, samples, notes)
    reductions = {
        name: item["cell.embeddings"] for name, item in seurat["reductions"].items.items()
    }
    for name, embedding in _embeddings(reductions).items():
        rows = pd.Index(reductions[name]["dimnames"].parts[0].texts).get_indexer(cells)
        if (rows >= 0).all():
            contents.embeddings[name] = embedding[rows]
    return contents


def _read_experiment(whole: _R, layer: str | None, options: Options, notes: list[str]) -> Contents:
    """Read a SingleCellExperiment, any other SummarizedExperiment, or an ExpressionSet."""
    hidden, part = whole["int_colData"].items, whole
    others = {name: item["se"] for name, item in hidden.get("altExps", _R()).items.items()}
    if others or options.feature_type:
        parts = {"main": whole} | others
        part = parts[
            choose(parts, options.feature_type, "main", "experiment", "feature_type", notes)
        ]
    # The older kind keeps its assays in an environment, behind an active binding.
    holder = part["assays"]
    assays = (
        holder["data"]
        or holder.items.get(".->data")
        or holder.items.get("data")
        or part["assayData"]
    ).items
    usual = "counts" if "counts" in assays else next(iter(assays), None)
    matrix = assays[
        choose(assays, layer, "exprs" if part["assayData"] else usual, "matrix", "layer", notes)
    ]
    values, ranges = _values(matrix), part["rowRanges"]
    genes = _names(part["NAMES"], ranges["partitioning"]["NAMES"], ranges["ranges"]["NAMES"])
    cells = _names(whole["colData"]["rownames"])
    about = ranges["elementMetadata"] or part["elementMetadata"] or part["featureData"]["data"]
    features = Side(
        matrix.dimnames[0] if genes is None else genes, _columns(about, values.shape[0])
    )
    about = whole["colData"] or whole["phenoData"]["data"]
    samples = Side(matrix.dimnames[1] if cells is None else cells, _columns(about, values.shape[1]))
    contents = Contents(values, "bioconductor", "columns", features, samples, notes)
    contents.embeddings = _embeddings(hidden.get("reducedDims", whole["reducedDims"]).items)
    return contents


def _read_frame(frame: _R, options: Options) -> Contents:
    names = _names(frame["row.names"])
    numbers = frame["row.names"].numbers
    # Rows that are only numbered are stored as NA and their count.
    length = len(names) if names is not None else len(numbers)
    if length == 2 and names is None and np.isnan(numbers[0]):
        length = abs(int(numbers[1]))
    elif names is None:
        names = as_names(numbers)
    vectors = [part.vector for part in frame.parts]
    if odd := [
        n
        for n, v in zip(frame["names"].texts, vectors, strict=True)
        if v is None or len(v) != length
    ]:
        raise InputError(
            f"The columns {listing(odd)} of its data frame are no plain vectors. {_SAVE}"
        )
    # A factor or a date is no measurement, even where it is written as a number.
    coded = [
        name
        for name, part in frame.items.items()
        if part.kind in ("Date", "POSIXct") or any(map(is_number_like, part["levels"].texts))
    ]
    options = replace(options, exclude=(*options.exclude, *coded))
    data = pd.DataFrame(dict(enumerate(vectors)), index=names).set_axis(
        frame["names"].texts, axis=1
    )
    return table.from_frame(data, "r-data-frame", options)


def _orient(values: Any, rows: Any, columns: Any, vectors: dict[str, Any]) -> tuple[str, str]:
    if found := headings.from_names(rows, columns, "", []) or by_vectors(values.shape, vectors):
        return found
    for names, place, other in ((rows, "rows", "columns"), (columns, "columns", "rows")):
        if names is not None and (
            kind := headings.heading_kind(names[-1].rstrip("0123456789_-. "))
        ):
            return (
                place if kind == "samples" else other,
                f"its {place} have names like {quote(names[-1])}",
            )
    if sparse.issparse(values):
        return "columns", "that is usual for a sparse matrix in R"
    return headings.by_shape(values.shape, rows, columns is not None), "no name says otherwise"


def _read_matrix(matrix: _R, beside: dict[str, _R], options: Options, notes: list[str]) -> Contents:
    values, (rows, columns), where = _values(matrix), matrix.dimnames, options.samples
    vectors = {name: v for name, item in beside.items() if (v := item.vector) is not None}
    tables = {}
    for name, frame in beside.items():
        named = _names(frame["row.names"])
        if named is not None and any(np.array_equal(named, side) for side in (rows, columns)):  # type: ignore[arg-type]
            vectors |= _columns(frame, len(named))
            tables["samples" if re.match(_ABOUT_SAMPLES, name) else name] = named
    if where == "auto" and 0 not in values.shape:
        where, why = _orient(values, rows, columns, tables | vectors)
        notes.append(f"Samples are in {where}, because {why}.")
    contents = Contents(values, "r-matrix", where, Side(rows), Side(columns), notes)
    attach_vectors(contents, {name: len(v) for name, v in vectors.items()}, vectors.__getitem__)
    return contents


def _is_experiment(item: _R) -> bool:
    about_samples = item["colData"] or item["meta.data"]
    return item.type == "S4" and bool(item["assayData"] or (item["assays"] and about_samples))


def _is_bundle(item: _R) -> bool:
    """Whether a list holds data, as edgeR's and limma's do, and not the parts of a fitted model."""
    plain = not item["class"] or item.kind in ("list", "DGEList", "EList")
    return item.type == "VEC" and plain


def _likeliest(found: dict[str, _R]) -> str | None:
    """Name the only experiment, or the counts, or a matrix that no table beside it outweighs."""
    matrices = [name for name, item in found.items() if item.is_matrix]
    widest = max((len(item.parts) for item in found.values() if item.is_frame), default=0)
    best = (
        [name for name, item in found.items() if _is_experiment(item)]
        or [name for name in found if name.rpartition("$")[2] == "counts"]
        or (matrices if all(min(found[name].shape) > widest for name in matrices) else [])
    )
    return best[0] if len(best) == 1 else None


def _sequence(make: Any, state: Any) -> Any:
    """Expand a sequence such as 1:n, which a few bytes can declare of any length."""
    require_memory(200 * state.value[0], f"A sequence of {state.value[0]:,.0f} numbers")
    return make(state)


def _parse(path: Path) -> tuple[_R, bool]:
    """Return a file's object, and whether that is the list of a workspace's objects."""
    parser = need("rdata.parser", "R files")
    data = bytearray()
    with Unpacked(path) as source:
        while block := source.read(2**22):
            data += block
            source.afford(4 * len(data))  # The parser copies the bytes, and then each vector.
    makers = {
        name: partial(_sequence, make) if name.startswith(b"compact") else make
        for name, make in parser.DEFAULT_ALTREP_MAP.items()
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = parser.parse_data(data, altrep_constructor_dict=makers)
    except RecursionError:
        raise InputError(f"Its objects are nested too deeply to be data. {_SAVE}") from None
    except IndexError:
        raise InputError(
            "It ends before the objects that it declares, so it is cut short or damaged. Copy, "
            "download or save it again."
        ) from None
    except (NotImplementedError, KeyError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            "It is damaged or cut short, or holds a kind of object that is not read "
            f"({quote(error)}). {_SAVE}"
        ) from None
    return _R(parsed.object), data.startswith(b"RD")


def read(path: Path, options: Options) -> Contents:
    top, is_workspace = _parse(path)
    objects = dict(top.items) if is_workspace or _is_bundle(top) else {"": top}
    for name, item in list(objects.items()):
        if _is_bundle(item):
            objects |= {f"{name}${key}": part for key, part in item.items.items()}
    found = {k: v for k, v in objects.items() if v.is_matrix or v.is_frame or _is_experiment(v)}
    if not found:
        kinds = listing((f"{name}: {item.kind}".strip(": ") for name, item in objects.items()), 12)
        raise InputError(
            f"It holds {kinds or 'nothing'}, but no matrix, data frame, Seurat object (version 3 "
            f"or later) or SingleCellExperiment. {_SAVE}"
        )
    # `layer` names an object, a matrix in the only experiment, or both as "object/matrix".
    usual, notes = _likeliest(found), list[str]()
    asked, _, layer = (options.layer or "").partition("/")
    if asked not in found and usual is not None and _is_experiment(found[usual]):
        asked, layer = "", options.layer or ""
    if "" in found and asked:
        raise InputError(f"It holds a single object. Leave out {option('layer')}.")
    item = top if "" in found else found[choose(found, asked, usual, "object", "layer", notes)]
    if not item.is_frame:
        refuse_options(options, "columns", "keep", "channels")
    if _is_experiment(item):
        reader = _read_seurat if item["meta.data"] else _read_experiment
        return reader(item, layer or None, options, notes)
    refuse_options(options, "feature_type")
    if item.is_frame:
        contents = _read_frame(item, options)
        contents.notes[:0] = notes
        return contents
    beside = {key.rpartition("$")[2]: other for key, other in objects.items()}
    return _read_matrix(item, beside, options, notes)
