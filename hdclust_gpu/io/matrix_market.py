"""A Matrix Market file: alone, or beside the name files that make it part of a 10x folder."""

from pathlib import Path

from hdclust_gpu.errors import InputError
from hdclust_gpu.io import orientation, tenx
from hdclust_gpu.io.coordinates import read_values
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.options import Options


def read(path: Path, options: Options) -> Contents:
    if all(tenx.name_files(path)):
        return tenx.read_trio(path, options)
    if options.genome or options.feature_type:
        raise InputError("No features.tsv and barcodes.tsv lie beside it to choose features by.")
    values = read_values(path)
    if options.samples != "auto":
        return Contents(values, "mtx", options.samples)
    samples_in = orientation.by_shape(values.shape, None, has_header=False)
    note = "Samples were taken to be in rows. Single-cell matrices usually have them in columns."
    return Contents(values, "mtx", samples_in, notes=[note])
