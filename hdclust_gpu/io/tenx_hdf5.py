"""10x Genomics HDF5 files, in the present layout and the old one with a group per genome."""

from dataclasses import replace
from typing import Any

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Axis, Contents
from hdclust_gpu.io.names import as_names, listing
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.stored import checked_sparse, memory_of
from hdclust_gpu.io.tenx import select_features

_PARTS = {"data", "indices", "indptr", "shape", "barcodes"}


def matrix_groups(file: Any) -> list[str]:
    """Return the groups that hold a 10x matrix."""
    return [name for name in file if hasattr(file[name], "keys") and set(file[name]) >= _PARTS]


def read(file: Any, options: Options) -> Contents:
    from scipy import sparse

    groups = matrix_groups(file)
    if groups != ["matrix"]:
        if options.genome not in groups and (options.genome or len(groups) > 1):
            raise InputError(
                f"It has the genomes {listing(groups)}: choose with {option('genome')}."
            )
        groups, options = [options.genome or groups[0]], replace(options, genome=None)
    group = file[groups[0]]
    require_memory(2 * memory_of(group), "Its matrix")
    if "features" in group:
        paths = {"symbol": "name", "feature_type": "feature_type", "genome": "genome"}
        names, ids = group["features"], "id"
    else:
        paths, names, ids = {"symbol": "gene_names"}, group, "genes"
    features = Axis(
        as_names(names[ids][...]),
        {key: as_names(names[path][...]) for key, path in paths.items() if path in names},
    )
    cells, shape = Axis(as_names(group["barcodes"][...])), tuple(group["shape"][...].tolist())
    if shape != (counted := (names[ids].size, group["barcodes"].size)):
        raise InputError(f"It claims the shape {shape}, but its names number {counted}.")
    parts = tuple(group[part][...] for part in ("data", "indices", "indptr"))
    values = checked_sparse(sparse.csc_array(parts, shape=shape))
    return select_features(values, features, cells, "10x-hdf5", options)
