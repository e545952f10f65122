"""Which features carry clusters, what the clusters are, and whether they are real.

The names listed here are the public interface. Each is imported on first use, so that
importing the package loads no numerical library and makes no CUDA call.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.3.0"

_HOMES = {
    "COSCI": "screening.selectors",
    "HDClust": "pipeline.clusterer",
    "IFPCA": "clustering.ifpca",
    "ISSPC": "clustering.spc",
    "SCAMP": "clustering.scamp",
    "SHC": "significance.shc",
    "SPC": "clustering.spc",
    "BackendError": "errors",
    "Dataset": "io",
    "DipScreen": "screening.selectors",
    "HdclustWarning": "errors",
    "InputError": "errors",
    "KSScreen": "screening.selectors",
    "Result": "pipeline.result",
    "SigClustResult": "significance.sigclust",
    "audit_clusters": "pipeline.audit",
    "cosci_scores": "screening.cosci",
    "cut_points": "clustering.scamp",
    "dip_test": "screening.dip",
    "discover": "pipeline.discover",
    "ks_scores": "screening.ks",
    "load_result": "pipeline.result",
    "read_matrix": "io",
    "sigclust": "significance.sigclust",
}
_NAMESPACES = {"datasets": "datasets", "plots": "report.plots"}

if TYPE_CHECKING:  # A type checker sees these imports, and no `__getattr__` that allows any name.
    from hdclust_gpu import datasets as datasets
    from hdclust_gpu.clustering.ifpca import IFPCA as IFPCA
    from hdclust_gpu.clustering.scamp import SCAMP as SCAMP
    from hdclust_gpu.clustering.scamp import cut_points as cut_points
    from hdclust_gpu.clustering.spc import ISSPC as ISSPC
    from hdclust_gpu.clustering.spc import SPC as SPC
    from hdclust_gpu.errors import BackendError as BackendError
    from hdclust_gpu.errors import HdclustWarning as HdclustWarning
    from hdclust_gpu.errors import InputError as InputError
    from hdclust_gpu.io import Dataset as Dataset
    from hdclust_gpu.io import read_matrix as read_matrix
    from hdclust_gpu.pipeline.audit import audit_clusters as audit_clusters
    from hdclust_gpu.pipeline.clusterer import HDClust as HDClust
    from hdclust_gpu.pipeline.discover import discover as discover
    from hdclust_gpu.pipeline.result import Result as Result
    from hdclust_gpu.pipeline.result import load_result as load_result
    from hdclust_gpu.report import plots as plots
    from hdclust_gpu.screening.cosci import cosci_scores as cosci_scores
    from hdclust_gpu.screening.dip import dip_test as dip_test
    from hdclust_gpu.screening.ks import ks_scores as ks_scores
    from hdclust_gpu.screening.selectors import COSCI as COSCI
    from hdclust_gpu.screening.selectors import DipScreen as DipScreen
    from hdclust_gpu.screening.selectors import KSScreen as KSScreen
    from hdclust_gpu.significance.shc import SHC as SHC
    from hdclust_gpu.significance.sigclust import SigClustResult as SigClustResult
    from hdclust_gpu.significance.sigclust import sigclust as sigclust
else:
    __all__ = [*_HOMES, *_NAMESPACES]

    def __getattr__(name):
        if name in _HOMES:
            return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name in _NAMESPACES:
            return importlib.import_module(f"{__name__}.{_NAMESPACES[name]}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted(__all__)
