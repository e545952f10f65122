"""Which features carry clusters, what the clusters are, and whether they are real.

The names listed here are the public interface. Each is imported on first use, so that
importing the package loads no numerical library and makes no CUDA call.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "cosci_scores": "screening.cosci",
    "ks_scores": "screening.ks",
    "dip_test": "screening.dip",
    "COSCI": "screening.selectors",
    "KSScreen": "screening.selectors",
    "DipScreen": "screening.selectors",
    "IFPCA": "clustering.ifpca",
    "SCAMP": "clustering.scamp",
    "cut_points": "clustering.scamp",
    "SPC": "clustering.spc",
    "ISSPC": "clustering.spc",
    "sigclust": "significance.sigclust",
    "SHC": "significance.shc",
    "audit_clusters": "significance.audit",
    "discover": "pipeline.discover",
    "load_result": "pipeline.result",
    "read_matrix": "io",
    "InputError": "errors",
    "BackendError": "errors",
    "HdclustWarning": "errors",
}
_NAMESPACES = {"datasets": "datasets", "plots": "report.plots"}

__all__ = [*_HOMES, *_NAMESPACES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _NAMESPACES:
        return importlib.import_module(f"{__name__}.{_NAMESPACES[name]}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
