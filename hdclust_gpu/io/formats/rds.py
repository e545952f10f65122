"""R's rds and rda files: which object holds the data, and Bioconductor's classes for it."""

import re
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.errors import InputError
from hdclust_gpu.io import orientation, table
from hdclust_gpu.io.dataset import Contents, Side
from hdclust_gpu.io.formats import attach_vectors, choose, r_tables, seurat, usual_type
from hdclust_gpu.io.formats.r_objects import LIST, S4, RObject, parse
from hdclust_gpu.io.formats.r_tables import SAVE, describe, matrix_values
from hdclust_gpu.io.names import listing
from hdclust_gpu.io.options import Options, option, refuse_options
from hdclust_gpu.io.table.grid import is_number_like

_ABOUT_SAMPLES = r"(?i)meta|pheno|col.?data|targets|design|sample|clinical"
# The lists of edgeR and limma, with the part that holds their values.
_MAIN_PART = {"DGEList": "counts", "EList": "E", "EListRaw": "E", "MAList": "M"}


def _experiment(parts: dict[str, RObject], usual: str | None, options: Options, notes: Any) -> str:
    return choose(parts, options.feature_type, usual, "experiment", "feature_type", notes)


def _read_summarized(whole: RObject, options: Options, notes: list[str]) -> Contents:
    """Read a SingleCellExperiment, any other SummarizedExperiment, or an ExpressionSet."""
    hidden, part = whole["int_colData"].items, whole
    others = {name: item["se"] for name, item in hidden.get("altExps", RObject()).items.items()}
    if others or options.feature_type:
        parts = {"main": whole} | others
        part = parts[_experiment(parts, "main", options, notes)]
    # The older kind keeps its assays in an environment, behind an active binding.
    older = part["assays"].items.get(".->data") or part["assays"].items.get("data")
    assays = (part["assays"]["data"] or older or part["assayData"]).items
    usual = "exprs" if part["assayData"] else "counts" if "counts" in assays else [*assays, None][0]
    matrix = assays[choose(assays, options.layer, usual, "matrix", "layer", notes)]
    values, ranges = matrix_values(matrix), part["rowRanges"]
    genes = (part["NAMES"] or ranges["partitioning"]["NAMES"] or ranges["ranges"]["NAMES"]).names
    cells = whole["colData"]["rownames"].names
    features = Side(matrix.dimnames[0] if genes is None else genes)
    samples = Side(matrix.dimnames[1] if cells is None else cells)
    about = ranges["elementMetadata"] or part["elementMetadata"] or part["featureData"]["data"]
    describe(features, values.shape[0], about, notes)
    describe(samples, values.shape[1], whole["colData"] or whole["phenoData"]["data"], notes)
    contents = Contents(values, "bioconductor", "columns", features, samples, notes)
    contents.embeddings = r_tables.embeddings(hidden.get("reducedDims", whole["reducedDims"]).items)
    return contents


def _declared(matrix: RObject, where: str, notes: list[str]) -> Contents:
    """Describe a matrix whose class says where its samples are."""
    rows, columns = map(Side, matrix.dimnames)
    return Contents(matrix_values(matrix), "bioconductor", where, rows, columns, notes)


def _read_multiple(whole: RObject, options: Options, notes: list[str]) -> Contents:
    """Read one experiment of a MultiAssayExperiment, with what is known of its patients."""
    parts = whole["ExperimentList"].items
    name = _experiment(parts, usual_type(parts), options, notes)
    if _is_experiment(part := parts[name]):
        contents = _read_experiment(part, replace(options, feature_type=None), notes)
    else:
        refuse_options(options, "layer")
        contents = _declared(part, "columns", notes)
    links, samples = dict(r_tables.columns(whole["sampleMap"])), contents.sides[0]
    own = links["assay"] == name
    patients = dict(zip(links["colname"][own], links["primary"][own], strict=True))
    if samples.names is not None:
        keys = np.array([patients.get(sample) for sample in samples.names], dtype=object)
        describe(samples, len(keys), whole["colData"], notes, keys)
        samples.annotate("primary", keys)
    return contents


def _read_experiment(item: RObject, options: Options, notes: list[str]) -> Contents:
    if item["meta.data"]:
        return seurat.read(item, options, notes)
    if item["ExperimentList"]:
        return _read_multiple(item, options, notes)
    if item["assays"] or item["assayData"]:
        return _read_summarized(item, options, notes)
    refuse_options(options, "feature_type")
    if item.kind in _MAIN_PART:
        parts = item.items
        matrices = [key for key, part in parts.items() if part.is_matrix and key != "design"]
        name = choose(matrices, options.layer, _MAIN_PART[item.kind], "matrix", "layer", notes)
        contents = _declared(parts[name], "columns", notes)
        about = parts.get("samples") or parts.get("targets", RObject())
        describe(contents.columns, contents.values.shape[1], about, notes)
        describe(contents.rows, contents.values.shape[0], parts.get("genes", RObject()), notes)
        return contents
    choose(["otu_table"], options.layer, None, "matrix", "layer", notes)
    counts = item["otu_table"] or item
    contents = _declared(counts, "columns" if counts["taxa_are_rows"].numbers[0] else "rows", notes)
    for side, about in zip(contents.sides, (item["sam_data"], item["tax_table"]), strict=True):
        if side.names is not None:
            describe(side, len(side.names), about, notes, side.names)
    return contents


