"""Readers of the files that scientists have, one module per format."""

from hdclust_gpu.io.dataset import Dataset
from hdclust_gpu.io.read import read_matrix

__all__ = ["Dataset", "read_matrix"]
