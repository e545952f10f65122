"""The report's figures for notebooks. Each draws on `ax`, or on a new figure, and returns it."""

from hdclust_gpu.report.plots.features import dotplot, heatmap, histogram, scores
from hdclust_gpu.report.plots.samples import comparison, composition, embedding, tsne
from hdclust_gpu.report.plots.tree import boundaries, dendrogram, splits

__all__ = [
    "boundaries",
    "comparison",
    "composition",
    "dendrogram",
    "dotplot",
    "embedding",
    "heatmap",
    "histogram",
    "scores",
    "splits",
    "tsne",
]