def _read_frame(frame: RObject, options: Options, notes: list[str]) -> Contents:
    every = r_tables.columns(frame)
    if unread := [name for name, values in every if values is None]:
        notes.append(f"These columns have no plain value in each row: {listing(unread)}.")
    every = [column for column in every if column[1] is not None]
    # A factor or a date is no measurement, even where it is written as a number.
    coded = [
        name
        for name, part in frame.items.items()
        if part.kind in r_tables.TIME_UNITS or any(map(is_number_like, part["levels"].texts))
    ]
    data = pd.DataFrame(dict(enumerate(values for _, values in every)), r_tables.row_names(frame))
    data = data.set_axis([name for name, _ in every], axis=1)
    options = replace(options, exclude=(*options.exclude, *coded))
    contents = table.from_frame(data, "r-data-frame", options)
    contents.notes[:0] = notes
    return contents


def _describes(frame: RObject, names: Any) -> bool:
    """Whether a table has a row for each of these names, in any order."""
    return names is not None and frame.is_frame and set(names) <= set(r_tables.row_keys(frame))


def _read_matrix(matrix: RObject, beside: Any, options: Options, notes: list[str]) -> Contents:
    values, (rows, columns) = matrix_values(matrix), matrix.dimnames
    plain = {k: item for k, item in beside.items() if not (item.type in (LIST, S4) or item.shape)}
    vectors = {name: v for name, item in plain.items() if (v := r_tables.vector(item)) is not None}
    contents = Contents(values, "r-matrix", options.samples, Side(rows), Side(columns), notes)
    if options.samples == "auto" and 0 not in values.shape:
        tables: dict[str, Any] = {}
        for (name, frame), names in product(beside.items(), (rows, columns)):
            if _describes(frame, names):
                tables["samples" if re.match(_ABOUT_SAMPLES, name) else name] = names
                tables |= {key: v for key, v in r_tables.columns(frame) if v is not None}
        heading = next(iter((matrix["dimnames"] or matrix["Dimnames"])["names"].texts), "")
        guess = orientation.from_names(rows, columns, heading, [])
        guess = guess or orientation.from_vectors(values.shape, tables | vectors)
        if guess is None and matrix["i"]:
            guess = orientation.Guess("columns", "that is usual for a sparse matrix in R")
        guess = guess or orientation.from_shape(values.shape, rows, columns)
        contents.samples_in = guess.announce(notes)
    attach_vectors(contents, vectors)
    return contents


def _is_experiment(item: RObject) -> bool:
    """Whether an object is of a class that says which side has the samples."""
    if item.kind in _MAIN_PART or item["otu_table"] or item["taxa_are_rows"]:
        return True
    about_samples = item["colData"] or item["meta.data"]
    return bool(item["assayData"] or ((item["assays"] or item["ExperimentList"]) and about_samples))


def _is_bundle(item: RObject) -> bool:
    """Whether a list holds data, and not the parts of a fitted model or a plot."""
    return item.type == LIST and item.kind == "list"


def _likeliest(found: dict[str, RObject]) -> str | None:
    """Name the only experiment, or the counts, or a matrix that no table beside it outweighs."""
    matrices = [name for name, item in found.items() if item.is_matrix]
    widest = max((len(item.items) for item in found.values() if item.is_frame), default=0)
    best = (
        [name for name, item in found.items() if _is_experiment(item) and item.type == S4]
        or [name for name, item in found.items() if item.kind == "DGEList"]
        or [name for name, item in found.items() if _is_experiment(item)]
        or [name for name in found if name.rpartition("$")[2] == "counts"]
        or (matrices if all(min(found[name].shape) > widest for name in matrices) else [])
    )
    return best[0] if len(best) == 1 else None


def read(path: Path, options: Options) -> Contents:
    top, is_workspace = parse(path)
    objects = top.items if is_workspace or _is_bundle(top) else {"": top}
    for name, item in list(objects.items()):
        if _is_bundle(item):
            objects |= {f"{name}${key}": part for key, part in item.items.items()}
    found = {k: v for k, v in objects.items() if v.is_matrix or v.is_frame or _is_experiment(v)}
    if not found:
        kinds = listing((f"{name}: {item.kind}".strip(": ") for name, item in objects.items()), 12)
        raise InputError(
            f"It holds {kinds or 'nothing'}, but no matrix, data frame, Seurat object (version 3 "
            f"or later), Bioconductor experiment or phyloseq object. {SAVE}"
        )
    # `layer` names an object, a matrix in the only experiment, or both as "object/matrix".
    usual, notes = _likeliest(found), list[str]()
    asked, _, layer = (options.layer or "").partition("/")
    if asked not in found and asked.rpartition("$")[0] in found:
        asked, _, layer = asked.rpartition("$")
    if asked not in found and usual is not None and _is_experiment(found[usual]):
        asked, layer = "", options.layer or ""
    if "" in found and asked:
        raise InputError(f"It holds a single object. Leave out {option('layer')}.")
    item = top if "" in found else found[choose(found, asked, usual, "object", "layer", notes)]
    if not item.is_frame:
        refuse_options(options, "columns", "keep", "channels")
    if _is_experiment(item):
        return _read_experiment(item, replace(options, layer=layer or None), notes)
    refuse_options(options, "feature_type")
    beside = {key.rpartition("$")[2]: one for key, one in objects.items() if one is not item}
    if item.is_frame:
        contents = _read_frame(item, options, notes)
    else:
        contents = _read_matrix(item, beside, options, notes)
    for side, frame in product(contents.sides, beside.values()):
        if side.names is not None and _describes(frame, side.names):
            describe(side, len(side.names), frame, contents.notes, side.names)
    return contents
