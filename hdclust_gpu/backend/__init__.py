"""Where and how the work runs. Methods are written once, against these names."""

from hdclust_gpu.backend.base import Array, Backend
from hdclust_gpu.backend.matrix import Matrix
from hdclust_gpu.backend.matrix.inputs import as_matrix
from hdclust_gpu.backend.parallel.engine import Engine, open_engine
from hdclust_gpu.backend.parallel.tasks import FeatureBlock, SampleBlock
from hdclust_gpu.backend.streams import Seed, resolve_seed, stream

__all__ = [
    "Array",
    "Backend",
    "Engine",
    "FeatureBlock",
    "Matrix",
    "SampleBlock",
    "Seed",
    "as_matrix",
    "open_engine",
    "resolve_seed",
    "stream",
]
